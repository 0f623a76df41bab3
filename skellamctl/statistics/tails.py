"""How unlikely a weighted sum of counts is: in one place, and anywhere in an image."""

import math

import numpy as np
from numpy.typing import ArrayLike

# A narrower Gaussian is one pixel, and no more such tests fit in an image than it has pixels.
NARROWEST = 0.6


def z_score(excess: ArrayLike, variance: ArrayLike, step: ArrayLike) -> np.ndarray:
    """An `excess` over a sum's mean, as the Gaussian deviate that is as rare.

    The sum is taken as `step` times a Poisson count, shifted, so that its third cumulant is
    ``step * variance``. With ``t = step * excess / variance``, the signed root of its deviance is

        z = excess / sqrt(variance) * sqrt(2 * ((1 + t) * log(1 + t) - t)) / |t|

    If `step` is the most that one photon adds, exp(-z² / 2) is Bennett's bound on the tail
    (G. Bennett, J. Am. Stat. Assoc. 57, 33, 1962).
    """
    variance = np.maximum(np.asarray(variance, float), 1e-30)
    step = np.maximum(step, 1e-3 * np.sqrt(variance))  # Keeps the Gaussian limit exact.
    t = np.maximum(step * np.asarray(excess, float) / variance, 1e-12 - 1)
    return np.sign(t) * np.sqrt(2 * variance * np.maximum((1 + t) * np.log1p(t) - t, 0)) / step


def photon_step(excess: ArrayLike, skew: ArrayLike, tail: float) -> np.ndarray:
    """The `step` of a sum under a kernel k of height 1.

    `skew` is ``sum(k³) / sum(k²)``, times the photons' share of the variance; the rest is Gaussian.
    Three cumulants then give ``(1 + tail) * skew``. But a far excess is made of photons near the
    centre, which makes its step larger, and a far deficit lacks those at the rim too.
    """
    return (1 + tail) * np.clip(skew, 0, 1) ** np.where(np.asarray(excess) > 0, 0.7, 1.3)


def log_peak_rate(z: ArrayLike, widths: ArrayLike) -> np.ndarray:
    """The logarithm of how many peaks and troughs beyond `z` pure noise has, per pixel.

    The noise is smoothed by a Gaussian of `widths` (..., axes), in pixels. For D axes this is twice
    the density of the Euler characteristic (K. J. Worsley et al., Hum. Brain Mapp. 4, 58, 1996):

        2 * z ** (D - 1) * exp(-z² / 2) / (2 π) ** ((D + 1) / 2) / prod(sqrt(2) * widths)
    """
    z, widths = np.maximum(np.abs(z), 2), np.maximum(widths, NARROWEST)
    ndim = widths.shape[-1]
    constant = math.log(2) - (ndim + 1) / 2 * math.log(2 * math.pi)
    return constant + (ndim - 1) * np.log(z) - z * z / 2 - np.log(2**0.5 * widths).sum(-1)
