"""What an estimate leaves of the counts, held against the noise that it should be."""

import math
from collections.abc import Sequence

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.methods.interface import Estimate
from skellamctl.methods.plane.counts import TINY, Counts

_PLAIN = 0.1  # The estimate's error over the noise, above which texture could pass for noise.
_AGREED, _MOST = 0.05, 0.4  # Of the dispersion's logarithm: what is ignored, and what is believed.
# Real scenes and detectors have a grain of about this contrast, which the network's pictures
# lack. Where it is over this share of the noise, the network sees it for itself.
_GRAIN, _HIDDEN_SHARE = 0.015, 0.03


def dispersion(runs: Sequence[tuple[Counts, Estimate]]) -> float:
    """The noise's variance over Poisson's, from where the image is plain; 1 if in doubt.

    A posterior mean's squared residual and its squared error add up to the noise.
    """
    found = assumed = pixels = grainy = 1e-30
    for image, estimate in runs:
        assert estimate.variance is not None
        mean, error = (
            image.expected(estimate.rate),
            image.expected(image.expected(estimate.variance)),
        )
        level = local_mean(mean, 3) + TINY
        plain = 1 / (1 + np.square(local_mean(error, 3) / (_PLAIN * level)))
        weight = plain / (np.maximum(level, mean) + 1)
        found += float((weight * (np.square(image.values - mean) + error)).sum(dtype=float))
        assumed += float((weight * image.values).sum(dtype=float))
        pixels += float((weight * mean).sum(dtype=float))
        light = image.expected(estimate.rate - image.floor)
        grainy += float((weight * np.square(_GRAIN * light)).sum(dtype=float))
    if assumed <= 0:
        return 1.0
    found = max(found - grainy, min(found, assumed))  # So much of an excess may be the scene's.
    gap, agreed = math.log(found / assumed), _AGREED + 3 * math.sqrt(2 / pixels)
    return math.exp(np.clip(gap, -_MOST, _MOST)) if abs(gap) > agreed else 1.0


def share_left(image: Counts, found: Estimate) -> np.ndarray:
    """The expected squared error over the noise's variance."""
    assert found.variance is not None
    return np.minimum(image.expected(found.variance) / (found.rate + TINY), 1)


def grain(image: Counts, rate: np.ndarray) -> np.ndarray:
    """The squared error that the network does not expect."""
    hidden = _HIDDEN_SHARE * np.abs(rate) / image.usual_exposure()
    return np.minimum(np.square(_GRAIN * np.maximum(rate - image.floor, 0)), hidden)


def sensitivity(image: Counts, found: Estimate, responsiveness: float) -> np.ndarray:
    """The covariance of each pixel's estimate with its own noise.

    For a posterior mean that is its variance. Any other estimate is off by `responsiveness`,
    but less so where all the noise passes, as it does at a bright star.
    """
    assert found.variance is not None
    noise = found.rate / (1 if image.exposure is None else image.exposure + 1e-6) + TINY
    passed = np.minimum(found.variance, noise)
    return passed * (responsiveness + (1 - responsiveness) * (passed / noise))


def sensitivity_added(image: Counts, rate: np.ndarray, change: np.ndarray) -> np.ndarray:
    """By the `change` that led to `rate`. If that was the best one, what is left is noise to it."""
    exposure = 1 if image.exposure is None else image.exposure + 1e-6
    return change * (image.values - image.expected(rate)) / exposure
