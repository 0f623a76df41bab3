"""From pixel values to an observation in photons, and from a rate back to pixel values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.haar import local_mean
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.flaws import PILOT_LEVELS
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window, whole
from skellamctl.model.layout import smoothing_view
from skellamctl.noise.model import NoiseModel
from skellamctl.noise.mosaic import sites
from skellamctl.noise.observation import Level, Observation
from skellamctl.runtime.tiling import within

_MOST_PHOTONS = 1e13  # Squares of block sums must stay within single precision.


@dataclass(frozen=True)
class Units:
    """``value = scale * rate + offset``. For colours smoothed together these are arrays."""

    scale: Level
    offset: Level  # With a background, a map that includes it.
    least: Level | None = None  # A rate may dip below a background, but not below darkness.

    def values(self, rate: np.ndarray) -> np.ndarray:
        if np.any(self.scale != 1) or np.any(self.offset):
            rate = rate * np.asarray(self.scale, float) + self.offset
        return rate if self.least is None else np.maximum(rate, self.least)

    def rate(self, values: np.ndarray) -> np.ndarray:
        return ((values - np.asarray(self.offset, float)) / self.scale).astype(np.float32)


def _constants(detector: NoiseModel, whole_numbers: bool) -> tuple[float, float, float]:
    # Rounding to whole numbers is itself noise, unless each photon is a whole number of steps.
    # A measured calibration includes it already.
    stated = detector.source in ("flag", "record")
    rounded = whole_numbers and stated and (detector.gain % 1 != 0 or detector.read_noise > 0)
    read_noise = math.hypot(detector.read_noise, rounded * 12**-0.5)
    return detector.gain, detector.offset, (read_noise / detector.gain) ** 2


def _detectors_in(
    data: Acquisition, detectors: Sequence[NoiseModel], window: Window
) -> list[NoiseModel]:
    """One for each channel; or just one if they share it, as a spectrum's thousands do."""
    own = [detectors[number] for number in data.layout.channel_numbers(window).ravel().tolist()]
    return own[:1] if len({*map(id, own)}) == 1 else own


def _correlation(models: Sequence[NoiseModel]) -> Correlation:
    if len({model.correlation for model in models}) == 1:
        return models[0].correlation
    return Correlation.of_bands(sum(model.correlation.table for model in models))


def _pilot(data: Acquisition, values: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    """Each plane's local mean, in the image's axes."""
    layout, mean = data.layout, np.empty(values.shape, np.float32)
    present = np.ones(values.shape, np.float32) if weight is None else np.float32(1) * (weight > 0)
    known = np.where(present > 0, values, 0).astype(np.float32)
    for region in layout.regions(layout.others(layout.plane), whole(values.shape)):
        for site in sites(data.flaws.mosaic):
            own, seen, out = (
                smoothing_view(a[region], layout.plane)[site] for a in (known, present, mean)
            )
            if own.size:
                sums = [local_mean(np.ascontiguousarray(a), PILOT_LEVELS) for a in (own, seen)]
                out[...] = sums[0] / np.maximum(sums[1], 1e-6)
    return mean


def _precision(
    data: Acquisition,
    models: Sequence[NoiseModel],
    window: Window,
    read: tuple[np.ndarray, np.ndarray | None],
) -> np.ndarray:
    """Each pixel's line over its variance, as a share of the most that its model gives."""
    layout, shape = data.layout, read[0].shape
    bent = any(model.curve is not None for model in models)
    mean, precision = _pilot(data, *read) if bent else np.zeros(shape), np.empty(shape, np.float32)
    parts = layout.regions(layout.channel_axes if len(models) > 1 else (), window)
    for part, model in zip(parts, models, strict=True):
        model, place = model.for_shape(layout.shape), within(part, window)
        precision[place] = model.factors[0] / model.factor(mean[place], part)
    return precision


def _weighted(
    seen: Observation, units: Units, precision: np.ndarray, least: Level
) -> tuple[Observation, Units]:
    """Noisier pixels as less exposed ones: ``k z`` is like a count if z has variance mean / k."""
    factor = precision / np.asarray(least, np.float32)
    has_pedestal = np.any(seen.pedestal) or seen.typical_pedestal is not None
    seen = replace(
        seen,
        counts=seen.counts * factor,
        weight=precision if seen.weight is None else seen.weight * precision,
        read_variance=np.asarray(seen.read_variance, np.float32) * factor
        if np.any(seen.read_variance)
        else 0.0,
        background=seen.background * factor if np.any(seen.background) else 0.0,
        typical_pedestal=float(np.mean(seen.pedestal) / np.mean(least)) if has_pedestal else None,
    )
    return seen, replace(units, scale=units.scale * least)


def _with_background(
    data: Acquisition, along: tuple[int, ...], window: Window, seen: Observation, units: Units
) -> tuple[Observation, Units]:
    assert data.background is not None
    if data.background.statistics[0] < 0:
        raise SkellamError("the background has negative values; give expected values, from 0 up")
    gain = units.scale * data.full_exposure

    def photons(values: np.ndarray) -> np.ndarray:
        light = (np.nan_to_num(smoothing_view(values, along)) - units.offset) / gain
        # A fitted offset is known only together with the read noise, so this much is allowed.
        return np.maximum(light, -seen.read_variance).astype(np.float32)

    pattern = 0.0 if data.dark is None else data.dark.read(window) - data.dark_level
    known = photons(data.background.read(window) - np.asarray(pattern, np.float32))
    known = np.ascontiguousarray(np.broadcast_to(known, seen.counts.shape))
    typical = np.mean(photons(data.background.channel_means.read(window))) + np.mean(seen.pedestal)
    exposed = known if seen.weight is None else known / np.where(seen.weight > 0, seen.weight, 1)
    return replace(seen, background=known, typical_pedestal=float(typical)), Units(
        units.scale,
        units.offset + units.scale * exposed,
        units.offset - units.scale * seen.read_variance,
    )


def observe(
    data: Acquisition,
    detectors: Sequence[NoiseModel],
    along: tuple[int, ...],
    window: Window,
    read: tuple[np.ndarray, np.ndarray | None] | None = None,
) -> tuple[Observation, Units]:
    """A window, with only the axes `along`. `read` is ``data.read(window)``, if that is at hand."""
    values, weight = read = read or data.read(window)
    models = _detectors_in(data, detectors, window)
    values = smoothing_view(values, along)
    weight = None if weight is None else smoothing_view(weight, along)
    rows = [
        _constants(detector, whole_numbers=data.pixels.dtype.kind != "f") for detector in models
    ]
    shape = (3, -1, *(1,) * (len(along) - 1))
    gain, offset, variance = rows[0] if len(set(rows)) == 1 else np.array(rows).T.reshape(shape)
    if any(row[:2] != (1, 0) for row in rows):
        values = (values - np.asarray(offset, float)) / gain
    if weight is not None:
        values = np.where(weight > 0, values, 0)
    if values.dtype.itemsize > 2 and max(values.max(), -float(values.min())) > _MOST_PHOTONS:
        raise SkellamError(f"it holds over {_MOST_PHOTONS:g} photons in a pixel; check --gain")
    observation = Observation(
        values.astype(np.float32, order="C", copy=False),
        weight,
        variance,
        correlation=_correlation(models) if along[-2:] == data.layout.plane else WHITE,
        tail=float(np.mean([model.tail for model in models])),
        lag=max(model.lags[along[0]] if model.lags else 0 for model in models),
        colour=data.layout.channel_numbers(window).size > 1,
    )
    if data.read_variance is not None:
        own = variance + smoothing_view(data.read_variance.read(window), along) / np.square(gain)
        observation = replace(
            observation,
            read_variance=np.broadcast_to(np.maximum(own, 0), values.shape).astype(np.float32),
            typical_pedestal=float(np.mean(variance)),
        )
    # A dark frame's pattern is gone; its level is the output's offset.
    units = Units(gain / data.full_exposure, offset + data.dark_level)
    if data.background is not None:
        observation, units = _with_background(data, along, window, observation, units)
    if all(model.for_shape(data.layout.shape).is_even for model in models):
        return observation, units
    leasts = [model.for_shape(data.layout.shape).factors[0] for model in models]
    least = leasts[0] if len(leasts) == 1 else np.reshape(leasts, shape[1:])
    precision = smoothing_view(_precision(data, models, window, read), along)
    return _weighted(observation, units, np.ascontiguousarray(precision), least)
