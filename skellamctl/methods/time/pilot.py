"""A pilot estimate at a fiftieth of the network's cost, which is enough to see motion by."""

import numpy as np
from scipy import ndimage

from skellamctl.methods.time.photons import TINY, Photons
from skellamctl.methods.time.resampling import enlarge, halve

_LEVELS = 5
_NOISE_KEPT = (1.0, 0.098, 0.02, 0.0048, 0.0012)  # Of white noise's variance, after each halving.
_THRESHOLD = 1.1  # Times the noise's energy, below which detail is dropped.
_FEW_PHOTONS = 0.25  # Added to each variance: one photon proves nothing.
_SHARPENING = 0.33  # Makes up for the blur of halving and enlarging.


def _sharpened(rate: np.ndarray) -> np.ndarray:
    taps = np.array([-_SHARPENING, 1 + 2 * _SHARPENING, -_SHARPENING])
    return ndimage.correlate1d(ndimage.correlate1d(rate, taps, 1), taps, 2)


def pilot(photons: Photons, spread: float) -> np.ndarray:
    """The rate, from coarse to fine, with Wiener's gain on what each level adds.

    `spread` is how much more a sum of pixels varies than it would if they were independent.
    """
    count, pyramid = len(photons.light), [photons.layers.reshape(-1, *photons.light.shape[1:])]
    for _ in range(_LEVELS):
        pyramid.append(halve(pyramid[-1]))
    coarsest = pyramid[-1]
    rate = coarsest[:count] / (coarsest[count : 2 * count] + TINY)
    for level in reversed(range(_LEVELS)):
        light, exposure, pedestal = pyramid[level].reshape(3, count, *pyramid[level].shape[1:])
        rate = enlarge(_sharpened(rate), 2, *light.shape[1:])
        expected = exposure * rate
        residual = light - expected
        variance = halve(np.maximum(expected + pedestal, 0)) + _FEW_PHOTONS / 4**level
        noise = _THRESHOLD * _NOISE_KEPT[level] * (spread if level else 1) * halve(variance)
        gain = np.maximum(1 - noise / (halve(halve(residual * residual)) + TINY), 0)
        # A pixel that is barely exposed, beside others that are well, says next to nothing.
        usual = enlarge(pyramid[level + 1][count : 2 * count], 2, *light.shape[1:])
        rate += enlarge(gain, 4, *light.shape[1:]) * residual / (np.maximum(exposure, usual) + TINY)
    return rate
