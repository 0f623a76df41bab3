"""ImageJ's description, calibration and LUTs."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile

from skellamctl.io import units
from skellamctl.model.image import Colour, Image, mapped

_COUNTED_BY_WRITER = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
_FUNCTION = ("cf", "c0", "c1", "c2", "c3", "c4", "zeroclip")
_LINE, _NO_FUNCTION = 0, 20
_NAMED = {
    "Info": "ImageJ's notes",
    "Properties": "ImageJ's notes",
    "Labels": "the slices' labels",
    "ROI": "ImageJ's selections",
    "Overlays": "ImageJ's selections",
    "vunit": "the values' unit",
}


def _unit(text: object) -> str:
    return units.canonical(re.sub(r"\\u([0-9A-Fa-f]{4})", lambda m: chr(int(m[1], 16)), str(text)))


def _escaped(text: str) -> str:
    """A description is ASCII, with a field a line."""
    return re.sub("[^ -~]", lambda match: f"\\u{ord(match[0]):04X}", text)


def _line(zero: float, slope: float, dtype: np.dtype, stored: np.ndarray) -> np.ndarray:
    return (zero + slope * stored.astype(float)).astype(dtype)


def _calibrated(image: Image, found: dict[str, Any]) -> Image:
    """ImageJ ignores its calibration for floats, so a line is applied here, and leaves `found`."""
    stored = np.dtype(image.pixels.dtype)
    if found.get("cf", _NO_FUNCTION) == _NO_FUNCTION or stored.kind == "f" or "S" in image.axes:
        return image
    if found["cf"] != _LINE:
        return replace(image, extras={**image.extras, "ImageJ's calibration curve": "curve"})
    zero, slope = float(found.get("c0", 0)), float(found.get("c1", 1))
    if stored == np.int16:  # ImageJ makes these unsigned before it applies the line.
        zero += 32768 * slope
    for key in (*_FUNCTION, "min", "max", "Ranges"):  # Display ranges are in stored values.
        found.pop(key, None)
    if (zero, slope) == (0, 1):
        return image
    dtype = np.dtype(np.int16 if (zero, slope, stored) == (-32768, 1, np.uint16) else np.float32)
    return replace(image, pixels=mapped(image.pixels, partial(_line, zero, slope, dtype), dtype))


def _spacing(page: Any, found: dict[str, Any]) -> dict[str, units.Step]:
    unit, steps = _unit(found.get("unit", "pixel")), {}
    if unit != "pixel" and min(page.resolution) > 0:
        # Micro-Manager gives dots per centimetre beside "um", and ImageJ takes it so.
        metric = unit == "µm" and page.resolutionunit == tifffile.RESUNIT.CENTIMETER
        for axis, dots in zip("XY", page.resolution, strict=True):
            own = _unit(found.get(f"{axis.lower()}unit", unit))
            steps[axis] = ((1e4 if metric else 1) / dots, own)
    if "spacing" in found:
        steps["Z"] = (abs(float(found["spacing"])), _unit(found.get("zunit", unit)))
    if "finterval" in found:
        steps["T"] = (float(found["finterval"]), _unit(found.get("tunit", "s")))
    return units.usable(steps)


def _colours(luts: list[np.ndarray]) -> tuple[Colour, ...] | None:
    """If each LUT is a ramp from black to one colour: those colours."""
    ramps = (np.abs(lut - np.linspace(0, lut[:, -1], 256).T).max() <= 1 for lut in luts)
    return tuple(tuple(lut[:, -1].tolist()) for lut in luts) if all(ramps) else None


def described(image: Image, page: Any, metadata: dict[str, Any]) -> Image:
    found = {key: value for key, value in metadata.items() if key not in _COUNTED_BY_WRITER}
    luts = found.pop("LUTs", None)
    if page.colormap is not None and (luts is None or "C" not in image.axes):
        luts = page.colormap >> 8
    luts = [] if luts is None or np.size(luts) % 768 else [*np.reshape(luts, (-1, 3, 256))]
    if luts:
        found["LUTs"] = [lut.astype(np.uint8) for lut in luts]
    image, colours = _calibrated(image, found), _colours(luts)
    extras = {words: "imagej" for key, words in _NAMED.items() if key in found}
    if "ROI" in found or "Overlays" in found:
        extras[_NAMED["ROI"]] = "selections"
    if colours is None:
        extras["the LUTs"] = "imagej"
    return replace(
        image,
        spacing=_spacing(page, found),
        channel_colours=colours if colours and set(colours) != {(255, 255, 255)} else (),
        native={**image.native, "imagej": found},
        extras={**image.extras, **extras},
    )


def pixel_size(image: Image) -> tuple[float, float, str] | None:
    """Width, height and unit, in a range that the resolution's fractions hold precisely."""
    if "X" not in image.spacing or "Y" not in image.spacing:
        return None
    width, unit = image.spacing["X"]
    if not 1e-3 <= width <= 1e4:
        width, unit = units.handy((width, unit))
    return width, units.in_unit(image.spacing["Y"], unit) or image.spacing["Y"][0], unit


def _scale_fields(image: Image) -> dict[str, Any]:
    size = pixel_size(image)
    unit = size[2] if size else "pixel"
    found: dict[str, Any] = {"unit": unit} if size else {}
    if size and not units.in_unit(image.spacing["Y"], unit):
        found["yunit"] = image.spacing["Y"][1]
    for axis, key, unit_key, usual in (
        ("Z", "spacing", "zunit", unit),
        ("T", "finterval", "tunit", "s"),
    ):
        if step := image.spacing.get(axis):
            found[key] = units.in_unit(step, usual)
            if not found[key]:
                found[key], found[unit_key] = step
    return {key: {"µm": "micron", "in": "inch"}.get(value, value) for key, value in found.items()}


def options(image: Image) -> dict[str, Any]:
    """ImageJ's part of the keyword arguments of ``TiffWriter.write``."""
    found = dict(image.native["imagej"]) if "imagej" in image.native else _scale_fields(image)
    if image.pixels.dtype.kind == "f":
        found = {key: value for key, value in found.items() if key not in _FUNCTION}
    for axis in filter(image.start, "XY"):  # In pixels: where the coordinates are 0.
        key = f"{axis.lower()}origin"
        found[key] = float(found.get(key, 0)) - image.start(axis)
    for key in ("ROI", "Overlays") if any(image.origin) else ():
        found.pop(key, None)
    if description := image.native.get("tiff", {}).get("description"):
        found.setdefault("Info", description)  # ImageJ's own takes its place.
    for key, value in found.items():
        if isinstance(value, str) and key.islower():  # Keys with capitals are stored apart.
            found[key] = _escaped(value)
    # ImageJ takes the LUT of a single channel only from the colour map.
    single = "LUTs" in found and "C" not in image.axes
    colormap = found.pop("LUTs")[0].astype(np.uint16) << 8 if single else None
    return {"metadata": {**found, "axes": image.axes.replace("Q", "Z")}, "colormap": colormap}
