"""What an estimate leaves of the counts, on a scale where pure noise looks the same everywhere.

Scaled by its standard deviation alone, the noise of a few photons is spiky in the dark and smooth
in the light, which draws every outline. So each count is ranked among those that its pixel could
have had, and the rank is given as a normal deviate: a randomised quantile residual.
"""

import numpy as np
from scipy.special import ndtri

from skellamctl.noise.observation import Level

_FEW = 4.0  # Below this variance, counts are ranked exactly.
_MOST_PHOTONS = 14  # That a pixel then has, all but surely.
_DITHER = 0.3  # Added noise, in photons, which spreads a whole number over its range of ranks.
_LIMIT = 4.0


def _normal_cdf(z: np.ndarray) -> np.ndarray:
    """Good to 0.0002, and many times as fast as the exact one."""
    return 0.5 + 0.5 * np.tanh(z * (0.79788 + 0.035677 * z * z))


def _ranked(counts: np.ndarray, light: np.ndarray, read_variance: np.ndarray) -> np.ndarray:
    dither = np.random.default_rng(0).standard_normal(len(counts), np.float32)
    counts, spread = counts + _DITHER * dither, np.sqrt(read_variance + _DITHER**2)
    chance, rank = np.exp(-light), np.zeros_like(light)
    for photons in range(_MOST_PHOTONS + 1):
        rank += chance * _normal_cdf((counts - photons) / spread)
        chance *= light / (photons + 1)
    return ndtri(np.clip(rank, 1e-6, 1 - 1e-6))


def normal_scores(counts: np.ndarray, light: np.ndarray, read_variance: Level) -> np.ndarray:
    """Standard normal if `light` is the true mean of `counts`, and NaN where it is NaN."""
    counts, light, read = (
        np.asarray(each, np.float32) for each in np.broadcast_arrays(counts, light, read_variance)
    )
    # Read noise can take an estimate below zero, which then only moves the centre.
    counts, light = counts - np.minimum(light, 0), np.maximum(light, 0)
    variance = np.maximum(light + read, _FEW)
    scores = np.clip((counts - light) / np.sqrt(variance), -_LIMIT, 2 * _LIMIT)
    scores -= light / variance / np.sqrt(variance) / 6 * (scores**2 - 1)  # Takes out the skew.
    few = light + read < _FEW
    scores[few] = _ranked(counts[few], light[few], read[few])
    return scores
