"""What the residuals of all frames share is no noise: a fine texture, or a camera's pattern."""

import math

import numpy as np

from skellamctl.noise.observation import Observation

_SURE = 4.0  # Standard deviations.
_OUTLIER = 16.0  # Times the noise's variance. More is a feature, and the check's concern.
_DARK = 0.5  # Photons, added to each pixel's sum of variances.


def restore(seen: Observation, rate: np.ndarray) -> None:
    """Add to `rate` (frames, ...) Wiener's estimate of the part of its residual that lasts.

    With residuals r and variances v summed over frames, the share to keep is

        mean((sum(r)² - sum(r²)) / sum(v)) / mean(sum(r)² / sum(v)).

    The numerator has only products of different frames, so a wrong gain does not raise it.
    """
    sums, squares, variance = np.zeros((3, *rate.shape[1:]), np.float32)
    for number, plane in enumerate(rate):
        frame = seen[number]
        sums += (residual := frame.counts - frame.mean(plane))
        squares += np.square(residual)
        variance += np.maximum(frame.expected(plane), 0)
    variance += _DARK
    whole, apart = (np.minimum(own / variance, _OUTLIER) for own in (np.square(sums), squares))
    chance = _SURE * math.sqrt(2 * max(seen.correlation.of_box(4), 1) / whole.size)
    share = 1 - (1 + chance) * float(apart.sum(dtype=float) / (whole.sum(dtype=float) or 1e-30))
    if 0 < share < 1:
        rate += np.maximum(rate + np.asarray(seen.pedestal, np.float32), 0) * (
            share * sums / variance
        )
