"""One robust fit of the noise model, in which each freedom is used as far as it is proven."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.ramp import ramp
from skellamctl.noise.measuring.line import Bounds, Line, fit_line
from skellamctl.noise.measuring.readings import Evidence, Readings
from skellamctl.noise.measuring.statistics import CELL
from skellamctl.noise.model import NoiseModel, hats

FIELD_KNOTS = 4  # Along each side of a plane.
_QUANTILES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)  # Of the cells' means: the curve's knots.
_LEAST_ERROR = 0.04  # Of a logarithm of the variance: real noise is never quite as simulated.
# A variance that is off by the first of these costs a denoiser nothing, and by the second little.
_HARMLESS = (0.1, 0.2)
# Twice the logarithm of the odds that a line with no free parameter has on a free one beforehand:
# gain and level could each lie anywhere within some e³, and are measured to about a tenth.
_OCCAM = 16.0
_USUAL_ERROR = 0.1  # Vaguer readings agree with any line, and so say less for it.
_WIDEST_BEND = 2.0  # Of the curve's logarithm, each way.
_WIDEST_FREEDOM = 5.0  # Of any logarithm: in a picture with no noise, they would run away.
_FARTHEST = 2.5  # Deviations. If 2x2 pixels lie further below the rest, they are a dark spot.
_BELOW_BLACK = 4.0  # Deviations, which the darkest of them do not reach by noise.
_WRONG = 0.35  # A stated line that is this far off is reported.
_UNSURE = 0.35  # And so is a fit with so large an error.


class Points(NamedTuple):
    """The measured variance at a few means, for a plot."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class NoiseFit:
    model: NoiseModel
    points: Points | None = None
    warnings: tuple[str, ...] = ()
    holds: bool = True  # The model explains the noise, so errors can be estimated from it.


class Knowns(NamedTuple):
    """What is known besides the readings, in pixel units."""

    darkest: float  # Of the means of 2x2 pixels, but for one in a thousand.
    lowest: float  # Of all of them.
    exact: Sequence[NoiseModel] = ()  # Lines that need no fit, if the readings agree with one.
    stated: NoiseModel | None = None  # One that holds whatever they say.
    offset: float | None = None
    read_noise: float | None = None
    planes: int = 1
    levels: np.ndarray | None = None  # What a header suggests for each plane's.


@dataclass(frozen=True)
class _Freedom:
    """A logarithm of the variance that is interpolated between knots."""

    knots: np.ndarray  # (cells, k): the knots next to each cell,
    weights: np.ndarray  # and their weights there.
    count: int
    shared: float = 1.0  # The part of a patch's shared error that differs from knot to knot.

    @classmethod
    def dense(cls, weights: np.ndarray, shared: float = 1.0) -> "_Freedom":
        count = weights.shape[1]
        return cls(np.broadcast_to(np.arange(count), weights.shape), weights, count, shared)

    def at_cells(self, values: np.ndarray) -> np.ndarray:
        return (values[self.knots] * self.weights).sum(1)

    def at_knots(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.knots.ravel(), (self.weights * values[:, None]).ravel(), self.count)

    def measure(self, readings: Readings, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The robust mean of `residual` at each knot, and its squared error."""
        means = np.zeros(self.count)
        for _ in range(3):
            left = residual - self.at_cells(means)
            weights = readings.weights(left)
            total = self.at_knots(weights) + 1e-12
            means += self.at_knots(weights * left) / total
        own = self.at_knots(1 / (readings.error**2 + readings.shared**2 + left**2 / 4)) + 1e-12
        shared = self.shared * self.at_knots(weights * readings.shared**2) / total
        return means, 1 / own + shared + _LEAST_ERROR**2

    def proven(self, readings: Readings, residual: np.ndarray) -> np.ndarray:
        """What `measure` finds, as far as it is beyond chance and large enough to matter."""
        # Where both the line and the reading are all floor, as on black, any factor would agree.
        larger = np.exp(readings.log_variance + np.maximum(-residual, 0))
        sensitivity = np.maximum(1 - readings.floor / larger, 0.01)
        readings = replace(readings, error=readings.error / sensitivity)
        means, errors = self.measure(readings, residual)
        area = self.at_knots(np.ones(len(readings)))
        spread = max(np.average(means**2, weights=area / errors), 1e-12)
        chance = np.average(means**2 / errors, weights=area)
        together = ramp(chance, 2, 4) * ramp(math.sqrt(spread), *_HARMLESS)
        alone = ramp(abs(means) / (np.sqrt(errors) + _HARMLESS[0]), 4, 6)
        return means * np.maximum(together * spread / (spread + errors), alone)


def _curve_knots(readings: Readings) -> np.ndarray:
    return np.unique(np.quantile(readings.mean, _QUANTILES))


def _misfit(line: Line, readings: Readings) -> tuple[float, float]:
    """A robust chi-square over the curve's knots, and the typical size of the logarithm's gap."""
    along = _Freedom.dense(hats(_curve_knots(readings), readings.mean))
    means, errors = along.measure(readings, line.residual(readings))
    # Student's law with 10 degrees of freedom. Neighbouring knots share cells, so each counts half.
    score = float(np.sum(11 * np.log1p(means**2 / errors / 10))) / 2
    area = along.at_knots(np.ones(len(readings)))
    return score, float(np.average(abs(means), weights=area / errors))


def _line_of(model: NoiseModel) -> Line:
    return Line(model.gain, model.offset, model.read_noise**2)


def _bounds(knowns: Knowns, readings: Readings, correlation: Correlation) -> Bounds:
    if knowns.offset is not None:
        return Bounds(knowns.offset, None if knowns.read_noise is None else knowns.read_noise**2)
    # Read noise takes the darkest pixels below the line's zero: by 3.1 σ / 2 - σ² photons at most.
    deviation = math.exp(np.median(readings.log_variance) / 2)
    return Bounds(
        min(knowns.darkest, knowns.lowest + _FARTHEST * deviation),
        slack=0.6 * max(correlation.of_box(2), 1),
    )


def _freedoms(readings: Readings, planes: int) -> dict[str, _Freedom]:
    grid = np.linspace(0, 1, FIELD_KNOTS)
    field = hats(grid, readings.y)[:, :, None] * hats(grid, readings.x)[:, None]
    levels = _Freedom(readings.plane[:, None], np.ones((len(readings), 1)), planes)
    return ({"levels": levels} if planes > 1 else {}) | {
        "curve": _Freedom.dense(hats(_curve_knots(readings), readings.mean), 0.4),
        "field": _Freedom.dense(field.reshape(len(readings), -1)),
    }


def _free_fit(
    readings: Readings, bounds: Bounds, evidence: Evidence, knowns: Knowns
) -> tuple[Line, dict[str, np.ndarray]]:
    """The line, and each freedom that is proven, by fitting each in turn to what the rest leave."""
    freedoms, found = _freedoms(readings, knowns.planes), dict[str, np.ndarray]()

    def log_factor(without: str = "") -> np.ndarray | float:
        return sum(freedoms[n].at_cells(values) for n, values in found.items() if n != without)

    def unexplained(line: Line) -> float:
        means, errors = freedoms["levels"].measure(readings, line.residual(readings, log_factor()))
        return float(np.sum(means**2 / errors))

    line, usual = (
        fit_line(readings, bounds, evidence.gain),
        {n: np.zeros(f.count) for n, f in freedoms.items()},
    )
    if knowns.levels is not None:  # Rates are noisier in short frames, but counts are not.
        without, found["levels"] = unexplained(line), knowns.levels
        if unexplained(other := fit_line(readings, bounds, evidence.gain, log_factor())) < without:
            line, usual["levels"] = other, knowns.levels
    for _ in range(4):
        for name, freedom in freedoms.items():
            # A reading's floor damps its residual, so that is taken from the last values.
            last = found.get(name, usual[name])
            residual = line.residual(readings, log_factor(name) + freedom.at_cells(last))
            proven = freedom.proven(readings, residual + freedom.at_cells(last - usual[name]))
            values = usual[name] + proven.clip(-_WIDEST_FREEDOM, _WIDEST_FREEDOM)
            found.pop(name, None)
            if values.any():
                found[name] = values
                if name != "curve":  # That bends the line, and must not drag it along.
                    line = fit_line(readings, bounds, evidence.gain, log_factor("curve"))
        if not found:
            break
    return line, found


def _read_variance(line: Line, readings: Readings, evidence: Evidence) -> float:
    """Only photons are skewed: the third moment is (1 + tail) gain (variance - read variance)."""
    dark = readings[(readings.mean <= np.median(readings.mean)) & ~np.isnan(readings.third)]
    variance = line(dark.mean)
    if not variance.any() or evidence.odds > 0:
        return evidence.read_variance
    # A cell's own mean takes up some of the skew.
    photons = dark.third / (line.gain * (1 + evidence.tail) * (1 - 3 / CELL**2))
    chance = np.sqrt(6 * (variance + dark.floor + line.gain**2) ** 3) / (CELL * line.gain)
    own = variance - photons.clip(-4 * chance, variance + 4 * chance)
    # Hot pixels and the scene add skew, so this is a lower bound. The network sees through those.
    least = np.average(own, weights=chance**-2) - np.sum(chance**-2) ** -0.5
    return max(float(least), evidence.read_variance)


def _detector(line: Line, readings: Readings, evidence: Evidence, knowns: Knowns) -> NoiseModel:
    """A line gives only offset - read_noise² / gain. The noise's skew parts the two, roughly."""
    zero = line.anchor - line.at_anchor / line.gain
    if knowns.offset is not None:
        offset = knowns.offset
    elif knowns.read_noise is not None:
        offset = zero + knowns.read_noise**2 / line.gain
    else:
        dark = float(np.quantile(readings.mean, 0.05))
        # Where the darkest pixels are beyond its noise, as in a negative, it still has light.
        dark = min(dark, knowns.darkest + _BELOW_BLACK * math.sqrt(line(np.array(dark))))
        offset = min(zero + _read_variance(line, readings, evidence) / line.gain, max(dark, zero))
    read_noise = math.sqrt(max(line.gain * (offset - zero), 0))
    return NoiseModel(float(line.gain), float(offset), read_noise, "fit")


def _points(line: Line, readings: Readings) -> Points:
    knots = _curve_knots(readings)
    along = _Freedom.dense(hats(knots, readings.mean))
    floor = np.median(readings.floor)
    means = along.measure(readings, line.residual(readings))[0]
    return Points(knots, np.maximum((line(knots) + floor) * np.exp(means) - floor, 0))


def _poor_fit(cause: str, advice: str = "give --gain and --offset, or --calibration") -> tuple[str]:
    return (f"poor noise fit: {cause}; {advice}",)


def _correlated(evidence: Evidence) -> float:
    """It takes more than even odds: a scene that is taken for such noise is erased."""
    return float(ramp(evidence.odds, 0.5, 3))


def fit(evidence: Evidence, knowns: Knowns) -> NoiseFit:
    """The model's `levels` are by plane number, and its `field` is FIELD_KNOTS x FIELD_KNOTS."""
    correlated = _correlated(evidence)
    readings = evidence.readings(correlated)
    spectrum = Correlation.of_bands(evidence.correlation.table**correlated) if correlated else WHITE
    bounds = _bounds(knowns, readings, spectrum)

    # Whole photons have white noise. A line that fits exactly on that supposition is no accident.
    against_white = 2 * float(np.logaddexp(0, evidence.odds))
    against_white += 4 * math.log(max(evidence.white.common_error / _USUAL_ERROR, 1))
    free = min(_misfit(fit_line(readings, bounds, evidence.gain), readings)[0], _OCCAM / 2)
    for model in [knowns.stated] if knowns.stated else knowns.exact:
        # A detector with an offset would not also go down to just that line's zero.
        prior = _OCCAM * (1 + (model.offset == 0 and knowns.darkest < model.gain) / 2)
        if _misfit(_line_of(model), evidence.white)[0] + against_white < free + prior:
            tail = evidence.tail if model.source != "counts" else 0.0
            return NoiseFit(replace(model, tail=tail), _points(_line_of(model), evidence.white))
    if knowns.stated:
        model = knowns.stated
        gap = _misfit(_line_of(model), readings)[1]
        cause = (
            f"the noise is off by a factor of {math.exp(gap):.2g} from what gain {model.gain:g} "
        )
        cause += f"and offset {model.offset:g} imply"
        wrong = gap > _WRONG + readings.common_error
        warnings = _poor_fit(cause, "check them, or leave them out") if wrong else ()
        model = replace(model, correlation=spectrum, tail=evidence.tail)
        return NoiseFit(model, _points(_line_of(model), readings), warnings, not wrong)

    # Taking the scene for noise does more harm than leaving noise, so uncertainty lowers it.
    error, discount = (
        readings.common_error,
        2 * np.square(readings.shared),
    )
    lowered = replace(readings, log_variance=readings.log_variance - discount)
    line, found = _free_fit(lowered, bounds, evidence, knowns)
    curve = found.get("curve")
    model = replace(
        _detector(line, readings, evidence, knowns),
        correlation=spectrum,
        tail=max(evidence.tail, 0),
        curve=None
        if curve is None
        else np.array([_curve_knots(readings), curve.clip(-_WIDEST_BEND, _WIDEST_BEND)]),
        levels=found.get("levels"),
        field=found["field"].reshape(FIELD_KNOTS, -1) if "field" in found else None,
    )
    warnings = _poor_fit("the noise can hardly be told from the scene") if error > _UNSURE else ()
    return NoiseFit(model, _points(line, readings), warnings, not warnings)


def ratio(evidence: Evidence, fitted: NoiseFit) -> tuple[float, float]:
    """The logarithm of the variance in `evidence` over what `fit` gave, and its error."""
    readings, model = evidence.readings(_correlated(evidence)), fitted.model
    freedoms = _freedoms(readings, 1 if model.levels is None else len(model.levels))
    log_factor = np.log(model.factor(readings.mean))
    for name, values in (("levels", model.levels), ("field", model.field)):
        if values is not None:
            log_factor = log_factor + freedoms[name].at_cells(values.ravel())
    whole = _Freedom.dense(np.ones((len(readings), 1)))
    mean, error = whole.measure(readings, _line_of(model).residual(readings, log_factor))
    return mean.item(), math.sqrt(error.item())
