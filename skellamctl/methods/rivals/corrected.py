"""ch and cs: universal thresholds corrected for Poisson tails, after Kolaczyk (1999).

His idea is to keep the false-alarm rate of the Gaussian threshold by a large-deviations
correction from the Poisson cumulants. The equation here is ours: the Skellam rate function, which
sums all the cumulants, with the block's own count standing for the background.
"""

import math
from functools import partial

import numpy as np

from skellamctl.core.haar import Band, Haar
from skellamctl.methods.bands import block_size, haar_fitted
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.paper.rules import soft


def corrected_threshold(t: np.ndarray, log_count: float) -> np.ndarray:
    """The d at which the tail's exponent, d asinh(d / t) - hypot(d, t) + t, equals `log_count`."""
    t = np.maximum(t, 1e-6)
    d = log_count / 3 + np.sqrt(log_count**2 / 9 + 2 * log_count * t)  # Bernstein's bound.
    for _ in range(4):  # Newton's method, from above.
        d = (log_count + d * d / (np.hypot(d, t) + t)) / np.arcsinh(d / t)
    return d


def _shrink(haar: Haar, pixels: int, hard: bool, counts: np.ndarray) -> np.ndarray:
    def rule(band: Band, y: np.ndarray, t: np.ndarray, _: np.ndarray) -> np.ndarray:
        log_count = math.log(max(pixels / block_size(band, counts.ndim), 2))
        threshold = corrected_threshold(t, log_count)
        return y * (abs(y) > threshold) if hard else soft(y, threshold)

    return haar.shrink(counts, rule)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    apply = partial(_shrink, settings.haar, math.prod(settings.shape), name == "ch")
    return haar_fitted(apply, settings)
