"""Every estimator rings in the dark beside what is far brighter. This bounds by how much.

The bounds leave room for any structure that the dark has of its own.
"""

import numpy as np

from skellamctl.core.haar import local_mean, window_pixels
from skellamctl.core.ramp import ramp
from skellamctl.methods.plane.counts import TINY, Counts

_NEAR, _MIDDLE, _FAR = 2, 3, 5  # Levels of `local_mean`: 3, 7 and 31 pixels each way.
_BLACK = 0.02  # Photons, added to means so that an empty one has an inverse.
_GLARE = 2.0  # Times the dark's level: the mean light nearby from which a moat may form.
_SHARP = 30.0  # Times a pixel's light: that from which a halo may. No star's wings are so steep.
_LOWEST, _HIGHEST = 0.8, 1.25  # Of the dark's level.
_LOWEST_FAR = 0.55  # Further off, where a nebula's troughs must have room.
_POINT = 4.0  # Times the mean further round it, from which a source keeps its own counts' flux.
_MANY_PHOTONS = 3.0  # A pixel, close to such a source: 100 in all, which need no prior.


def _exceeds(ratio: np.ndarray) -> np.ndarray:
    return ramp(ratio, 1, 2)


def _dark_level(image: Counts) -> np.ndarray:
    """That of the darkest parts nearby, though a source fill most of the surroundings."""
    exposure = 1 if image.exposure is None else local_mean(image.exposure, _MIDDLE) + 1e-6
    black = np.float32(_BLACK)
    inverse = exposure / (np.maximum(local_mean(image.values, _MIDDLE), 0) + black)
    # A mean weighted by its inverse square.
    level = local_mean(inverse, _FAR) / (local_mean(np.square(inverse), _FAR) + np.float32(1e-37))
    return level - black / image.usual_exposure()


def _most(counts: np.ndarray, exposure: np.ndarray | float) -> np.ndarray:
    """The highest rate that these counts leave likely: by three deviations, and five photons."""
    counts = np.maximum(counts, 0)
    return (counts + 3 * np.sqrt(counts) + 5) / (exposure + np.float32(1e-6))


def bounded(image: Counts, rate: np.ndarray) -> np.ndarray:
    """`rate`, with no moat or halo beside a source, and with a bright point's own flux."""
    dark = np.maximum(_dark_level(image), TINY)
    near, middle, far = (local_mean(rate, levels) for levels in (_NEAR, _MIDDLE, _FAR))
    close = np.maximum(near, middle)
    if not (np.maximum(close, far) > _GLARE * dark).any():
        return rate
    glare, distant = (_exceeds(light / (_GLARE * dark)) for light in (close, far))
    # The counts overrule either bound, as in a beamstop's shadow.
    exposure, counts = image.full_exposure + np.float32(1e-6), np.maximum(image.values, 0)
    lowest = dark * np.maximum(_LOWEST * glare, _LOWEST_FAR * distant)
    lowest = np.minimum(lowest, _most(counts, exposure))
    if (low := local_mean(rate, 1) < lowest / 2).any():  # A moat is thinner than that.
        sums = (window_pixels(_FAR) * local_mean(low * own, _FAR) for own in (counts, exposure))
        lowest = np.minimum(lowest, _most(*sums))
    highest = np.maximum(_HIGHEST * dark, (counts - 2 * np.sqrt(counts) - 1) / exposure)
    rate = np.maximum(rate, lowest)
    sharp = _exceeds(np.maximum(close, far / _SHARP**0.5) / (_SHARP * rate + TINY))
    rate -= sharp * np.maximum(rate - highest, 0)
    point = _exceeds(near / (_POINT * far + TINY)) * _exceeds(image.expected(near) / _MANY_PHOTONS)
    if not point.any():
        return rate
    surplus = local_mean(image.values, _NEAR) / (local_mean(image.expected(rate), _NEAR) + TINY) - 1
    return rate * np.maximum(1 + glare * local_mean(point * surplus, _NEAR), 0.5)
