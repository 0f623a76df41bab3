"""kolaczyk and tn: Bayesian models of how each block's photons split between its halves.

Given the sum t, one half's count is binomial, with a share drawn from a mixture of symmetric beta
distributions. Kolaczyk (1999) mixes an even split with one beta; Timmermann and Nowak (1999) mix
three betas. Fitting both by maximum likelihood is our choice.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from skellamctl.core.haar import Band, Haar
from skellamctl.methods.bands import band_samples, haar_fitted
from skellamctl.methods.interface import Fitted, Sample, Settings

_TN_SHAPES = (1.0, 100.0, 10_000.0)


def _log_evidence(shapes: tuple[float, ...], y: np.ndarray, t: np.ndarray) -> np.ndarray:
    """One row per component: the log chance of the split, over that under an even share."""
    plus, minus = (t + y) / 2, (t - y) / 2
    return np.array(
        [
            special.betaln(plus + a, minus + a) - special.betaln(a, a) + t * math.log(2)
            if a < math.inf
            else np.zeros(t.shape)
            for a in shapes
        ]
    )


def _distinct(y: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct (|y|, t), and where each coefficient is among them."""
    t = np.maximum(t, 0)
    pairs, places = np.unique(np.minimum(abs(y), t) + 1j * t, return_inverse=True)
    return pairs.real.astype(float), pairs.imag.astype(float), places


@dataclass(frozen=True)
class BetaMixture:
    shapes: tuple[float, ...]  # Infinite for the even split.
    shares: np.ndarray

    def imbalance(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The posterior mean of (first half - second half) / whole."""
        size, total, places = _distinct(y, t)
        odds = _log_evidence(self.shapes, size, total) + np.log(self.shares + 1e-12)[:, None]
        posterior = special.softmax(odds, axis=0)
        mean = (posterior * size / (total + 2 * np.array(self.shapes)[:, None])).sum(0)
        return np.sign(y) * mean.astype(np.float32)[places]


def _fit_shares(
    shapes: tuple[float, ...], y: np.ndarray, t: np.ndarray, weight: np.ndarray
) -> tuple[BetaMixture, float]:
    """Expectation-maximisation of the mixing shares; also the log likelihood reached."""
    logs = _log_evidence(shapes, y, t)
    evidence, shares = np.exp(logs - logs.max(0)), np.full(len(shapes), 1 / len(shapes))
    for _ in range(150):
        shares, before = shares * (evidence @ (weight / (shares @ evidence))), shares
        if abs(shares - before).max() < 1e-4:
            break
    return BetaMixture(shapes, shares), float(weight @ (np.log(shares @ evidence) + logs.max(0)))


def _fit_band(name: str, y: np.ndarray, t: np.ndarray, weight: np.ndarray) -> BetaMixture:
    y, t, places = _distinct(y, t)
    # Fewer than two photons say nothing of the share.
    weight = np.bincount(places, weight) * np.where(t >= 2, 1, 1e-12)
    data = y, t, weight / weight.sum()
    if name == "tn":
        return _fit_shares(_TN_SHAPES, *data)[0]
    best = optimize.minimize_scalar(
        lambda log_shape: -_fit_shares((math.inf, math.exp(log_shape)), *data)[1],
        bounds=(-2, 10),
        options={"xatol": 0.2},
    )
    return _fit_shares((math.inf, math.exp(best.x)), *data)[0]


def _shrink(haar: Haar, mixtures: Mapping[Band, BetaMixture], counts: np.ndarray) -> np.ndarray:
    return haar.shrink(counts, lambda band, y, t, total: total * mixtures[band].imbalance(y, t))


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    bands = band_samples(sample, settings.haar, most=2**15)
    mixtures = {band: _fit_band(name, *data) for band, *data in bands}
    return haar_fitted(partial(_shrink, settings.haar, mixtures), settings)
