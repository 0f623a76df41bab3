"""ImageJ's ROIs, one to a .roi file or many in a .zip, through `roifile`.

ImageJ counts from a pixel's corner, so the first pixel's centre is at (0.5, 0.5).
"""

from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from roifile import ROI_TYPE, ImagejRoi
from skimage.measure import points_in_poly

from skellamctl.io.regions.shapes import rasterised, without_area
from skellamctl.model.layout import Layout
from skellamctl.model.regions import Region, Regions

_POLYGONS = ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED


def _rounded_box(name: str, roi: Any, layout: Layout) -> Region:
    """A rectangle's corners are quarters of an ellipse, and an oval is all corners."""
    left, top, width, height = roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top
    if roi.widthd and roi.heightd:  # Drawn between pixels.
        left, top, width, height = roi.xd, roi.yd, roi.widthd, roi.heightd
    arc = np.inf if roi.roitype == ROI_TYPE.OVAL else roi.rounded_rect_arc_size

    def into_corner(places: np.ndarray, start: float, size: float) -> np.ndarray:
        radius = max(min(arc, size) / 2, 1e-6)
        return np.maximum(abs(places + 0.5 - start - size / 2) - size / 2 + radius, 0) / radius

    def contains(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.hypot(into_corner(y, top, height), into_corner(x, left, width)) < 1

    return rasterised(name, (top, top + height), (left, left + width), contains, layout)


def _region(name: str, roi: Any, layout: Layout) -> Region:
    if roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL) and not roi.composite:
        return _rounded_box(name, roi, layout)
    outlines = [np.asarray(each, float) for each in roi.coordinates(multi=True) if len(each)]
    if not outlines or not (roi.composite or roi.roitype in (*_POLYGONS, ROI_TYPE.POINT)):
        return without_area(name)
    corners = np.concatenate(outlines)

    def contains(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        if roi.roitype == ROI_TYPE.POINT:  # ImageJ puts a point on its pixel's centre.
            return np.isin(x + 1j * y, np.floor(corners + 0.5) @ [1, 1j])
        centres = np.c_[x.ravel(), y.ravel()] + 0.5
        # An outline within another is a hole.
        inside = reduce(np.logical_xor, (points_in_poly(centres, each) for each in outlines))
        return inside.reshape(y.shape)

    (left, top), (right, bottom) = corners.min(0), corners.max(0) + 1
    return rasterised(name, (top, bottom), (left, right), contains, layout)


def read(path: Path, layout: Layout, wcs: Callable[[], Any]) -> Regions:
    """Each is measured in every plane, as by ImageJ's Multi Measure."""
    found = ImagejRoi.fromfile(path)
    rois = enumerate(found if isinstance(found, list) else [found], 1)
    return Regions(layout.plane, {(): [_region(r.name or str(n), r, layout) for n, r in rois]})
