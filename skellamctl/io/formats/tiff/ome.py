"""OME-XML: scale and channels into an `Image`, and the source's other elements into an output."""

import copy
import itertools
import math
import re
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from skellamctl.io import coordinates, units
from skellamctl.io.coordinates import Line
from skellamctl.model.image import Colour, Image

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_SPECTRA = {"lambda": "E", "lifetime": "H"}  # With the letters that tifffile gives them.
_AFTER_PIXELS = ("ROIRef", "MicrobeamManipulationRef", "AnnotationRef")
# The elements that older schemas spell as the current one does.
_UNCHANGED = ("AcquisitionDate", "Description", "StageLabel", "Channel", "Plane")
_AFTER_IMAGES = ("StructuredAnnotations", "ROI")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Source:
    root: Element
    image: Element

    @property
    def is_current(self) -> bool:
        return self.root.tag == f"{{{_SCHEMA}}}OME"


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _interval(planes: list[Element]) -> units.Step:
    first = [p for p in planes if "DeltaT" in p.attrib and p.get("TheC") == p.get("TheZ") == "0"]
    steps = [(float(p.attrib["DeltaT"]), p.get("DeltaTUnit", "s")) for p in first]
    if len(steps) < 2:
        return 0.0, "s"
    unit = steps[0][1]
    return float(np.median(np.diff(sorted(units.in_unit(s, unit) for s in steps)))), unit


def _durations(planes: list[Element]) -> tuple[float, ...]:
    first = (p for p in planes if p.get("TheC") == p.get("TheZ") == "0")
    ordered = sorted(first, key=lambda plane: int(plane.get("TheT", 0)))
    stated = ((float(p.get("ExposureTime") or 0), p.get("ExposureTimeUnit", "s")) for p in ordered)
    return units.durations(units.in_unit(each, "s") for each in stated)


def _colour(number: str) -> Colour:
    red, green, blue, _ = (int(number) % 2**32).to_bytes(4)
    return red, green, blue


def _spectral_splits(root: Element, image: Element) -> Iterator[Element]:
    """OME's way to give an image an axis of wavelengths or arrival times."""
    own = {reference.get("ID") for reference in image.findall("{*}AnnotationRef")}
    for annotation in root.iterfind("{*}StructuredAnnotations/{*}XMLAnnotation"):
        if annotation.get("ID") in own:
            splits = annotation.iterfind("{*}Value/{*}Modulo/*")
            yield from (split for split in splits if split.get("Type") in _SPECTRA)


def _with_spectrum(image: Image, source: Source) -> Image:
    for split in _spectral_splits(source.root, source.image):
        axis, unit = _SPECTRA[split.attrib["Type"]], split.get("Unit", "")
        if axis not in image.axes or (axis != "E" and "E" in image.axes):
            continue
        with suppress(ValueError):  # Labels may be words.
            line = Line(float(split.get("Start", 0)), float(split.get("Step", 1)), unit)
            count = image.pixels.shape[image.axes.index(axis)]
            values = [float(label.text or "") for label in split] or line.places(count)[0]
            if unit or not np.array_equal(values, np.arange(count)):
                spectral = replace(image, axes=image.axes.replace(axis, "E"))
                return coordinates.placed(spectral, {"E": (np.array(values), unit)})
    return image


def described(image: Image, source: Source) -> Image:
    pixels = source.image.findall("{*}Pixels")[0]
    steps = {"T": _interval(pixels.findall("{*}Plane"))} | units.usable(
        {
            axis: (
                float(pixels.get(key) or 0),
                pixels.get(f"{key}Unit", "s" if axis == "T" else "µm"),
            )
            for axis, key in _STEPS.items()
        }
    )
    channels = pixels.findall("{*}Channel")
    names, colours = ([c.get(key, "") for c in channels] for key in ("Name", "Color"))
    extras = {}
    if pixels.find("{*}Plane") is not None:
        extras["the planes' times and positions"] = "ome"
    if any(set(c.attrib) - {"ID", "SamplesPerPixel", "Name", "Color"} for c in channels):
        extras["the channels' settings"] = "ome"
    if any(_name(element) != "Image" for element in source.root):
        extras["OME's instrument data and annotations"] = "ome" if source.is_current else ""
    image = replace(
        image,
        spacing={
            a: (step, units.canonical(unit)) for a, (step, unit) in units.usable(steps).items()
        },
        durations=_durations(pixels.findall("{*}Plane")),
        channel_names=tuple(names) if any(names) else (),
        channel_colours=tuple(_colour(c or "-1") for c in colours) if any(colours) else (),
        name=source.image.get("Name", ""),
        native={**image.native, "ome": source},
        extras={**image.extras, **extras},
    )
    return _with_spectrum(image, source)


def holds_step(axis: str, unit: str) -> bool:
    if axis == "T":
        return units.is_time(unit)
    return axis == "E" or (
        axis in _STEPS and (units.is_length(unit) or unit in ("pixel", "reference frame"))
    )


def _named_axes(axes: str) -> str:
    """OME has no unnamed axes, so those take the names that are free."""
    spare = [letter for letter in "ZTC" if letter not in axes]
    return "".join(spare.pop(0) if a not in "TZCYXSAPRHEL" and spare else a for a in axes)


def fields(image: Image, axes: str, description: str) -> dict[str, Any]:
    """The metadata from which tifffile writes an image's element."""
    named, source = _named_axes(axes), image.native.get("ome")
    # The identifier comes from the content, so that reruns give the same bytes.
    if isinstance(image.pixels, np.ndarray):
        content: object = zlib.crc32(np.ascontiguousarray(image.pixels).data)
    else:
        content = source and source.root.get("UUID")
    identity = repr((image.name, image.pixels.shape, image.record, image.history, content))
    found: dict[str, Any] = {"axes": named, "UUID": str(uuid.uuid5(uuid.NAMESPACE_OID, identity))}
    for key, text in (("Name", image.name), ("Description", description)):
        if text:
            found[key] = _NOT_IN_XML.sub(" ", text)
    for axis, (step, unit) in units.usable(dict(image.spacing)).items():
        if axis in _STEPS and holds_step(axis, unit):
            found[_STEPS[axis]], found[f"{_STEPS[axis]}Unit"] = step, unit
    channel: dict[str, list[Any]] = {
        "Name": [_NOT_IN_XML.sub(" ", name) for name in image.channel_names],
        "Color": [int.from_bytes([*rgb, 255], signed=True) for rgb in image.channel_colours],
    }
    count = image.pixels.shape[named.index("C")] if "C" in named else 1
    found["Channel"] = {key: values for key, values in channel.items() if len(values) == count}
    return found


def _carried(parent: Element, source: Source) -> list[Element]:
    """Copies of an element's children, as the current schema has them."""
    if source.is_current:
        return copy.deepcopy(list(parent))
    copies = []
    for old in (child for child in parent if _name(child) in _UNCHANGED):
        copies.append(Element(f"{{{_SCHEMA}}}{_name(old)}", old.attrib))
        copies[-1].text = old.text
    return copies


def _move(element: Element, part: Image) -> None:
    """A crop's planes lie further on than its source's."""
    for plane, axis in itertools.product(element.iterfind(".//{*}Plane"), "XY"):
        key, (step, unit) = f"Position{axis}", part.spacing.get(axis, (0, ""))
        if part.start(axis) and key in plane.attrib:
            moved = units.in_unit((part.start(axis) * step, unit), plane.get(f"{key}Unit", unit))
            plane.set(key, repr(float(plane.attrib[key]) + moved))
    for drawn in element.findall("{*}ROIRef") if any(part.origin) else ():
        element.remove(drawn)


def _restore_image(image: Element, source: Source) -> None:
    pixels, old = image.findall("{*}Pixels")[0], source.image.findall("{*}Pixels")[0]
    sizes = [(int(pixels.attrib[f"Size{a}"]), int(old.attrib[f"Size{a}"])) for a in "CZT"]
    same = all(now == before for now, before in sizes)
    inner, channels = _carried(old, source), pixels.findall("{*}Channel")
    theirs = [element for element in inner if _name(element) == "Channel"]
    if sizes[0][0] == sizes[0][1] and len(theirs) == len(channels):
        for channel, their in zip(channels, theirs, strict=True):
            ours = {key: text for key, text in channel.attrib.items() if text}
            ours["ID"] = their.get("ID", ours["ID"])
            channel.attrib, channel[:] = their.attrib | ours, list(their)
    for plane in (element for element in inner if _name(element) == "Plane"):
        # Of an unfinished acquisition, fewer planes are written than were planned.
        inside = (int(plane.get(f"The{a}", 0)) < n for a, (n, _) in zip("CZT", sizes, strict=True))
        if all(inside) and all(now <= before for now, before in sizes):
            plane[:] = [child for child in plane if _name(child) != "HashSHA1"]
            pixels.append(plane)
    outer = [element for element in _carried(source.image, source) if _name(element) != "Pixels"]
    after = [element for element in outer if _name(element) in _AFTER_PIXELS]
    # An annotation may say how an axis is split, which holds only while the sizes do.
    if not (same and source.is_current):
        after = [e for e in after if _name(e) != "AnnotationRef"] + image.findall(
            "{*}AnnotationRef"
        )
    image[:] = [
        *(element for element in outer if _name(element) not in _AFTER_PIXELS),
        pixels,
        *after,
    ]
    if source.is_current:  # Plates and data sets refer to it.
        image.set("ID", source.image.get("ID", image.attrib["ID"]))


def _restore_root(root: Element, source: Source) -> None:
    images, ours = root.findall("{*}Image"), root.findall("{*}StructuredAnnotations/*")
    theirs = [element for element in _carried(source.root, source) if _name(element) != "Image"]
    after = [element for element in theirs if _name(element) in _AFTER_IMAGES]
    used = {reference.get("ID") for reference in root.iterfind("{*}Image/{*}AnnotationRef")}
    if ours := [annotation for annotation in ours if annotation.get("ID") in used]:
        if not after or _name(after[0]) != "StructuredAnnotations":
            after.insert(0, Element(f"{{{_SCHEMA}}}StructuredAnnotations"))
        after[0].extend(ours)
    root[:] = [
        *(element for element in theirs if _name(element) not in _AFTER_IMAGES),
        *images,
        *after,
    ]
    present = {image.get("ID") for image in images}
    for parent in root.iter():  # Images of a set's missing files are left out.
        parent[:] = [e for e in parent if _name(e) != "ImageRef" or e.get("ID") in present]


def _state_spectrum(split: Element, image: Image) -> None:
    """tifffile only numbers the channels."""
    if (found := image.places("E")) is None:
        return
    (values, unit), line = found, coordinates.line_of(image, "E")
    split.attrib = {"Type": "lifetime" if units.is_time(unit) else "lambda"}
    split.attrib |= {"Unit": _NOT_IN_XML.sub(" ", unit)} if unit else {}
    end = float(f"{values[-1]:.12g}")
    # Readers count the channels from these three, which rounding can put out by one.
    if (
        line
        and line.step > 0
        and math.ceil((end + line.step - line.origin) / line.step) == len(values)
    ):
        split.attrib |= {"Start": repr(line.origin), "Step": repr(line.step), "End": repr(end)}
        return
    for value in values:
        ElementTree.SubElement(split, f"{{{_SCHEMA}}}Label").text = f"{value:.12g}"


def needs_completing(images: Sequence[Image]) -> bool:
    return all("ome" in image.native for image in images) or any(i.places("E") for i in images)


def completed(xml: str, images: Sequence[Image]) -> bytes:
    """The XML that tifffile wrote, with what it has no field for."""
    root, from_ome = ElementTree.fromstring(xml), all("ome" in image.native for image in images)
    for element in root.iterfind(".//*[@ID]"):  # Ours must not take the name of one of theirs.
        if element.attrib["ID"].startswith("Annotation:"):
            element.attrib["ID"] += ":" + root.attrib["UUID"][-12:]
    for element, image in zip(root.findall("{*}Image"), images, strict=True):
        for split in _spectral_splits(root, element):
            _state_spectrum(split, image)
        if from_ome:
            _restore_image(element, image.native["ome"])
            _move(element, image)
    if from_ome:
        _restore_root(root, images[0].native["ome"])
    for element in root.iter():  # Readers look for a plain <OME>, not one with a prefix.
        element.tag = element.tag.removeprefix(f"{{{_SCHEMA}}}")
    root.set("xmlns", _SCHEMA)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)
