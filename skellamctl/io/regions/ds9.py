"""DS9's region files, through astropy's `regions`."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import regions

from skellamctl.io.regions.shapes import rasterised, without_area
from skellamctl.model.errors import SkellamError, first_line
from skellamctl.model.layout import Layout
from skellamctl.model.regions import Region, Regions

_ADVICE = "save circles, ellipses, boxes, polygons or annuli, in image or sky coordinates"


def _on_pixels(name: str, shape: Any, layout: Layout, wcs: Callable[[], Any]) -> Region:
    shape.meta["include"] = True  # Or it would contain all that lies outside it.
    if isinstance(shape, regions.SkyRegion):
        if (sky := wcs()) is None:
            raise SkellamError(
                "its regions are on the sky, and the image has no WCS; "
                "save them in image coordinates"
            )
        try:
            with np.errstate(invalid="ignore"):
                shape = shape.to_pixel(sky)
                shape.bounding_box  # noqa: B018
        except ValueError:  # The far side of the sky has no place in a tangent plane.
            return without_area(name)
    box, point = shape.bounding_box, isinstance(shape, regions.PointPixelRegion)
    return rasterised(
        name,
        (box.iymin, box.iymax),
        (box.ixmin, box.ixmax),
        lambda y, x: point | shape.contains(regions.PixCoord(x, y)),
        layout,
    )


def read(path: Path, layout: Layout, wcs: Callable[[], Any]) -> Regions:
    text = path.read_text("utf-8-sig", "replace")
    with warnings.catch_warnings(record=True) as skipped:
        warnings.simplefilter("ignore")  # Only a UserWarning is about the file.
        warnings.simplefilter("always", UserWarning)
        shapes = regions.Regions.parse(text, format="ds9")
    if skipped:  # To go on would renumber the rest, or count what was to be left out.
        why = first_line(Exception(skipped[0].message)).removesuffix(", skipping.")
        raise SkellamError(f"a line cannot be used ({why}); {_ADVICE}")
    kept, excluded = list[Region](), list[Region]()
    for shape in shapes:
        if not isinstance(shape, regions.TextPixelRegion | regions.TextSkyRegion):
            group = kept if shape.meta.get("include", True) else excluded
            name = str(shape.meta.get("text") or len(kept) + 1)
            group.append(_on_pixels(name, shape, layout, wcs))
    return Regions(layout.plane, {(): kept}, excluded=excluded)
