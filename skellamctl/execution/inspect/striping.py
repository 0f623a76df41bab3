"""Finds the offsets of each plane's rows and columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition, Overlay, pass_windows
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window
from skellamctl.model.layout import smoothing_view
from skellamctl.noise.flaws import stripes
from skellamctl.noise.model import NoiseModel

_NARROWEST_BAND = 8
_HINT_SURVEY = sampling.Budget(2**16, 256)
_VISIBLE = 0.02  # Of the noise's variance: smoothing lays such stripes bare.


def _band_means(data: Acquisition, region: Window) -> list[np.ndarray]:
    """Of one plane: each row's means in upright bands, and each column's in level ones."""
    plane = data.layout.plane
    extents = [region[axis].stop - region[axis].start for axis in plane]
    # Of an even width, so that in a mosaic all bands have the same colours.
    widths = [max(-(-n // (2 * stripes.MOST_BANDS)) * 2, _NARROWEST_BAND) for n in extents[::-1]]
    totals = [
        np.zeros((2, own, -(-other // width)))
        for own, other, width in zip(extents, extents[::-1], widths, strict=True)
    ]
    for window in pass_windows(data.pixels, region):
        values = smoothing_view(data.read_with_gaps(window), plane)
        parts = np.array([np.nan_to_num(values), values == values], float)
        places = [np.arange(window[a].start, window[a].stop) - region[a].start for a in plane]
        for side, (total, width) in enumerate(zip(totals, widths, strict=True)):
            bands, starts = np.unique(places[1 - side] // width, return_index=True)
            sums = np.add.reduceat(parts.swapaxes(1, 1 + side), starts, axis=2)
            total[:, places[side][:, None], bands] += sums
    return [np.where(count > 0, sums / np.maximum(count, 1), np.nan) for sums, count in totals]


def destriped(data: Acquisition) -> Acquisition:
    layout, step = data.layout, data.flaws.mosaic or 1
    if len(layout.plane) < 2:
        raise SkellamError("a signal has no rows or columns; leave out --destripe")
    maps = [
        np.zeros([1 if axis == across else n for axis, n in enumerate(layout.shape)], np.float32)
        for across in layout.plane[::-1]
    ]
    for region in layout.regions(layout.others(layout.plane)):
        for offsets, bands in zip(maps, _band_means(data, region), strict=True):
            found = np.empty(len(bands))
            for first in range(step):
                found[first::step] = stripes.row_offsets(bands[first::step])
            offsets[region] = found.reshape(offsets[region].shape)
    axes = tuple(range(len(layout.shape)))
    rows, columns = (Overlay(offsets, axes) if offsets.any() else None for offsets in maps)
    return replace(data, row_offsets=rows, column_offsets=columns)


def hint(data: Acquisition, detectors: Sequence[NoiseModel]) -> list[str]:
    layout = data.layout
    if len(layout.plane) < 2:
        return []
    window, _ = sampling.choose(data, layout.photons, layout.plane, _HINT_SURVEY, False)[0]
    detector = detectors[layout.channel_numbers(window).item()]
    for name, bands in zip(("rows", "columns"), _band_means(data, window), strict=True):
        if variance := stripes.strength(bands[:: data.flaws.mosaic or 1]):
            noise = float(detector.variance(np.nanmedian(bands)))
            if variance > (_VISIBLE + 2 / len(bands)) * noise:
                return [
                    f"stripes: {name} have offsets of about {variance**0.5:.2g}, which are kept; "
                    "--destripe removes them"
                ]
    return []
