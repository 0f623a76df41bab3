"""The error of a plane's estimate, from the error that its proposal expects."""

import numpy as np

from skellamctl.methods.interface import Estimate
from skellamctl.methods.plane.counts import TINY, Counts

# Real scenes and detectors have a grain of about this contrast, which the network's pictures
# lack. Where it is over this share of the noise, the network sees it for itself.
_GRAIN, _HIDDEN_SHARE = 0.015, 0.03


def _exposure(image: Counts) -> np.ndarray | float:
    return 1.0 if image.exposure is None else image.exposure + 1e-6


def divergence(image: Counts, proposed: Estimate, factor: float) -> np.ndarray:
    """The covariance of each pixel's proposal with its own noise.

    For a posterior mean that is its variance. Any other estimate is off by `factor`, but less so
    where all the noise passes, as it does at a bright star.
    """
    assert proposed.variance is not None
    noise = proposed.rate / _exposure(image) + TINY
    passed = np.minimum(proposed.variance, noise)
    return passed * (factor + (1 - factor) * (passed / noise))


def added_divergence(image: Counts, proposed: Estimate, rate: np.ndarray) -> np.ndarray:
    """By a small change to `rate`, which is not trusted to have lowered the error."""
    midway = image.expected((rate + proposed.rate) / 2)
    return (rate - proposed.rate) * (image.values - midway) / _exposure(image)


def variance(image: Counts, proposed: Estimate, rate: np.ndarray) -> np.ndarray:
    """A change should lower the error by its square. But what it took may have been real."""
    hidden = _HIDDEN_SHARE * np.abs(rate) / image.usual_exposure()
    grain = np.minimum(np.square(_GRAIN * np.maximum(rate - image.pedestal, 0)), hidden)
    return proposed.variance + np.square(rate - proposed.rate) + grain
