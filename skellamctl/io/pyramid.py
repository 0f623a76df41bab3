"""Rebuilds a pyramid's smaller levels, each from the one before, a few chunks at a time."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from skellamctl.io import encoding

_BLOCK_PIXELS = 2**22


def _edges(larger: int, smaller: int) -> np.ndarray:
    """Where each small pixel's block starts, and where the last ends."""
    places = np.arange(smaller + 1)
    # Writers round an odd side up or down; either way the blocks keep their size.
    factors = [f for f in (2, round(larger / smaller)) if smaller in (larger // f, -(-larger // f))]
    if factors and larger > smaller:
        return np.minimum(places * factors[0], larger)
    return places * larger // smaller


def _means(values: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """Of the pixels that are not missing."""
    known = ~np.isnan(values)
    sums, counts = np.where(known, values, 0).astype(float), known.astype(float)
    for axis, places in enumerate(edges):
        sums, counts = (np.add.reduceat(a, places[:-1] - places[0], axis) for a in (sums, counts))
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)


def reduce(larger: Any, smaller: Any, block: Sequence[int], blank: int | None) -> None:
    """By block means. `block` is a good size to write at once, and `blank` marks missing pixels."""
    edges = [*map(_edges, larger.shape, smaller.shape)]
    block = list(block)
    while math.prod(block) * larger.size / smaller.size > _BLOCK_PIXELS and max(block) > 1:
        block[block.index(max(block))] //= 2
    for corner in itertools.product(*map(range, [0] * len(block), smaller.shape, block)):
        here = [
            e[start : start + side + 1] for e, start, side in zip(edges, corner, block, strict=True)
        ]
        values = larger[tuple(slice(e[0], e[-1]) for e in here)]
        means = _means(values if blank is None else np.where(values == blank, np.nan, values), here)
        window = tuple(
            slice(start, start + n) for start, n in zip(corner, means.shape, strict=True)
        )
        smaller[window] = encoding.converted(means, smaller.dtype, blank)
