"""From a shape to the pixels whose centres lie in it."""

import math
from collections.abc import Callable

import numpy as np

from skellamctl.model.layout import Layout
from skellamctl.model.regions import Region

Span = tuple[float, float]
Contains = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of rows and columns, from 0.


def rasterised(name: str, rows: Span, columns: Span, contains: Contains, layout: Layout) -> Region:
    """The shape lies within those rows and columns, which may run off the image."""
    box = tuple(
        slice(*(min(max(end, 0), layout.shape[axis]) for end in (math.floor(low), math.ceil(high))))
        for (low, high), axis in zip((rows, columns), layout.plane, strict=True)
    )
    y, x = np.mgrid[box]
    return Region(name, box, np.asarray(contains(y, x), bool) if y.size else y > 0)


def without_area(name: str) -> Region:
    return Region(name, (slice(0, 0),) * 2, np.zeros((0, 0), bool))
