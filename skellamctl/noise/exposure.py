"""Missing pixels, masks and exposure maps, as one weight w per pixel: counts ~ Poisson(w * rate).

`complete` turns such counts into those of an evenly exposed image, which any estimator can take.
It starts from a pilot rate that is exact under the weighted model, and adds the data's departure
from that pilot with the size that noise has at full exposure. A fully exposed pixel is unchanged,
and a missing one gets the pilot.
"""

from functools import partial

import numpy as np

from skellamctl.core.haar import centre, cut, pair
from skellamctl.model.image import Shape
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

_SURPRISE = 18.0  # The squared z-score at which the pilot keeps half of a difference.
_TINY = np.float32(1e-20)
_TILE_PIXELS = 600**2
BYTES_PER_THREAD = 160 * _TILE_PIXELS


def pilot_halo(ndim: int, colour: bool) -> Shape:
    return (0, 0 if colour else 3, 31, 31)[-ndim:]


def _pilot(halo: Shape, read_variance: float, *maps: np.ndarray) -> np.ndarray:
    """Haar shrinkage in which each pair of blocks is compared by its counts per unit weight.

    `maps` are the counts, their weights, and their read variance unless it is `read_variance`.
    """
    counts = maps[0]
    padding = [(margin, margin) for margin in halo]
    pyramid = [[np.pad(array, padding, "symmetric") for array in maps]]
    splits = [
        (axis, 2**level)
        for level in range(max(halo).bit_length())
        for axis in range(counts.ndim)
        if 2**level <= halo[axis]
    ]
    for axis, step in splits:
        pyramid.append([np.add(*pair(array, axis, step)) for array in pyramid[-1]])
    sums, weights, *_ = pyramid.pop()
    rate, seen = sums / (weights + _TINY), weights > 0  # A block with no exposure has no say.
    for axis, step in reversed(splits):
        pixels = 2 ** len(pyramid)
        a, b, of_a, of_b, *variances = (
            centre(half, rate.shape) for array in pyramid.pop() for half in pair(array, axis, step)
        )
        both = of_a + of_b + _TINY
        share_a, share_b = of_a / both, of_b / both
        excess = a * share_b - b * share_a  # Counts in a beyond its share.
        noise = (np.maximum(a + b, 0) + 2 + pixels * read_variance) * share_a * share_b
        if variances:
            noise += variances[0] * share_b**2 + variances[1] * share_a**2
        score = np.minimum(excess * excess / (_SURPRISE * noise + _TINY), 1e4)
        excess *= 1 - 1 / (1 + score * score * score)
        excess = np.clip(excess, -np.maximum(rate, 0) * of_a, np.maximum(rate, 0) * of_b)
        first, second = (
            (rate + excess / (of_a + _TINY)) * seen,
            (rate - excess / (of_b + _TINY)) * seen,
        )
        votes = np.add(*pair(seen, axis, step), dtype=np.float32)
        rate = (cut(first, axis, step, None) + cut(second, axis, 0, -step)) / np.maximum(votes, 1)
        seen = votes > 0
    return rate


def complete(
    counts: np.ndarray,
    weight: np.ndarray,
    own_variance: np.ndarray | float,
    even_variance: np.ndarray | float,
    colour: bool,
    workspace: Workspace,
) -> np.ndarray:
    """`weight` is at most 1, and `counts` is 0 where it is 0.

    Besides the photons' variance, each count has `own_variance`, and is to have `even_variance`.
    """
    halo = pilot_halo(counts.ndim, colour)
    own, even = (np.asarray(variance, np.float32) for variance in (own_variance, even_variance))
    maps = [own * (weight > 0)] if own.ndim else []
    pilot = workspace.blockwise(
        partial(_pilot, halo, 0.0 if maps else float(own_variance)),
        (counts, weight, *maps),
        ReceptiveField(halo, (1,) * counts.ndim, halo),
        _TILE_PIXELS,
    )
    level = np.maximum(pilot, 1e-6)
    stretch = np.sqrt((level + even) / (weight * level + own + _TINY))
    exposure_corrected = pilot + np.where(weight > 0, stretch, 0) * (counts - weight * pilot)
    return np.where((weight == 1) & (own == even), counts, exposure_corrected)
