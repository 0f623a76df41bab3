"""From a store to an image."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from skellamctl.io import coordinates, packing
from skellamctl.io.formats.zarr import arrays, labelled, ome, sets
from skellamctl.io.formats.zarr.source import LAYOUT, RECORD, Level, Source, ome_part
from skellamctl.io.request import Request
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, load
from skellamctl.model.record import Record, parse_versioned

_UNDERSTOOD = ("multiscales", "omero", "ome", labelled.DIMENSIONS, LAYOUT, *packing.KEYS)


def _levels(group: Any, attributes: dict[str, Any]) -> list[Level]:
    if "multiscales" not in ome_part(attributes):
        inner = ", ".join(sorted(group.keys())[:5]) or "nothing"
        raise SkellamError(
            f"it is a Zarr group of {inner}, not one image; give the path of one inside it"
        )
    first, *rest = (level["path"] for level in ome_part(attributes)["multiscales"][0]["datasets"])
    return [Level.of(path, group[path]) for path in (first, *(p for p in rest if p in group))]


def _extras(source: Source) -> dict[str, str]:
    extras = {}
    if set(source.attributes) - set(_UNDERSTOOD):
        extras["the Zarr attributes"] = "zarr"
    if not source.is_ome:
        return extras
    if len(source.levels) > 1:
        extras["the pyramid's smaller levels"] = "ome-zarr"
    for member in source.members:
        extras["the labels" if member == "labels" else f"the member {member}"] = "ome-zarr"
    return extras


def _with_own_axes(image: Image, layout: object) -> tuple[Image, tuple[int, ...]]:
    """An image that skellamctl reordered for OME-Zarr is read as it was, to match its source."""
    found = parse_versioned(json.dumps(layout), 1)
    named = ome.named_axes(found["axes"])
    if named is None or sorted(named) != sorted(image.axes):
        return image, tuple(range(len(image.axes)))
    colours = () if "S" in found["axes"] else image.channel_colours
    own = dict(zip(named, found["axes"], strict=True))
    image = replace(
        image,
        axes=found["axes"],
        opaque=found.get("opaque"),
        channel_colours=colours,
        spacing={own[axis]: step for axis, step in image.spacing.items()},
        coordinates={own[axis]: places for axis, places in image.coordinates.items()},
    )
    return image, ome.order_of(named)


def _image(path: Path, node: Any, request: Request) -> Image:
    attributes = dict(node.attrs)
    record, names = attributes.pop(RECORD, None), None
    if isinstance(node, zarr.Group):
        levels = _levels(node, attributes)
        array = node[levels[0].path]
        image = Image(array, **ome.fields(ome_part(attributes), array.shape))
    else:
        array, levels = node, [Level.of("", node)]
        names = labelled.dimensions(array)
        axes = axis_names.letters(names or [""] * array.ndim, array.shape)
        if LAYOUT in attributes:
            axes = parse_versioned(json.dumps(attributes.pop(LAYOUT)), 1)["axes"]
        image = Image(array, axes, **coordinates.fields(labelled.places(path, array, axes)))
    order = tuple(range(array.ndim))
    if LAYOUT in attributes:
        image, order = _with_own_axes(image, attributes[LAYOUT])
    windowed, pixels = (
        request.prefers_windows(array.shape, array.dtype),
        arrays.Stored(array, order),
    )
    arrays.check_chunks(array, path / levels[0].path)
    source = Source(path, array.metadata.zarr_format, attributes, tuple(levels), order, names)
    return replace(
        image,
        pixels=packing.unpacked(pixels if windowed else load(pixels), labelled.packing_of(array)),
        record=None if record is None else Record.from_json(json.dumps(record)),
        native={"zarr": source},
        extras=_extras(source),
    )


def read(path: Path, request: Request) -> list[Image]:
    node = zarr.open(str(path.resolve()), mode="r")
    ome.check_version(ome_part(dict(node.attrs)) if isinstance(node, zarr.Group) else {})
    single = not isinstance(node, zarr.Group) or "multiscales" in ome_part(dict(node.attrs))
    members, notes = ([], ()) if single else sets.members(path)
    if not members:
        return [_image(path, node, request)]
    shared, images = replace(request, memory=request.memory // len(members)), []
    for member in members:
        folder = path / member.place
        image = _image(folder, zarr.open(str(folder.resolve()), mode="r"), shared)
        images.append(
            replace(
                image,
                name=f"{member.place} {image.name}".strip(),
                warnings=notes,
                native={**image.native, "zarr_member": member},
                extras={**image.extras, "the store's layout of wells or series": "zarr"},
            )
        )
    return images
