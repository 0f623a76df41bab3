"""anscombe-sure, auh and aus: Gaussian wavelet thresholds after Anscombe's root transform."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import special

from skellamctl.core.haar import Band, Haar
from skellamctl.methods.bands import band_samples, block_size, haar_fitted
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.paper.rules import soft


def stabilise(counts: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(np.maximum(counts + 0.375, 0))


@cache
def _inverse_table() -> tuple[np.ndarray, np.ndarray]:
    """E[stabilise(z)] for a range of means, and how far its square over 4 exceeds each mean."""
    means = np.linspace(0, 10, 1001)[:, None] ** 2
    counts = np.arange(220.0)
    chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    expected = chances @ stabilise(counts)
    return expected, expected**2 / 4 - means[:, 0]


def unbiased_inverse(stable: np.ndarray) -> np.ndarray:
    """Mäkitalo and Foi's exact inverse: the mean whose stabilised counts average `stable`."""
    expected, excess = _inverse_table()
    mean = stable.astype(float) ** 2 / 4 - np.interp(stable, expected, excess)
    return np.where(stable > expected[0] * (1 + 1e-6), mean, 0).astype(np.float32)


def sure_threshold(scores: np.ndarray, weight: np.ndarray) -> float:
    """The soft threshold with the least Stein risk, for scores whose noise has unit variance."""
    if not len(scores):
        return 0.0
    order = np.argsort(abs(scores))
    size, weight = abs(scores[order]).astype(float), weight[order].astype(float)
    below = np.cumsum(weight)
    risk = np.cumsum(weight * size**2) + (below[-1] - below) * size**2 - 2 * below
    return float(size[np.argmin(risk)])


def _shrink(
    haar: Haar, thresholds: Mapping[Band, float], hard: bool, counts: np.ndarray
) -> np.ndarray:
    def rule(band: Band, y: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return y * (abs(y) > thresholds[band]) if hard else soft(y, thresholds[band])

    return unbiased_inverse(haar.shrink(stabilise(counts), rule, positive=False))


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    stable = [replace(patch, given=stabilise(patch.counts)) for patch in sample]
    universal = math.sqrt(2 * math.log(math.prod(settings.shape)))
    thresholds = {}
    for band, y, _, weight in band_samples(stable, settings.haar):
        sigma = math.sqrt(block_size(band, len(settings.shape)))
        score = sure_threshold(y / sigma, weight) if name == "anscombe-sure" else universal
        thresholds[band] = sigma * score
    return haar_fitted(partial(_shrink, settings.haar, thresholds, name == "auh"), settings)
