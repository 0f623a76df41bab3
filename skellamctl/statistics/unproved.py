"""The error that an estimate would have, if what the counts hint at and cannot prove were real."""

import numpy as np
import scipy  # Its modules load when first used, which most runs never do.

from skellamctl.noise.observation import Observation
from skellamctl.statistics.scales import inflation

_TRUNCATE = 3
# By a Gaussian's width in pixels, the score in a plane from which it counts. A false alarm in the
# narrower one would dwarf the real error.
_HINTS = {0.8: 2.2, 1.5: 1.3}
_MORE_BY_AXIS = 1.2  # Standard deviations, for a stack's estimate is far surer than a plane's.


def squared_error(seen: Observation, rate: np.ndarray) -> np.ndarray:
    """Per pixel, the square of the height of the Gaussian spot that fits the residual best.

    For a kernel K that height is ``sum(K * residual) / sum(K² * weight)``.
    """
    residual, found = seen.counts - seen.mean(rate), np.zeros_like(rate)
    weight = np.ones_like(rate) if seen.weight is None else seen.weight
    variance = np.maximum(seen.expected(rate), 0)
    for width, hint in _HINTS.items():
        radius = round(_TRUNCATE * width)
        taps = np.exp(-0.5 * np.square(np.arange(-radius, radius + 1) / width))
        excess, noise, exposure = residual, variance, weight
        for axis in range(rate.ndim):
            excess = scipy.ndimage.correlate1d(excess, taps, axis, mode="constant")
            noise, exposure = (
                scipy.ndimage.correlate1d(own, taps**2, axis, mode="constant")
                for own in (noise, exposure)
            )
        noise = (noise + 0.5) * inflation((width,) * rate.ndim, seen.correlation, seen.lag)
        least = hint + _MORE_BY_AXIS * max(rate.ndim - 2, 0)
        # A peak that the estimate half shows is a hint too. Smoothing again takes a third of it.
        smooth = scipy.ndimage.gaussian_filter(rate, width, truncate=_TRUNCATE)
        shown = 3 * (smooth - scipy.ndimage.gaussian_filter(smooth, width, truncate=_TRUNCATE))
        shown *= 2 ** (rate.ndim / 2) * exposure * np.sign(excess) * (rate.ndim <= 2)
        share = np.clip(
            2 * ((np.abs(excess) + np.maximum(shown, 0)) / np.sqrt(noise) - least), 0, 1
        )
        found = np.maximum(found, share * np.square(excess / (exposure + 1e-6)))
    return found
