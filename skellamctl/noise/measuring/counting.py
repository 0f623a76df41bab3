"""A quick, exact test for plain counts. What passes it needs no other measurement.

Given the total t of a block of even light, a Haar detail y of Poisson counts has E[y² / t] = 1.
Even places are told by coarser details, which are independent of the finer ones. Fine texture
still raises the ratio, so some counts fail, and are then measured like any other image.
"""

from collections.abc import Sequence

import numpy as np

from skellamctl.core.haar import split
from skellamctl.noise.measuring.fitting import Points

_GROUPS, _LEAST_BLOCKS = 4, 2000  # By brightness; and in all, to know each group's mean to 6%.
_TOLERANCE, _SURE = 0.05, 2.5  # The finest diagonal detail may be off by so much, and deviations.
_OTHERS = 0.93, 1.25  # Bounds on the bands that hold more of the scene, and show correlation.
_OUTLIER = 16.0  # Of y² / t. More is a star.
_EVEN = 8.0  # The sum of a block's three y² / t, which noise passes once in twenty.


def _in_even_places(patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At the two finest levels, t and the three y, as (4, blocks)."""
    fine = split(patch[: len(patch) // 8 * 8, : patch.shape[1] // 8 * 8], 1, decimate=True)
    middle = split(fine[0], 1, decimate=True)
    t, *details = split(middle[0], 1, decimate=True)
    even = sum(map(np.square, details)) < _EVEN * t

    def chosen(bands: list[np.ndarray], parts: int) -> np.ndarray:
        # A lone photon gives a ratio of 1, whatever the noise.
        places = np.flatnonzero(even.repeat(parts, 0).repeat(parts, 1) & (bands[0] > 1))
        return np.array([band.take(places) for band in bands])

    return chosen(fine, 4), chosen(middle, 2)


def confirmed(patches: Sequence[np.ndarray]) -> Points | None:
    """The variance at a few means, if these planes, with NaN where missing, are plain counts."""
    if any(p.ndim != 2 or min(p.shape) < 8 or (abs(p) > np.floor(p)).any() for p in patches):
        return None
    fine, middle = map(np.hstack, zip(*map(_in_even_places, patches), strict=True))
    if len(t := fine[0]) < _LEAST_BLOCKS:
        return None
    (*edges, diagonal), (*_, wider) = (
        np.minimum(b[1:] ** 2 / b[0], _OUTLIER) for b in (fine, middle)
    )
    if not all(_OTHERS[0] < ratios.mean() < _OTHERS[1] for ratios in (*edges, wider)):
        return None
    groups = np.array_split(np.argsort(t), _GROUPS)
    means, found = np.array([(t[group].mean() / 4, diagonal[group].mean()) for group in groups]).T
    is_poisson = abs(found - 1).max() < _TOLERANCE + _SURE * (2 * _GROUPS / len(t)) ** 0.5
    return Points(means, means * found) if is_poisson else None
