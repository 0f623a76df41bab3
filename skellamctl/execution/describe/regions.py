"""What a report shows of measured regions: their outlines on the raw data."""

import math

import numpy as np

from skellamctl.execution.describe.binned import binned
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.model.regions import Regions
from skellamctl.model.view import Outlines, Plane, View

_SIDE, _THUMBNAIL_SIDE = 1024, 64
_MOST_PIXELS = 2**26  # Read for the mean of a stack.
_MOST_NAMES = 60


def regions_view(data: Acquisition, regions: Regions, brief: bool) -> View:
    """On the mean of the planes. Of labels that change from plane to plane, the first's."""
    layout = data.layout
    sides = [layout.shape[axis] for axis in layout.plane]
    factor = math.ceil(max(sides) / (_THUMBNAIL_SIDE if brief else _SIDE))
    planes = list(layout.regions(layout.others(layout.plane)))
    planes = planes[:: math.ceil(len(planes) * math.prod(sides) / _MOST_PIXELS)]
    total = count = np.zeros(1)
    for plane in planes:
        values = binned(data.read_with_gaps, layout, plane, factor)
        total, count = total + np.nan_to_num(values), count + ~np.isnan(values)
    mean = np.where(count, total / np.maximum(count, 1), np.nan)
    labels, names = np.zeros(mean.shape, int), []
    for number, region in enumerate(next(iter(regions.lists.values())), 1):
        places = np.argwhere(region.inside) + [part.start for part in region.box]
        if len(places := places[:, -len(sides) :] // factor):
            labels[tuple(places.T)] = number
            names.append((region.name, float(places[:, 0].min()), places[:, -1].mean() + 0.5))
    outlines = Outlines(labels, names if len(names) <= _MOST_NAMES else [])
    name = "Raw" if len(planes) == 1 else f"Mean of {len(planes)} raw planes"
    return View([Plane("", mean, mean, binning=factor, outlines=outlines)], (name, name))
