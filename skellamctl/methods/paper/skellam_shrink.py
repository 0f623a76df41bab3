"""ss, sh and hf: soft thresholds that minimise the unbiased risk, band by band."""

import math

import numpy as np

from skellamctl.core.haar import Band
from skellamctl.methods.bands import block_size
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.paper import rules
from skellamctl.methods.paper.exposed import fit_rules
from skellamctl.runtime.jit import summing_kernel

POWERS = {"ss": 0.0, "sh": 1.0, "hf": 0.5}
_STEP = 7  # The risk is flat near its minimum, so it needs fewer coefficients than moments do.
_ZERO, _TINY, _ONE = np.float32(0), np.float32(1e-3), np.float32(1)


@summing_kernel
def _risk(factor: float, columns: np.ndarray) -> float:
    """`core.risk.unbiased_risk` for a soft threshold, less the sum of t, which is constant."""
    size, t, weight, unit, unit_less = columns[0], columns[1], columns[2], columns[3], columns[4]
    scale, total = np.float32(factor), _ZERO
    for i in range(len(size)):
        limit, limit_less = scale * unit[i], scale * unit_less[i]
        cut = min(size[i], limit)
        below = max(min(size[i] - _ONE, limit_less), -limit_less)
        above = min(size[i] + _ONE, limit_less)
        term = cut * cut + size[i] * (below + above - cut - cut) + t[i] * (below - above)
        total += weight[i] * term
    return float(total)


@summing_kernel
def _read_noise_term(factor: float, columns: np.ndarray, power: float) -> float:
    """What `_risk` gains for each unit of t that is Gaussian variance, and not photons.

    Stein's derivative then stands in for the difference of one photon, also through the
    threshold, which moves with t.
    """
    size, t, weight, unit_less = columns[0], columns[1], columns[2], columns[4]
    scale, exponent, total = np.float32(factor), np.float32(power), _ZERO
    for i in range(len(size)):
        limit = scale * unit_less[i]
        below, above = max(min(size[i] - _ONE, limit), -limit), min(size[i] + _ONE, limit)
        slope = exponent * limit / max(t[i] - _ONE, _TINY)
        lower = _ONE if abs(size[i] - _ONE) < limit else slope if size[i] > _ONE else -slope
        upper = _ONE if size[i] + _ONE < limit else -slope
        total += weight[i] * (above - below - lower - upper)
    return float(total)


@summing_kernel
def _full_risk(factor: float, columns: np.ndarray, power: float, read_variance: float) -> float:
    gaussian = read_variance * _read_noise_term(factor, columns, power) if read_variance else 0.0
    return _risk(factor, columns) + gaussian


@summing_kernel
def _best_factor(
    y: np.ndarray, t: np.ndarray, weight: np.ndarray, power: float, read_variance: float
) -> float:
    columns = np.empty((5, len(y)), np.float32)
    photons = squares = _ZERO
    for i in range(len(y)):
        total = max(t[i], _ZERO)
        columns[0, i], columns[1, i], columns[2, i] = abs(y[i]), total, weight[i]
        photons += weight[i] * total
        squares += weight[i] * total * total
    for row in (3, 4):
        sums, unit, less = columns[1], columns[row], np.float32(row - 3)
        for i in range(len(y)):
            total = max(sums[i] - less, _ZERO)
            unit[i] = _ONE if power == 0 else total if power == 1 else np.sqrt(total)
    # Thresholds from 1/64 to 64 times the typical noise, and then finer steps round the best.
    best = max(squares / photons if photons > 0 else 1.0, 1.0) ** (0.5 - power)
    lowest, typical = math.inf, best
    for octave in (-6.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 6.0):
        risk = _full_risk(typical * 2**octave, columns, power, read_variance)
        if risk < lowest:
            lowest, best = risk, typical * 2**octave
    for step in (1.5, 1.2, 1.08):
        for factor in (best * step, best / step):
            risk = _full_risk(factor, columns, power, read_variance)
            if risk < lowest:
                lowest, best = risk, factor
                break
    return float(best)


def fit_rule(
    name: str, y: np.ndarray, t: np.ndarray, weight: np.ndarray, read_variance: float = 0.0
) -> rules.SoftThreshold:
    """`read_variance` is the part of each t that stands for read noise."""
    arrays = (np.ascontiguousarray(array, np.float32) for array in (y, t, weight))
    return rules.SoftThreshold(
        _best_factor(*arrays, POWERS[name], float(read_variance)), POWERS[name]
    )


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    variance, ndim = sum(p.read_variance for p in sample) / len(sample), len(settings.shape)

    def fit_band(
        band: Band, y: np.ndarray, t: np.ndarray, weight: np.ndarray
    ) -> rules.SoftThreshold:
        return fit_rule(name, y, t, weight, variance * block_size(band, ndim))

    return fit_rules(fit_band, sample, settings, _STEP)
