"""Chooses the flavour of TIFF that keeps the most, and writes it."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import tifffile

from skellamctl.io import coordinates, units
from skellamctl.io.formats.tiff import exif, imagej, ome, tags
from skellamctl.io.raw import RawArray
from skellamctl.model.image import Image, Pending

Flavour = Literal["imagej", "ome", "plain"]
_BIG = 2**32 - 2**26
_DESCRIPTION = 270
_STRUCTURED = re.compile(rb'ImageJ=|SCIFIO=|shape=|{.*"shape":|.*OME>\s*$', re.DOTALL)


def _is_big(images: Sequence[Image]) -> bool:
    return sum(math.prod(i.pixels.shape) * i.pixels.dtype.itemsize for i in images) > _BIG


def _flavour(images: Sequence[Image], extension: str) -> Flavour:
    """The source's own if it can be, else one that keeps the scale."""
    image, own = images[0], images[0].native
    planar = all(re.fullmatch(".*YX.?", each.axes) for each in images)
    if planar and (extension.startswith(".ome") or "ome" in own or "microscope" in own):
        return "ome"
    simple = image.pixels.dtype.name in ("uint8", "uint16", "int16", "float32")
    fits = simple and len(images) == 1 and not _is_big(images)
    channels = image.channel_names or image.channel_colours
    suits = "imagej" in own or (image.spacing and not channels)
    if fits and suits and re.fullmatch("T?[ZQ]?C?YX", image.axes):
        return "imagej"
    return "ome" if planar and (image.spacing or channels or image.places("E")) else "plain"


def _exif(images: Sequence[Image]) -> bytes | None:
    content = images[0].exif
    return content if content and not _is_big(images) and exif.can_write(content) else None


def kept(images: Sequence[Image], extension: str) -> set[str]:
    image, flavour = images[0], _flavour(images, extension)
    keys = {"tiff", "icc_profile", "orientation", "dpi", "description", "comment", "xmp"}
    if _exif(images):
        keys.add("exif")
    if flavour == "ome":
        steps = (axis for axis, (_, unit) in image.spacing.items() if ome.holds_step(axis, unit))
        keys |= {*steps, coordinates.key("E")}
        if not re.search("E.*YX", image.axes):  # After X, a spectrum is stored as plain samples.
            keys -= {"E", coordinates.key("E")}
        return {*keys, "ome", "channel_names", "channel_colours"}
    if flavour == "imagej":
        curve = ["curve"] * (image.pixels.dtype.kind != "f")
        selections = ["selections"] * (not any(image.origin))
        return {*keys, *"XYZT", *curve, *selections, "imagej", "channel_colours"}
    return {*keys, "shaped"}


def _resolution(image: Image, flavour: Flavour) -> dict[str, Any]:
    own, size = image.native.get("tiff", {}), imagej.pixel_size(image)
    unchanged = size is None or (flavour == "imagej" and "imagej" in image.native)
    if own.get("resolution") and unchanged:
        return {"resolution": own["resolution"], "resolutionunit": own["resolutionunit"]}
    if size and flavour == "imagej":
        return {"resolution": (1 / size[0], 1 / size[1]), "resolutionunit": "NONE"}
    if size:
        steps = [units.in_unit(image.spacing[axis], "cm") for axis in "XY"]
        if all(2**-32 < step < 2**32 for step in steps):
            return {"resolution": [1 / step for step in steps], "resolutionunit": "CENTIMETER"}
    return {"resolution": image.dpi, "resolutionunit": "INCH"} if image.dpi else {}


def _options(image: Image, flavour: Flavour, camera: bytes | None) -> dict[str, Any]:
    """The keyword arguments of ``TiffWriter.write``."""
    # Channels that follow X can be stored only as samples.
    axes = re.sub("(?<=YX)[CEK]$", "S", image.axes)
    sampled = re.search("(SYX|YXS)$", axes) is not None
    samples = image.pixels.shape[axes.index("S")] if sampled else 1
    own, extra = image.native.get("tiff", {}), tags.for_output(image)
    description = own.get("description", "").encode()
    description = description or image.native.get("picture", {}).get("comment", b"")
    if camera:
        texts, taken = exif.texts(camera), {tag[0] for tag in extra}
        description = b"\n".join(filter(None, (texts.pop(_DESCRIPTION, b"").strip(), description)))
        extra += [(code, "s", 0, text, True) for code, text in texts.items() if code not in taken]
        extra += exif.stand_ins(camera)
    if flavour == "plain":
        if _STRUCTURED.match(description):  # Quoted, or readers would take it for the layout.
            description = b'"' + description + b'"'
        options = {
            "metadata": {**own.get("keys", {}), "axes": axes},
            "description": description or None,
        }
    elif flavour == "ome":
        options = {"metadata": ome.fields(image, axes, description.decode(errors="replace"))}
    else:
        options = imagej.options(image)
    grey = None if len(axes) == 1 else "miniswhite" if own.get("inverted") else "minisblack"
    return {
        "photometric": "rgb" if "S" in image.axes and samples - image.alpha == 3 else grey,
        "planarconfig": None if samples == 1 else "contig" if axes[-1] == "S" else "separate",
        "extrasamples": ("unassalpha",) if image.alpha and sampled else None,
        "iccprofile": image.icc_profile,
        "extratags": extra,
        "software": "skellamctl",
        **_resolution(image, flavour),
        **options,
    }


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    flavour, camera, later = _flavour(images, extension), _exif(images), []
    with tifffile.TiffWriter(
        path,
        bigtiff=_is_big(images),
        byteorder="<",
        imagej=flavour == "imagej",
        ome=flavour == "ome",
    ) as file:
        for image in images:
            pixels, options = (
                image.pixels,
                _options(image, flavour, camera if image is images[0] else None),
            )
            if isinstance(pixels, Pending):
                offset, _ = file.write(
                    shape=pixels.shape, dtype=pixels.dtype, returnoffset=True, **options
                )
                stored = pixels.dtype.newbyteorder("<")
                later.append((RawArray(path, offset, pixels.shape, stored), pixels))
            else:
                file.write(pixels, **options)
    if flavour == "ome" and ome.needs_completing(images):
        tifffile.tiffcomment(path, ome.completed(tifffile.tiffcomment(path), images))
    if camera:
        exif.append(path, camera)
    for raw, pixels in later:
        raw.fill(pixels)
