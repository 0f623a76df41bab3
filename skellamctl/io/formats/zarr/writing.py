"""Writes an image as its source was stored, or else as a new OME-Zarr image or plain array."""

import copy
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from skellamctl.io import coordinates, packing, pyramid
from skellamctl.io.formats.zarr import arrays, labelled, ome, sets
from skellamctl.io.formats.zarr.source import LAYOUT, RECORD, Level, Shape, Source, ome_part
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Pending, whole

_LARGEST_CHUNK, _LARGEST_SHARD = 2**23, 2**26  # Pixels. Each is written in one piece.
_NESTED = {"name": "v2", "separator": "/"}  # OME-Zarr's names for chunks.


def _model(image: Image) -> Source | None:
    """The source, if the image has its shape or is a crop of it, so that its description holds."""
    source, shape = image.native.get("zarr"), image.pixels.shape
    if source is None or len(shape) != len(source.order):
        return None
    stored, full = tuple(shape[a] for a in source.order), source.levels[0]
    if image.origin:
        level = Level(full.path, stored, tuple(map(min, full.chunks, stored)), None)
        return replace(source, levels=(level,))
    return source if stored == full.shape else None


def _becomes_ome(image: Image, extension: str) -> bool:
    """Where the name says so, or to keep a scale that came from another format."""
    described = bool(image.spacing or image.channel_names) and _model(image) is None
    return (extension == ".ome.zarr" or described) and ome.named_axes(image.axes) is not None


def kept(images: Sequence[Image], extension: str) -> set[str]:
    image, channels = images[0], {"zarr", "channel_names", "channel_colours"}
    source, places = _model(image), {*image.axes, *map(coordinates.key, image.axes)}
    if source and source.is_ome:
        return {*channels, *places, *["ome-zarr"] * (not image.origin)}
    if _becomes_ome(image, extension if len(images) == 1 else ".ome.zarr"):
        axes = ome.lines(image, ome.named_axes(image.axes) or "")
        return {*channels, *axes, *map(coordinates.key, axes)}
    return {"zarr", *(places if source else ())}  # `_plain` knows if those stay beside it.


def _new_level(path: str, image: Image, order: Shape) -> Level:
    shape = tuple(image.pixels.shape[axis] for axis in order)
    sides = [{"Y": 512, "X": 512, "S": 4}.get(image.axes[axis], 1) for axis in order]
    if len(shape) == 1:
        sides = [512 * 512]
    return Level(path, shape, tuple(map(min, sides, shape)), None)


def _storage(level: Level, image: Image) -> dict[str, Any]:
    chunks, shards = level.chunks, level.shards
    if math.prod(chunks) > _LARGEST_CHUNK:
        chunks, shards = arrays.halved(chunks, (1,) * len(chunks), _LARGEST_CHUNK // 8), None
    shards = shards and arrays.halved(shards, chunks, _LARGEST_SHARD)
    return {"shape": level.shape, "dtype": image.pixels.dtype, "chunks": chunks, "shards": shards}


def _fill(array: Any, image: Image, order: Shape) -> None:
    sink = arrays.Written(array, order)
    if isinstance(image.pixels, Pending):
        image.pixels.store(sink)
    else:
        sink[whole(image.pixels.shape)] = image.pixels


def _like_source(store: Path, image: Image, source: Source, attributes: dict[str, Any]) -> None:
    """An OME-Zarr image, with the source's pyramid, labels and tables."""
    del ome_part(attributes)["multiscales"][1:]
    scales, paths = ome_part(attributes)["multiscales"][0], [level.path for level in source.levels]
    scales["datasets"] = [level for level in scales["datasets"] if level["path"] in paths]
    if image.origin:
        ome.move(scales, [image.origin[axis] for axis in source.order])
    if len(paths) > 1 and scales.keys() & {"type", "metadata"}:  # They say how levels were made.
        scales.pop("metadata", None)
        scales["type"] = "mean"
    options: dict[str, Any] = {"chunk_key_encoding": _NESTED}
    if source.version == 3:
        options = {"dimension_names": [axis["name"] for axis in scales["axes"]]}
    group = zarr.create_group(str(store), zarr_format=source.version, attributes=attributes)
    levels = [group.create_array(n.path, **_storage(n, image), **options) for n in source.levels]
    _fill(levels[0], image, source.order)
    for larger, smaller in itertools.pairwise(levels):
        pyramid.reduce(larger, smaller, smaller.shards or smaller.chunks, image.blank)
    for member in () if image.origin else source.members:
        sets.copy_files(source.path / member, store / member)


def _new_ome(store: Path, image: Image, named: str, attributes: dict[str, Any]) -> None:
    order = ome.order_of(named)
    attributes["multiscales"] = ome.multiscales(image, named)
    if image.axes != "".join(named[axis] for axis in order):
        attributes[LAYOUT] = {"schema": 1, "axes": image.axes, "opaque": image.opaque}
    group = zarr.create_group(str(store), zarr_format=2, attributes=attributes)
    source = _model(image)
    same = source is not None and source.order == order
    level = source.levels[0] if source and same else _new_level("", image, order)
    storage = _storage(level, image) | {"shards": None}
    array = group.create_array("0", **storage, chunk_key_encoding=_NESTED)
    _fill(array, image, order)
    if channels := ome.omero(image, named, array):
        group.attrs["omero"] = channels


def _plain(store: Path, image: Image, attributes: dict[str, Any]) -> list[str]:
    """As xarray would write it, since it may go into one of xarray's groups."""
    source, order, group = (
        _model(image),
        tuple(range(len(image.axes))),
        labelled.group_around(store),
    )
    version = source.version if source else 2
    options = _storage(source.levels[0] if source else _new_level("", image, order), image)
    own = (source and source.dimension_names) or [None] * len(order)
    names = [
        name or axis.lower() + str(place) * (image.axes.count(axis) > 1)
        for place, (name, axis) in enumerate(zip(own, image.axes, strict=True))
    ]
    if group is not None:
        version, names = (
            group.metadata.zarr_format,
            labelled.names_within(group, names, options["shape"]),
        )
    if axis_names.letters(names, options["shape"]) != image.axes:
        attributes[LAYOUT] = {"schema": 1, "axes": image.axes, "opaque": image.opaque}
    if version == 2:  # Its fill value marks missing pixels, and by default is 0.
        attributes[labelled.DIMENSIONS] = names
        mark = math.nan if image.pixels.dtype.kind == "f" else image.blank
        options |= {"fill_value": mark, "shards": None, "config": {"write_empty_chunks": True}}
    else:
        attributes |= {} if image.blank is None else {packing.FILL: image.blank}
        options["dimension_names"] = names
    array = zarr.create_array(str(store), zarr_format=version, attributes=attributes, **options)
    _fill(array, image, order)
    beside = source and source.path.resolve().parent == store.parent and not image.origin
    lost = source and not beside and (image.spacing or image.coordinates)
    return ["the output lacks the coordinates of the input's group; keep that too"] if lost else []


def _write_image(store: Path, image: Image, extension: str) -> list[str]:
    attributes = copy.deepcopy(image.native["zarr"].attributes) if "zarr" in image.native else {}
    if image.record is not None:
        attributes[RECORD] = json.loads(image.record.to_json())
    if (source := _model(image)) and source.is_ome:
        _like_source(store, image, source, attributes)
        return []
    for stale in (
        "ome",
        "multiscales",
        "omero",
        LAYOUT,
        labelled.DIMENSIONS,
        packing.ERRORS,
        *packing.KEYS,
    ):
        attributes.pop(stale, None)
    named = ome.named_axes(image.axes)
    if named and _becomes_ome(image, extension):
        _new_ome(store, image, named, attributes)
        return []
    if extension == ".ome.zarr":
        raise SkellamError(f"OME-Zarr cannot hold axes {image.axes}; write .zarr instead")
    return _plain(store, image, attributes)


def write(path: Path, images: Sequence[Image], extension: str) -> list[str]:
    if len(images) == 1 and "zarr_member" not in images[0].native:
        return _write_image(path.resolve(), images[0], extension)
    for folder, image in zip(sets.prepare(path.resolve(), images), images, strict=True):
        _write_image(folder, image, ".ome.zarr")
    return []
