"""The error of a plane's estimate, from the error that its proposal expects."""

import numpy as np

from skellamctl.methods.interface import Estimate
from skellamctl.methods.plane.counts import TINY, Counts

# Real scenes and detectors have a grain of about this contrast, which the network's pictures
# lack. Where it is over this share of the noise, the network sees it for itself.
_GRAIN, _HIDDEN_SHARE = 0.015, 0.03


def of_result(
    image: Counts, proposed: Estimate, refined: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An `Estimate`'s variance, sensitivity and margin, for `rate`.

    A posterior mean's covariance with the noise is its variance. The change to `refined` is taken
    to be the best one, so it lowers the error by its square, and what is left is noise to it. But
    what it removed may have been real, so each pixel's own error is raised by that square instead.
    """
    assert proposed.variance is not None
    exposure = 1 if image.exposure is None else image.exposure + 1e-6
    change, left = rate - proposed.rate, (image.values - image.expected(rate)) / exposure
    hidden = _HIDDEN_SHARE * np.abs(rate) / image.usual_exposure()
    grain = np.minimum(np.square(_GRAIN * np.maximum(rate - image.floor, 0)), hidden)
    covariance = np.minimum(proposed.variance, proposed.rate / exposure + TINY) + change * left
    variance = proposed.variance + np.square(change) + grain
    return variance, covariance, 2 * np.square(refined - proposed.rate)
