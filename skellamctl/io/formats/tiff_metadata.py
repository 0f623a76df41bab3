"""Carries scale, channels and display settings between an `Image` and each flavour of TIFF."""

import re
import uuid
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from skellamctl.io import units
from skellamctl.model.image import LOSSY, Image
from skellamctl.model.record import Record

_RECORD, _ORIENTATION, _OPAQUE = 65113, 274, 65114  # Tags; those from 65000 up are for private use.
_LOSSY_CODECS = (6, 7, 34892, 50001)
_OME_STEPS = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_COUNTED_BY_WRITER = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_DOTS_PER_INCH = {2: 1.0, 3: 2.54}  # By resolution unit.


def _from_ome(image: Image, xml: str, number: int) -> Image:
    root = ElementTree.fromstring(xml)
    element = root.findall("{*}Image")[number]
    pixels = element.findall("{*}Pixels")[0]
    spacing = {
        axis: (float(pixels.attrib[key]), pixels.get(f"{key}Unit", "s" if axis == "T" else "µm"))
        for axis, key in _OME_STEPS.items()
        if key in pixels.attrib
    }
    channels = [channel.attrib for channel in pixels.findall("{*}Channel")]
    planes = [plane.attrib for plane in pixels.findall("{*}Plane")]
    times = sorted(
        float(p["DeltaT"]) for p in planes if "DeltaT" in p and p["TheC"] == p["TheZ"] == "0"
    )
    if "T" not in spacing and len(times) > 1 and times[-1] > times[0]:
        spacing["T"] = (float(np.median(np.diff(times))), planes[0].get("DeltaTUnit", "s"))
    shared = [key for key in channels[0] if all(key in c for c in channels)] if channels else []
    kept = {
        key: [c[key] for c in channels] for key in shared if key not in ("ID", "SamplesPerPixel")
    }
    return replace(
        image,
        spacing=spacing,
        channel_names=tuple(c.get("Name", "") for c in channels)
        if any("Name" in c for c in channels)
        else (),
        name=element.get("Name", ""),
        native={"ome": kept, "uuid": root.get("UUID")},
    )


def _from_imagej(image: Image, page: Any, found: dict[str, Any]) -> Image:
    kept = {key: value for key, value in found.items() if key not in _COUNTED_BY_WRITER}
    if page.colormap is not None and "LUTs" not in kept:  # Only 8-bit pixels can have a colour map.
        kept["LUTs"] = [(page.colormap >> 8).astype(np.uint8)]
    unit, spacing = str(found.get("unit", "pixel")), {}
    if unit not in ("pixel", "pixels") and min(page.resolution) > 0:
        for axis, dots in zip("XY", page.resolution, strict=True):
            spacing[axis] = (1 / dots, units.canonical(str(found.get(f"{axis.lower()}unit", unit))))
    if "spacing" in found:
        spacing["Z"] = (float(found["spacing"]), units.canonical(str(found.get("zunit", unit))))
    if "finterval" in found:
        spacing["T"] = (float(found["finterval"]), units.canonical(str(found.get("tunit", "s"))))
    return replace(image, spacing=spacing, native={**image.native, "imagej": kept})


def _from_lsm(image: Image, found: dict[str, Any]) -> Image:
    steps = {axis: (found[f"VoxelSize{axis}"] * 1e6, "µm") for axis in "XYZ"}
    steps["T"] = (found["TimeIntervall"], "s")
    looks = found.get("ChannelColors") or {}
    colours = [
        int.from_bytes(bytes([*rgba[:3], 255]), "big", signed=True)
        for rgba in looks.get("Colors", ())
    ]
    return replace(
        image,
        spacing={axis: step for axis, step in steps.items() if axis in image.axes and step[0] > 0},
        channel_names=tuple(looks.get("ColorNames", ())),
        native={"ome": {"Color": colours} if colours else {}},
    )


def described(image: Image, file: tifffile.TiffFile, number: int, series: Any) -> Image:
    page = series.keyframe
    tags, dots = page.tags, _DOTS_PER_INCH.get(page.resolutionunit)
    record, resolution = tags.valueof(_RECORD), page.resolution
    ours = isinstance(record, str) and record.startswith('{"schema"')
    calibrated = "XResolution" in tags and min(resolution) > 0
    image = replace(
        image,
        record=Record.from_json(record) if ours else None,
        opaque=tags.valueof(_OPAQUE, image.opaque) if ours else image.opaque,
        cautions=(LOSSY,) * (page.compression in _LOSSY_CODECS),
        icc_profile=tags.valueof(34675),
        orientation=int(tags.valueof(_ORIENTATION, 0)) or None,
        dpi=(resolution[0] * dots, resolution[1] * dots) if dots and calibrated else None,
        native={
            "tiff": {
                "resolution": resolution if calibrated else None,
                "resolutionunit": page.resolutionunit if calibrated else None,
                "description": page.description if series.kind in ("uniform", "generic") else None,
            },
            "inverted": page.photometric == tifffile.PHOTOMETRIC.MINISWHITE,
        },
    )
    if series.kind == "ome":
        return _from_ome(image, file.ome_metadata, number)
    if series.kind == "lsm":
        return _from_lsm(image, file.lsm_metadata)
    if file.is_imagej and file.imagej_metadata:
        return _from_imagej(image, page, file.imagej_metadata)
    return image


def flavour(images: Sequence[Image], extension: str, big: bool) -> str:
    """ "imagej", "ome" or "plain": the source's own if it can be, else one that keeps the scale."""
    image = images[0]
    planar = all(re.fullmatch(".*YX.?", each.axes) for each in images)
    if planar and (extension.startswith(".ome") or "ome" in image.native):
        return "ome"
    simple = image.pixels.dtype.name in ("uint8", "uint16", "float32")
    fits = simple and len(images) == 1 and not big and re.fullmatch("T?[ZQ]?C?YX", image.axes)
    if fits and not image.channel_names and ("imagej" in image.native or image.spacing):
        return "imagej"
    return "ome" if planar and (image.spacing or image.channel_names) else "plain"


def _ome_fields(image: Image, axes: str) -> dict[str, Any]:
    spare = [letter for letter in "ZTC" if letter not in axes]
    named = "".join(spare.pop(0) if a not in "TZCYXSAPRHEL" and spare else a for a in axes)
    # The identifier comes from the content, so that reruns give the same bytes.
    held = isinstance(image.pixels, np.ndarray)
    content = (
        zlib.crc32(np.ascontiguousarray(image.pixels).data) if held else image.native.get("uuid")
    )
    identity = repr((image.name, image.pixels.shape, image.record, image.history, content))
    fields: dict[str, Any] = {"axes": named, "UUID": str(uuid.uuid5(uuid.NAMESPACE_OID, identity))}
    if image.name:
        fields["Name"] = image.name
    for axis, (step, unit) in image.spacing.items():
        if axis in _OME_STEPS and step > 0:
            fields[_OME_STEPS[axis]] = step
            fields[f"{_OME_STEPS[axis]}Unit"] = (
                unit if units.is_known(unit) or "ome" in image.native else "reference frame"
            )
    channel = dict(image.native.get("ome", {}))
    if image.channel_names:
        channel["Name"] = list(image.channel_names)
    count = image.pixels.shape[named.index("C")] if "C" in named else 1
    fields["Channel"] = {key: values for key, values in channel.items() if len(values) == count}
    return fields


def _imagej_fields(image: Image) -> dict[str, Any]:
    fields = dict(image.native.get("imagej", {}))
    if "imagej" not in image.native:
        unit = image.spacing.get("X", (1, "pixel"))[1]
        fields["unit"] = unit
        if "Z" in image.spacing:
            fields["spacing"] = units.in_unit(image.spacing["Z"], unit)
        if "T" in image.spacing:
            fields["finterval"] = units.in_unit(image.spacing["T"], "s")
    for key in ("unit", "yunit", "zunit"):  # The description must be ASCII.
        if key in fields and not str(fields[key]).isascii():
            fields[key] = {"µm": "micron"}.get(
                unit := units.canonical(fields[key]), units.spelled_out(unit)
            )
    return {**fields, "axes": image.axes.replace("Q", "Z")}


def _resolution(image: Image, flavour: str) -> dict[str, Any]:
    own = image.native.get("tiff", {})
    if own.get("resolution") and (flavour != "ome" or not image.spacing):
        return {"resolution": own["resolution"], "resolutionunit": own["resolutionunit"]}
    if "X" in image.spacing and "Y" in image.spacing:
        unit = image.spacing["X"][1] if flavour == "imagej" else "cm"
        dots = [1 / (units.in_unit(image.spacing[axis], unit) or 1) for axis in "XY"]
        if all(0 < value < 2**32 for value in dots) and (
            flavour == "imagej" or units.is_known(image.spacing["X"][1])
        ):
            return {
                "resolution": dots,
                "resolutionunit": "NONE" if flavour == "imagej" else "CENTIMETER",
            }
    return {"resolution": image.dpi, "resolutionunit": "INCH"} if image.dpi else {}


def options(image: Image, flavour: str) -> dict[str, Any]:
    """The keyword arguments of ``TiffWriter.write``."""
    # Channels that follow X can be stored only as samples.
    axes = re.sub("(?<=YX)[CE]$", "S", image.axes)
    sampled = re.search("(SYX|YXS)$", axes) is not None
    samples = image.pixels.shape[axes.index("S")] if sampled else 1
    colour = "S" in image.axes and samples - image.alpha == 3
    tags: list[tuple[Any, ...]] = []
    if image.record:
        tags.append((_RECORD, "s", 0, image.record.to_json(), True))
    if image.orientation:
        tags.append((_ORIENTATION, "H", 1, image.orientation, True))
    if image.alpha:
        tags.append((_OPAQUE, "d", 1, image.opaque, True))
    if flavour == "plain":
        metadata: dict[str, Any] = {"axes": axes}
        if description := image.native.get("tiff", {}).get("description"):
            metadata["description"] = description
    else:
        metadata = _ome_fields(image, axes) if flavour == "ome" else _imagej_fields(image)
    grey = "miniswhite" if image.native.get("inverted") else "minisblack"
    return {
        "photometric": "rgb" if colour else grey if len(axes) > 1 else None,  # A signal has none.
        "planarconfig": None if samples == 1 else "contig" if axes[-1] == "S" else "separate",
        "extrasamples": ("unassalpha",) if image.alpha and sampled else None,
        "iccprofile": image.icc_profile,
        "metadata": metadata,
        "extratags": tags,
        "software": "skellamctl",
        **_resolution(image, flavour),
    }
