"""An estimate's true error, from photons that it has not seen.

Let N be the counts, with mean f and variance V. Keep a share p of them, A, and write
``e = (p N - A) / (1 - p)``, so that the rest, scaled up, are N + e. Given N, e has mean zero and
variance ``V p / (1 - p)``, and N + e is independent of A. So for any estimate g of f from A alone,

    (g - N)**2 - V - 2 (g - h) e

has the mean of ``(g - f)**2``. h is any function of N, and the nearer it is to f, the less the
scatter. Splitting Gaussian noise in this way is the coupled bootstrap of Oliveira, Lei and
Tibshirani, "Unbiased risk estimation in the normal means problem via coupled bootstrap techniques",
arXiv:2111.09447. All is in photons.
"""

import math
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.special import erfcx

from skellamctl.noise.observation import Observation

_CELL_PIXELS = 64  # Wider than the noise's correlation.
_SSIM_WIDTH, _STEADY_WIDTH = 1.5, 4.0  # Pixels: Wang's window, and the further smoothing.
_WHOLE = 1e-3  # Of a photon.


def is_counted(seen: Observation) -> bool:
    """Whether these are whole photons and nothing else, which can be dealt out one by one."""
    exact = not (np.any(seen.read_variance) or seen.correlation) and seen.counts.min() >= 0
    return bool(exact and abs(seen.counts - np.rint(seen.counts)).max() < _WHOLE)


def _noise(seen: Observation, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    white = rng.standard_normal(seen.counts.shape)
    if seen.correlation:
        spectrum = np.sqrt(seen.correlation.spectrum(white.shape))
        white = np.fft.ifft2(np.fft.fft2(white) * spectrum).real
    return np.sqrt(variance) * white


def split(seen: Observation, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A plane's e, for halves ``(N - e) / 2`` and ``(N + e) / 2``; and the read noise they lack.

    With that added, each half is what the same detector would record of half the photons.
    """
    if is_counted(seen):
        photons = np.rint(seen.counts).astype(np.int64)
        return photons - 2.0 * rng.binomial(photons, 0.5), np.zeros(photons.shape)
    # A pixel's own variance is unbiased but may be negative. Cut off there, it must shrink.
    positive = np.maximum(seen.variance, 0)
    mean, lifted = (ndimage.uniform_filter(v, 9, float) for v in (seen.variance, positive))
    variance = positive * np.clip(mean / np.maximum(lifted, 1e-9), 0, 1)
    return _noise(seen, variance, rng), _noise(seen, np.asarray(seen.read_variance) / 2, rng)


def squared_errors(
    estimate: np.ndarray, counts: np.ndarray, variance: np.ndarray, e: np.ndarray, h: np.ndarray
) -> np.ndarray:
    """The formula above, for each pixel."""
    return np.square(estimate - counts) - variance - 2 * (estimate - h) * e


def similarity(
    estimate: np.ndarray,
    counts: np.ndarray,
    e: np.ndarray,
    h: np.ndarray,
    peak: float,
    plane: tuple[int, ...],
) -> np.ndarray:
    """A rough map of SSIM against f, for plain counts.

    In a window, SSIM is ``a / (a + mean(g - f)**2) * b / (b + var(g - f))``, where
    ``a = 2 mean(g) mean(f) + C1`` and ``b = 2 cov(g, f) + C2``. The moments that involve f are
    estimated as above, and then smoothed, as their noise would otherwise bias the ratios.
    """
    mean = partial(ndimage.gaussian_filter, sigma=_SSIM_WIDTH, axes=plane)

    def steady(values: np.ndarray) -> np.ndarray:
        return np.maximum(ndimage.gaussian_filter(values, _STEADY_WIDTH, axes=plane), 0)

    def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return mean(first * second) - mean(first) * mean(second)

    light, miss = mean(counts), estimate - counts
    in_mean = light / (2 * math.sqrt(math.pi) * _SSIM_WIDTH) ** len(plane)  # Its own variance.
    shift = steady(mean(miss) ** 2 - in_mean - 2 * mean(estimate - h) * mean(e))
    unseen = covariance(estimate - h, e)
    error = steady(covariance(miss, miss) - light + in_mean - 2 * unseen)
    shared = 2 * steady(covariance(estimate, counts) + unseen) + (0.03 * peak) ** 2
    levels = 2 * abs(mean(estimate) * light) + (0.01 * peak) ** 2
    return levels / (levels + shift) * shared / (shared + error)


def cell_sums(values: np.ndarray, plane: tuple[int, ...]) -> np.ndarray:
    """Over small cells of each plane, whose scatter gives the standard error of their total."""
    side = round(_CELL_PIXELS ** (1 / len(plane)))
    for axis in plane:
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], side), axis, float)
    return values.ravel()


def standard_error(cells: np.ndarray) -> float:
    """Of their total. Differences of neighbours leave out most of what truly varies."""
    return math.sqrt(np.square(np.diff(cells)).sum() / 2 or np.square(cells).sum())


def positive_total(cells: np.ndarray) -> tuple[float, float]:
    """A squared error and its standard error. The plain total may be negative, if it is small.

    This is the posterior mean under a flat prior from zero up, which is that total where it is
    several standard errors, and keeps its order where it is not.
    """
    total, error = float(cells.sum()), standard_error(cells)
    if not error:
        return 0.0, 0.0
    return total + error * math.sqrt(2 / math.pi) / erfcx(-total / error / math.sqrt(2)), error
