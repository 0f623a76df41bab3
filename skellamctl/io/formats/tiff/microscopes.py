"""The scale that microscopes keep in tags of their own."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from skellamctl.io import coordinates, units
from skellamctl.io.units import Step
from skellamctl.model.image import Image

_ZEISS_SCREEN = 1024  # Pixels across.
_GATAN_UNITS, _GATAN_STEPS = 65003, 65009  # Tags for X; those for Y and a third axis follow.


def _fei(page: Any) -> dict[str, Step]:
    scan = (page.tags.valueof("FEI_HELIOS") or page.tags.valueof("FEI_SFEG"))["Scan"]
    sizes = {"X": scan["PixelWidth"], "Y": scan.get("PixelHeight", scan["PixelWidth"])}
    return {axis: units.handy((float(size), "m")) for axis, size in sizes.items()}


def _zeiss(page: Any) -> dict[str, Step]:
    """Its "Pixel Size" is the screen's; the scale bar and "Image Pixel Size" go by the image's."""
    found = page.tags.valueof("CZ_SEM", {})
    if "ap_image_pixel_size" not in found and len(found.get("", ())) > 3 and found[""][3]:
        size = units.handy((found[""][3] * _ZEISS_SCREEN / page.imagewidth, "m"))
    else:
        _, step, unit = found.get("ap_image_pixel_size") or found["ap_pixel_size"]
        size = (float(step), units.canonical(unit))
    return {"X": size, "Y": size}


def _olympus(page: Any) -> dict[str, Step]:
    found = page.tags.valueof("OlympusSIS")
    return {axis: units.handy((found[f"pixelsize{axis.lower()}"], "m")) for axis in "XY"}


def _digital_micrograph(page: Any) -> dict[str, Step]:
    steps = {}
    for number, axis in enumerate("XYZ"):
        unit, step = (page.tags.valueof(code + number) for code in (_GATAN_UNITS, _GATAN_STEPS))
        if unit and isinstance(unit, str) and isinstance(step, float):
            unit = units.canonical(unit)
            if axis != "Z" or units.is_length(unit) or units.is_time(unit):
                steps["T" if axis == "Z" and units.is_time(unit) else axis] = (step, unit)
    return steps


def _micro_manager(page: Any) -> dict[str, Step]:
    summary = page.parent.micromanager_metadata["Summary"]
    found = summary | page.tags.valueof("MicroManagerMetadata", {})
    size = (float(found.get("PixelSizeUm") or found.get("PixelSize_um") or 0), "µm")
    depth, interval = abs(float(summary.get("z-step_um", 0))), float(summary.get("Interval_ms", 0))
    return {"X": size, "Y": size, "Z": (depth, "µm"), "T": (interval, "ms")}


def spacing(page: Any) -> dict[str, Step]:
    for maker in (_fei, _zeiss, _olympus, _micro_manager, _digital_micrograph):
        # Another maker's tags are absent, and one's own may lack the scale.
        with suppress(AttributeError, KeyError, TypeError, ValueError):
            if steps := units.usable(maker(page)):
                return steps
    return {}


def from_lsm(image: Image, found: dict[str, Any]) -> Image:
    steps = {axis: (found[f"VoxelSize{axis}"] * 1e6, "µm") for axis in "XYZ"}
    steps["T"] = (found["TimeIntervall"], "s")
    looks = found.get("ChannelColors") or {}
    bands = np.reshape(found.get("ChannelWavelength", ()), (-1, 2))  # From and to, in metres.
    image = replace(
        image,
        spacing={axis: step for axis, step in units.usable(steps).items() if axis in image.axes},
        channel_names=tuple(looks.get("ColorNames", ())),
        channel_colours=tuple(tuple(rgba[:3]) for rgba in looks.get("Colors", ())),
        native={**image.native, "microscope": True},
        extras={"the microscope's settings": ""},
    )
    centres = (1e9 * bands.mean(1)).round(3) if bands.any() else None
    return coordinates.as_spectrum(image, centres, stated=bool(found.get("SpectralScan")))


class _Position:
    """One entry along an axis of pixels that load by windows."""

    def __init__(self, pixels: Any, axis: int, index: int) -> None:
        self._pixels, self._axis, self._index = pixels, axis, index
        self.shape = (*pixels.shape[:axis], *pixels.shape[axis + 1 :])
        self.dtype = pixels.dtype

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        entry = slice(self._index, self._index + 1)
        full = (*window[: self._axis], entry, *window[self._axis :])
        return np.asarray(self._pixels[full]).squeeze(self._axis)


def positions(image: Image, file: tifffile.TiffFile) -> Iterator[Image]:
    """Each stage position of a Micro-Manager stack that has no OME-XML, as an image of its own."""
    names = file.micromanager_metadata["Summary"].get("ChNames", ())
    image = replace(image, channel_names=tuple(names), native={**image.native, "microscope": True})
    axis = image.axes.find("R")
    if axis < 0:
        yield image
        return
    for index in range(image.pixels.shape[axis]):
        held = isinstance(image.pixels, np.ndarray)
        pixels = image.pixels.take(index, axis) if held else _Position(image.pixels, axis, index)
        yield replace(image, pixels=pixels, axes=image.axes.replace("R", ""), name=f"Pos{index}")
