"""Reads a plane of any size at a lower resolution."""

import math
from collections.abc import Callable

import numpy as np
from skimage.measure import block_reduce

from skellamctl.model.image import Window
from skellamctl.model.layout import Layout, smoothing_view
from skellamctl.runtime.tiling import extent_of, windows

Reader = Callable[[Window], np.ndarray]


def binned(read: Reader, layout: Layout, region: Window, factor: int) -> np.ndarray:
    if factor == 1:
        return smoothing_view(read(region), layout.plane).astype(np.float32)
    size, rows = list(extent_of(region)), layout.plane[0]
    size[rows] = factor * max(2**20 * size[rows] // math.prod(size) // factor, 1)
    strips = []
    for window in windows(region, size):
        values = smoothing_view(read(window), layout.plane)
        sums, counts = (block_reduce(a, factor) for a in (np.nan_to_num(values), ~np.isnan(values)))
        strips.append(np.where(counts, sums / np.maximum(counts, 1), np.nan))
    return np.concatenate(strips).astype(np.float32)
