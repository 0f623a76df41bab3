"""What a report shows of a cube: the sum, a few bands, and spectra on a coarse grid."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from skellamctl.model.image import Window
from skellamctl.model.layout import Layout, smoothing_view
from skellamctl.model.view import Plane, Spectra
from skellamctl.runtime.tiling import windows

Reader = Callable[[Window], np.ndarray]
_SIDE, _THUMBNAIL_SIDE = 1024, 64
_BANDS = 6
_MOST_POINTS, _MOST_VALUES = 512, 2**19  # In one spectrum, and in all: the page must stay small.
_READ_VOXELS = 2**21


def has_spectra(layout: Layout) -> bool:
    return layout.spectral_axis is not None and len(layout.plane) == 2


def middle_cube(layout: Layout) -> Window:
    return tuple(
        part if axis in (layout.spectral_axis, *layout.plane) else slice(n := part.stop // 2, n + 1)
        for axis, part in enumerate(layout.photons)
    )


def _means(read: Reader, layout: Layout, starts: np.ndarray, factor: int) -> np.ndarray:
    """In the middle cube: over the channels from each of `starts`, and over square bins."""
    assert layout.spectral_axis is not None
    along = (layout.spectral_axis, *layout.plane)
    region = middle_cube(layout)
    channels, rows, columns = (layout.shape[axis] for axis in along)
    size = [1] * len(region)
    size[along[0]] = max(_READ_VOXELS // (rows * columns), 1)
    size[along[1]], size[along[2]] = max(_READ_VOXELS // columns, 1), columns
    bins = np.searchsorted(starts, np.arange(channels), "right") - 1
    places = bins, np.arange(rows) // factor, np.arange(columns) // factor
    sums, counts = np.zeros((2, *(place[-1] + 1 for place in places)))
    for window in windows(region, size):
        values = smoothing_view(read(window), along)
        own = [place[window[axis]] for place, axis in zip(places, along, strict=True)]
        for total, part in ((sums, np.nan_to_num(values)), (counts, values == values)):
            for axis, place in enumerate(own):
                part = np.add.reduceat(part, np.unique(place, return_index=True)[1], axis, float)
            total[tuple(slice(place[0], place[-1] + 1) for place in own)] += part
    return np.where(counts, sums / np.maximum(counts, 1), np.nan).astype(np.float32)


def _band_starts(spectra: Spectra) -> np.ndarray:
    """Bands of about equal light, which are narrow where the lines are."""
    light = np.nansum(spectra.after, (1, 2))
    so_far = np.cumsum(light - light.min())
    points = np.searchsorted(so_far, so_far[-1] * np.arange(_BANDS) / _BANDS, "right")
    return np.unique([0, *points[1:][points[1:] < len(light)]]) * spectra.channels


def cube_view(
    layout: Layout, before: Reader, after: Reader, brief: bool
) -> tuple[list[Plane], Spectra | None]:
    """If `brief`, only a thumbnail of the sum."""
    assert layout.spectral_axis is not None
    channels, sides = layout.shape[layout.spectral_axis], [layout.shape[a] for a in layout.plane]
    factor = math.ceil(max(sides) / (_THUMBNAIL_SIDE if brief else _SIDE))
    spectra, starts = None, np.zeros(1, int)
    if not brief:
        step = math.ceil(channels / _MOST_POINTS)
        cell = math.ceil(math.sqrt(math.prod(sides) * channels / step / _MOST_VALUES))
        noisy, clean = (
            _means(r, layout, np.arange(0, channels, step), cell) for r in (before, after)
        )
        spectra = Spectra(noisy, clean, cell, step, (sides[0], sides[1]))
        starts = _band_starts(spectra)
    edges = [*starts, channels]
    widths = np.diff(edges)[:, None, None].astype(np.float32)
    first, second = (_means(read, layout, starts, factor) * widths for read in (before, after))
    sums = (np.where(np.isnan(b).all(0), np.nan, np.nansum(b, 0)) for b in (first, second))
    planes = [Plane("sum over E", next(sums), next(sums), factor, channels=slice(0, channels))]
    for number, (start, stop) in enumerate(pairwise(edges) if len(starts) > 1 else ()):
        label = f"E {start + 1} to {stop} of {channels}"
        planes.append(
            Plane(label, first[number], second[number], factor, channels=slice(start, stop))
        )
    return planes, spectra
