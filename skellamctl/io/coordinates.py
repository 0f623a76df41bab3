"""The places of an axis's entries, as formats give them: a line, or a list."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skellamctl.io import units
from skellamctl.model.image import Image

Places = tuple[np.ndarray, str]  # The centre of each entry, and the unit.
_SHORTEST_LIGHT = 200  # In nm. Smaller numbers only count the channels.
_FEWEST_BANDS = 8  # Fewer evenly spaced channels may be dyes that happen to be so.


class Line(NamedTuple):
    """``place = origin + step * number``"""

    origin: float
    step: float
    unit: str

    def places(self, count: int) -> Places:
        return self.origin + self.step * np.arange(count), self.unit


def key(axis: str) -> str:
    """By which a format says that it keeps an axis's places, and not just its step."""
    return f"coordinates along {axis}"


def even_step(values: np.ndarray, tolerance: float = 1e-3) -> float:
    """0 if the values do not run evenly."""
    steps = np.diff(values)
    even = len(steps) and np.allclose(steps, steps.mean(), rtol=tolerance, atol=0)
    return float(f"{steps.mean():.10g}") if even else 0.0


def line_of(image: Image, axis: str) -> Line | None:
    """None if the axis has no places, or uneven ones."""
    if (found := image.places(axis)) is None:
        return None
    step = even_step(found[0]) if axis in image.coordinates else 0.0
    step = step or image.spacing.get(axis, (0.0,))[0]
    return Line(float(found[0][0]), step, found[1]) if step else None


def fields(found: Mapping[str, Places]) -> dict[str, Any]:
    """An image's `spacing` and `coordinates`."""
    spacing, coordinates = {}, {}
    for axis, (given, name) in found.items():
        values, unit = np.asarray(given, float), units.canonical(name)
        if axis == "Q" or not np.isfinite(values).all():
            continue
        step = even_step(values)
        if step and unit:
            spacing[axis] = abs(step), unit
        if values.any() and (values[0] or step <= 0 or not (unit or step == 1)):
            coordinates[axis] = values, unit
    return {"spacing": spacing, "coordinates": coordinates}


def placed(image: Image, found: Mapping[str, Places]) -> Image:
    more = fields(found)
    spacing, places = (
        {**image.spacing, **more["spacing"]},
        {**image.coordinates, **more["coordinates"]},
    )
    return replace(image, spacing=spacing, coordinates=places)


def as_spectrum(image: Image, nanometres: Any = None, stated: bool = False) -> Image:
    """An image whose channels are the adjoining bands of a spectral detector, with E for C.

    Microscopes that give no wavelengths name such channels after them. `stated`: the file says
    that it holds a spectrum.
    """
    if "C" not in image.axes or "E" in image.axes:
        return image
    names = [name.lower().removesuffix("nm").strip() for name in image.channel_names]
    count = image.pixels.shape[image.axes.index("C")]
    if nanometres is None and all(name.replace(".", "", 1).isdecimal() for name in names):
        nanometres = [*map(float, names)]
    known = np.shape(nanometres) == (count,) and min(nanometres) > _SHORTEST_LIGHT
    # Not exactly even, as names are rounded.
    if not (stated or (known and count >= _FEWEST_BANDS and even_step(nanometres, tolerance=0.25))):
        return image
    image = replace(image, axes=image.axes.replace("C", "E"), channel_names=(), channel_colours=())
    return placed(image, {"E": (nanometres, "nm")} if known else {})
