"""Cuts a stretch of a movie or a volume for a report to play."""

import math

import numpy as np

from skellamctl.execution.describe.binned import Reader, binned
from skellamctl.model.layout import Layout
from skellamctl.model.view import Film

_SIDE, _MOST_FRAMES, _MOST_VOXELS = 160, 400, 2**20  # Each voxel adds about two bytes to a page.


def film(layout: Layout, before: Reader, after: Reader) -> Film | None:
    """Consecutive frames from the middle, since skipping any would hide a short event."""
    axes = [axis for axis in layout.stack_axes if layout.shape[axis] > 2]
    if not axes or len(layout.plane) < 2:
        return None
    axis = min(axes, key=lambda a: "TQZ".find(layout.axes[a]))
    sides, length = [layout.shape[a] for a in layout.plane], layout.shape[axis]
    factor = math.ceil(max(sides) / _SIDE)
    count = min(length, _MOST_FRAMES, _MOST_VOXELS * factor**2 // math.prod(sides))
    first, stretch, labels = (length - count) // 2, list(layout.photons), []
    stretch[axis] = slice(first, first + count)
    for other in layout.others((axis, *layout.plane)):
        extent = stretch[other].stop
        index = extent // 2 if other in layout.stack_axes else 0
        stretch[other] = slice(index, index + 1)
        labels += [f"{layout.axes[other]} {index + 1} of {extent}"] * (extent > 1)
    frames = list(layout.regions((axis,), tuple(stretch)))
    raw, denoised = (
        np.array([binned(read, layout, frame, factor) for frame in frames])
        for read in (before, after)
    )
    return Film(layout.axes[axis], ", ".join(labels), raw, denoised, first, length, factor)
