"""Zarr arrays and OME-Zarr images, versions 2 and 3."""

import copy
import json
import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from skellamctl.io import units
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Pending, Window, default_axes, load
from skellamctl.model.record import Record

KEY = "skellamctl"
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_LARGEST_CHUNK = 2**23  # Pixels.
_writing = threading.Lock()


def _letters(names: Sequence[str] | None, ndim: int) -> str:
    letters = "".join(
        n.upper() if n and n.upper() in "TZCYXSQ" else "C" if n == "channel" else "Q"
        for n in names or ()
    )
    return letters if len(letters) == ndim and "X" in letters else default_axes(ndim)


def _ome_image(group: Any) -> tuple[Any, dict[str, Any]]:
    """The full-size array, and the `Image` fields that the metadata gives."""
    attributes = dict(group.attrs)
    ome = attributes.get("ome", attributes)
    if "multiscales" not in ome:
        inner = ", ".join(sorted(group.keys())[:5]) or "nothing"
        raise SkellamError(
            f"it is a Zarr group of {inner}, not one image; give the path of one inside it"
        )
    scales = ome["multiscales"][0]
    level = scales["datasets"][0]
    array = group[level["path"]]
    described = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    axes = _letters(
        ["c" if a.get("type") == "channel" else a["name"] for a in described], array.ndim
    )
    steps = np.ones(array.ndim)
    for change in (
        *level.get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ):
        steps *= change.get("scale", 1)
    return array, {
        "axes": axes,
        "spacing": {
            letter: (float(step), units.canonical(axis["unit"]))
            for letter, step, axis in zip(axes, steps, described, strict=False)
            if "unit" in axis
        },
        "channel_names": tuple(
            c.get("label", "") for c in ome.get("omero", {}).get("channels", ())
        ),
        "cautions": ("only the pyramid's full-size level is kept",) * (len(scales["datasets"]) > 1),
    }


def read(path: Path, request: Request) -> list[Image]:
    node = zarr.open(str(path.resolve()), mode="r")
    if isinstance(node, zarr.Group):
        array, fields = _ome_image(node)
    else:
        names = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS"
        )
        array, fields = node, {"axes": _letters(names, node.ndim)}
    attributes = dict(node.attrs)
    record = attributes.pop(KEY, None)
    source = {
        "attributes": attributes,
        "version": array.metadata.zarr_format,
        "chunks": array.chunks,
    }
    image = Image(
        array if request.prefers_windows(array.shape, array.dtype) else load(array),
        record=None if record is None else Record.from_json(json.dumps(record)),
        native={"zarr": source},
        **fields,
    )
    return [image]


class _Chunks:
    """A sink. Writes that share a chunk would overwrite each other, so those take turns."""

    def __init__(self, array: Any) -> None:
        self._array, self.chunks = array, array.chunks

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        sides = zip(window, self.chunks, self._array.shape, strict=True)
        if all(p.start % c == 0 and (p.stop % c == 0 or p.stop == n) for p, c, n in sides):
            self._array[window] = values
        else:
            with _writing:
                self._array[window] = values


def _new_ome(image: Image) -> dict[str, Any]:
    spare = [letter for letter in "ZTC" if letter not in image.axes]
    letters = [
        a if a in _KINDS else "C" if a == "S" else spare.pop(0) if spare else a for a in image.axes
    ]
    axes = [{"name": a.lower(), "type": _KINDS.get(a, "other")} for a in letters]
    for axis, letter in zip(axes, image.axes, strict=True):
        if letter in image.spacing:
            axis["unit"] = units.spelled_out(image.spacing[letter][1])
    scale = {"type": "scale", "scale": [image.spacing.get(a, (1.0,))[0] for a in image.axes]}
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    ome: dict[str, Any] = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": datasets}]}
    if image.channel_names:
        ome["omero"] = {
            "channels": [{"label": name, "color": "FFFFFF"} for name in image.channel_names]
        }
    return ome


def _chunk_shape(image: Image, own: tuple[int, ...] | None) -> tuple[int, ...]:
    if own and math.prod(own) <= _LARGEST_CHUNK:
        return own
    sides = ({"Y": 512, "X": 512, "S": 4}.get(axis, 1) for axis in image.axes)
    return tuple(map(min, sides, image.pixels.shape))


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    image, pixels = images[0], images[0].pixels
    source = image.native.get("zarr", {})
    attributes, version = copy.deepcopy(source.get("attributes", {})), source.get("version", 2)
    if "multiscales" not in attributes.get("ome", attributes) and (
        extension == ".ome.zarr" or image.spacing
    ):
        attributes, version = {**attributes, **_new_ome(image)}, 2
    if image.record is not None:
        attributes[KEY] = json.loads(image.record.to_json())
    options = {
        "shape": pixels.shape,
        "dtype": pixels.dtype,
        "chunks": _chunk_shape(image, source.get("chunks")),
    }
    names = list(image.axes.lower())
    if version == 3 and len(set(names)) == len(names):
        options["dimension_names"] = names
    store, ome = str(path.resolve()), attributes.get("ome", attributes)
    if "multiscales" in ome:
        del ome["multiscales"][1:], ome["multiscales"][0]["datasets"][1:]
        if version == 2:
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        group = zarr.create_group(store, zarr_format=version, attributes=attributes)
        array = group.create_array(ome["multiscales"][0]["datasets"][0]["path"], **options)
    else:
        if version == 2:
            attributes.setdefault("_ARRAY_DIMENSIONS", names)
        array = zarr.create_array(store, zarr_format=version, attributes=attributes, **options)
    if isinstance(pixels, Pending):
        pixels.store(_Chunks(array))
    else:
        array[...] = pixels
