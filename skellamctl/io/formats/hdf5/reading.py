"""From an HDF5 array to an image, with the axes that NeXus or dimension scales give it."""

import json
import posixpath
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skellamctl.io import coordinates, packing, units
from skellamctl.io.formats.hdf5 import choosing, files, masks, viewer
from skellamctl.io.request import Request
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Pixels, Shape, Window, load
from skellamctl.model.record import Record


@dataclass(frozen=True)
class _Stored:
    """It holds no open file, so that it can go to another process."""

    path: Path
    name: str
    shape: Shape
    dtype: np.dtype
    chunks: Shape | None

    def __getitem__(self, window: Window) -> np.ndarray:
        with files.opened(self.path) as file:
            return file[self.name][window].astype(self.dtype, copy=False)


def _coordinates(file: Any, name: str) -> list[tuple[str, Any]]:
    """For each axis, its name and the array of its places, if it has them."""
    dataset, group = file[name], file[posixpath.dirname(name)]
    own = files.text(group, "signal") == posixpath.basename(name)
    stated = files.texts(group if own else dataset, "axes")
    names = [part.strip() for each in stated for part in re.split("[:,]", each)]
    if len(names) == 1 and len(names[0]) == dataset.ndim and names[0] not in group:
        names = list(names[0])  # Plain letters, as in "zyx".
    if "axistags" in dataset.attrs:  # ilastik's.
        names = [axis["key"] for axis in json.loads(files.text(dataset, "axistags"))["axes"]]
    if len(names) == dataset.ndim:
        return [(each, group.get(each) if each else None) for each in names]
    found = [(axis.label, axis[0] if len(axis) else None) for axis in dataset.dims]
    return [(label or posixpath.basename(getattr(at, "name", "")), at) for label, at in found]


def own_axes(file: Any, name: str) -> str:
    if viewer.setup_of(file, name) is not None and file[name].ndim == 3:
        return "ZYX"
    return axis_names.letters([label for label, _ in _coordinates(file, name)], file[name].shape)


def _placed(image: Image, file: Any, name: str) -> Image:
    sizes = np.ravel(file[name].attrs.get("element_size_um", ()))  # Fiji's.
    steps = {a: (float(size), "µm") for a, size in zip("XYZ", sizes[::-1], strict=False)}
    found = {}
    for axis, count, (_, places) in zip(
        image.axes, image.pixels.shape, _coordinates(file, name), strict=True
    ):
        numeric = isinstance(places, h5py.Dataset) and places.dtype.kind in "uif"
        if numeric and places.shape in ((count,), (count + 1,)):
            values = places[()].astype(float)
            centres = values if len(values) == count else (values[1:] + values[:-1]) / 2  # Of bins.
            found[axis] = centres, files.text(places, "units")
    spacing = units.usable({axis: step for axis, step in steps.items() if axis in image.axes})
    return coordinates.placed(replace(image, spacing=spacing), found)


def _check_readable(dataset: Any) -> None:
    for source in files.sources(dataset):  # HDF5 gives the fill value for a file that is absent.
        if not source.is_file():
            raise SkellamError(f"its pixels are in {source}, which is missing; copy that too")
        files.opened(source).close()
    if dataset.external:
        raise SkellamError("its pixels are in raw files beside it; gather them with h5repack")
    if not dataset.is_virtual and not dataset.id.get_storage_size():
        raise SkellamError(f"its array {dataset.name} was never written; copy or export it again")


def _pixels(file: Any, source: files.Source, request: Request) -> Pixels:
    arrays = []
    for name in source.parts:
        _check_readable(dataset := file[name])
        dtype = dataset.dtype.newbyteorder("=")
        arrays.append(_Stored(source.path, name, dataset.shape, dtype, dataset.chunks))
    pixels: Pixels = files.EndToEnd(arrays) if arrays[1:] else arrays[0]
    if not request.prefers_windows(pixels.shape, pixels.dtype):
        pixels = load(pixels)
    attributes = {key: dataset.attrs[key] for key in packing.KEYS if key in dataset.attrs}
    if viewer.is_unsigned(file, name):
        attributes["_Unsigned"] = "true"
    return packing.unpacked(pixels, attributes)


def _image(file: Any, source: files.Source, request: Request) -> Image:
    name, pixels = source.parts[0], _pixels(file, source, request)
    dataset = file[name]
    record = files.text(dataset, files.RECORD)
    more = len(files.links(file)) > name.count("/") or {*dataset.attrs} or {*file.attrs}
    ours = files.text(file, "creator") == "skellamctl"
    image = Image(
        pixels,
        files.text(dataset, files.AXES) or own_axes(file, name),
        Record.from_json(record) if record else None,
        name=name,
        flagged=None if request.ancillary else masks.flagged(file, name, pixels.shape),
        native={"hdf5": source},
        extras={"the rest of the HDF5 file": "hdf5"} if more and not ours else {},
    )
    return _placed(image, file, name)


def read(path: Path, request: Request) -> list[Image]:
    with files.opened(path) as file:
        chosen, notes = choosing.choose(file, request.dataset, request.ancillary)
        shared = replace(request, memory=request.memory // len(chosen))
        images = (_image(file, files.Source(path, parts), shared) for parts in chosen)
        return [replace(image, warnings=notes) for image in images]
