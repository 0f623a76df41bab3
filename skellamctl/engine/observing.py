"""From pixel values to an observation in photons, and from a rate back to pixel values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skellamctl.core.risk import Correlation
from skellamctl.engine.acquisition import Acquisition
from skellamctl.model.detector import Detector
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window
from skellamctl.model.layout import smoothing_view
from skellamctl.noise.observation import Level, Observation

_MOST_PHOTONS = 1e13  # Squares of block sums must stay within single precision.


@dataclass(frozen=True)
class Units:
    """``value = scale * rate + offset``. For colours smoothed together these are arrays."""

    scale: Level
    offset: Level

    def values(self, rate: np.ndarray) -> np.ndarray:
        if np.all(self.scale == 1) and not np.any(self.offset):
            return rate
        return rate * np.asarray(self.scale, float) + self.offset

    def rate(self, values: np.ndarray) -> np.ndarray:
        return ((values - np.asarray(self.offset, float)) / self.scale).astype(np.float32)


def _constants(detector: Detector, whole_numbers: bool) -> tuple[float, float, float]:
    # Rounding to whole numbers is itself noise, unless each photon is a whole number of steps.
    # A measured calibration includes it already.
    stated = detector.source in ("flag", "record")
    rounded = whole_numbers and stated and (detector.gain % 1 != 0 or detector.read_noise > 0)
    read_noise = math.hypot(detector.read_noise, rounded * 12**-0.5)
    return detector.gain, detector.offset, (read_noise / detector.gain) ** 2


def correlation_of(
    data: Acquisition, detectors: Sequence[Detector], along: tuple[int, ...], window: Window
) -> Correlation:
    if data.layout.names(along[-2:]) != "YX":
        return 0.0, 0.0
    own = [detectors[n].correlation for n in data.layout.channel_numbers(window).ravel()]
    return sum(y for y, _ in own) / len(own), sum(x for _, x in own) / len(own)


def observe(
    data: Acquisition,
    detectors: Sequence[Detector],
    along: tuple[int, ...],
    window: Window,
    read: tuple[np.ndarray, np.ndarray | None] | None = None,
) -> tuple[Observation, Units]:
    """A window, with only the axes `along`. `read` is ``data.read(window)``, if that is at hand."""
    values, weight = read or data.read(window)
    values = smoothing_view(values, along)
    weight = None if weight is None else smoothing_view(weight, along)
    rows = [
        _constants(detectors[number], whole_numbers=data.pixels.dtype.kind != "f")
        for number in data.layout.channel_numbers(window).ravel()
    ]
    gain, offset, variance = rows[0] if len(set(rows)) == 1 else np.array(rows).T[..., None, None]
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
        correlation=correlation_of(data, detectors, along, window),
        colour=len(rows) > 1,
    )
    # A dark frame's pattern is gone; its level is the output's offset.
    return observation, Units(gain / data.full_exposure, offset + data.dark_level)
