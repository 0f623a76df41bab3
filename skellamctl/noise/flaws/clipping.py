"""Read noise that was cut off at zero, which leaves the dark too bright.

How far below zero such a pixel lay hardly depends on its light. So one value can stand for all.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from skellamctl.core.haar import local_mean

_LEVELS = 3  # Of the mean by which the dark is found; it shares little of a pixel's noise.
_DARK = 0.25  # Of the pixels.
_FEWEST, _MOST = 0.05, 0.62  # Zeros there. Fewer do no harm, and noise gives hardly over half.
_FEWEST_PIXELS = 1000
_SECTIONS = np.array([0, 0.15, 0.5, 0.93])  # Of the dark's other values, from the lowest up.
_BENT = 1.27  # The widest section over the narrowest, in a Gaussian's terms.
_FINEST_NOISE = 1.5  # Steps between values. Less could be counts of any size, and does no harm.


def value_of_zeros(patches: Sequence[np.ndarray]) -> float:
    """What pixels of 0 would have averaged; 0 unless the dark shows a Gaussian, cut there."""
    values = np.concatenate(patches, axis=None)
    if (values < 0).any() or np.mean(values == 0) < _DARK * _FEWEST:
        return 0.0
    around = np.concatenate(
        [local_mean(np.nan_to_num(patch, nan=np.nanmax(values)), _LEVELS) for patch in patches],
        axis=None,
    )
    dark = values[(around <= np.quantile(around, _DARK)) & (values == values)]
    if len(dark) < _FEWEST_PIXELS or not _FEWEST < (zeros := float(np.mean(dark == 0))) < _MOST:
        return 0.0
    # A rounded value stands for all within half a step of it.
    levels, counts = np.unique(dark, return_counts=True)
    edges = levels + (0 if (levels % 1).any() else 0.5)
    normal = NormalDist()
    deviates = [*map(normal.inv_cdf, zeros + (1 - zeros) * _SECTIONS)]
    below = [normal.inv_cdf(n / (len(dark) + 1)) for n in np.cumsum(counts).tolist()]
    spreads = np.diff(np.interp(deviates, below, edges)) / np.diff(deviates)
    # Where zero means no photons, a gap follows it, or a long tail if they differ much in size.
    if spreads.max() > _BENT * spreads.min() or spreads[0] < _FINEST_NOISE * levels[1]:
        return 0.0
    shortfall = deviates[0] + normal.pdf(deviates[0]) / zeros
    return min(float(edges[0] - spreads[:2].mean() * shortfall), 0.0)
