"""fisz-sure and fisz-gsm: Gaussian denoisers inside the Haar-Fisz transform.

The transform divides each detail by the root of its sum, and its inverse multiplies by the root
of the estimated sum. Doing both in the undecimated transform covers every shift at once.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from skellamctl.core.haar import Band, Haar, mirror
from skellamctl.methods.bands import band_samples, haar_fitted
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.paper.rules import soft
from skellamctl.methods.rivals.anscombe import sure_threshold

# The hidden multiplier's values, evenly spaced in the logarithm: Jeffreys' prior.
_MULTIPLIERS = np.exp(np.arange(-20.5, 3.6, 2))


def _scores(y: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.where(t > 0, y / np.sqrt(np.maximum(t, np.maximum(abs(y), 1e-12))), 0)


def _offsets(ndim: int) -> np.ndarray:
    return np.array(list(itertools.product((-1, 0, 1), repeat=ndim)))


def _spacing(band: Band) -> int:
    return 2 ** (len(band) - 1)


def _neighbourhoods(scores: np.ndarray, band: Band) -> np.ndarray:
    """One row per neighbour, half a block apart, and one column per coefficient."""
    step = _spacing(band)
    padded = mirror(scores, step)
    corners = (_offsets(scores.ndim) + 1) * step
    return np.array([padded[tuple(map(slice, c, c + scores.shape))].ravel() for c in corners])


def _noise_covariance(band: Band, ndim: int) -> np.ndarray:
    """Blocks half a block apart share half their pixels, with the same sign or the opposite."""
    overlap = np.array([-0.5 if band[-1] >> bit & 1 else 0.5 for bit in reversed(range(ndim))])
    distance = abs(_offsets(ndim)[:, None] - _offsets(ndim))
    return np.where(distance == 2, 0, overlap**distance).prod(axis=-1)


@dataclass(frozen=True)
class _ScaleMixture:
    """Portilla's Bayes least-squares estimate under a Gaussian scale mixture."""

    band: Band
    whitener: np.ndarray  # Makes the noise white and the signal's covariance diagonal...
    strengths: np.ndarray  # ...with this diagonal.
    centre_row: np.ndarray  # Leads back to the central coefficient.

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        white = self.whitener.astype(np.float32) @ _neighbourhoods(scores, self.band)
        variances = (1 + np.outer(_MULTIPLIERS, self.strengths)).astype(np.float32)
        chances = (-0.5 / variances) @ white**2 - 0.5 * np.log(variances).sum(1, keepdims=True)
        chances = np.exp(np.maximum(chances - chances.max(0), -60))
        wiener = (self.centre_row * (1 - 1 / variances)).astype(np.float32) @ white
        return ((chances * wiener).sum(0) / chances.sum(0)).reshape(scores.shape)


def _fit_mixtures(sample: Sample, haar: Haar) -> dict[Band, _ScaleMixture]:
    mixtures = {}
    for per_patch in zip(*(haar.details(patch.counts) for patch in sample), strict=True):
        band, ndim = per_patch[0][0], sample[0].counts.ndim
        observed, count = np.zeros((3**ndim, 3**ndim)), 1e-30
        for (_, y, t), patch in zip(per_patch, sample, strict=True):
            rows = _neighbourhoods(_scores(y, t), band)
            observed += patch.weight * (rows @ rows.T)
            count += patch.weight * np.count_nonzero(t > 0)
        for axis in range(ndim):  # A rule that treats mirror images alike keeps flux exactly.
            flipped = np.flip(np.arange(3**ndim).reshape((3,) * ndim), axis).ravel()
            observed = (observed + observed[np.ix_(flipped, flipped)]) / 2
        noise = _noise_covariance(band, ndim)
        strengths, vectors = linalg.eigh(observed / count - noise, noise)
        centre_row = (noise @ vectors)[len(noise) // 2]
        mixtures[band] = _ScaleMixture(band, vectors.T, np.maximum(strengths, 0), centre_row)
    return mixtures


def _shrink(
    haar: Haar,
    denoisers: Mapping[Band, Callable[[np.ndarray], np.ndarray]],
    margin: int,
    counts: np.ndarray,
) -> np.ndarray:
    def rule(band: Band, y: np.ndarray, t: np.ndarray, total: np.ndarray) -> np.ndarray:
        return denoisers[band](_scores(y, t)) * np.sqrt(np.maximum(total, 0))

    return haar.shrink(counts, rule, margin=margin)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    haar = settings.haar
    if name == "fisz-gsm":
        margin = 2 ** (haar.levels - 1)
        apply = partial(_shrink, haar, _fit_mixtures(sample, haar), margin)
        fitted = haar_fitted(apply, settings, margin)
        arrays = 3 * 3 ** len(settings.shape) + 4 * len(_MULTIPLIERS)
        return replace(fitted, bytes_per_pixel=fitted.bytes_per_pixel + 4 * arrays)
    thresholds = {
        # An empty block has no noise at all, and would mislead Stein's estimate.
        band: partial(soft, threshold=sure_threshold(_scores(y, t)[t > 0], weight[t > 0]))
        for band, y, t, weight in band_samples(sample, haar)
    }
    return haar_fitted(partial(_shrink, haar, thresholds, 0), settings)
