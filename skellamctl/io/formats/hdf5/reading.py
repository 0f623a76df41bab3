"""From an HDF5 array to an image, with the axes that NeXus or dimension scales give it."""

import json
import posixpath
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skellamctl.data import axis_names
from skellamctl.data.errors import SkellamError
from skellamctl.data.image import Image, Pixels, Shape, Window, load, mapped
from skellamctl.data.record import Record
from skellamctl.io import units
from skellamctl.io.formats.hdf5 import choosing, files
from skellamctl.io.request import Request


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
    return axis_names.letters([label for label, _ in _coordinates(file, name)])


def _spacing(file: Any, name: str, axes: str) -> dict[str, units.Step]:
    sizes = np.ravel(file[name].attrs.get("element_size_um", ()))  # Fiji's.
    steps = {axis: (float(size), "µm") for axis, size in zip("XYZ", sizes[::-1], strict=False)}
    for axis, (_, places) in zip(axes, _coordinates(file, name), strict=True):
        if isinstance(places, h5py.Dataset) and places.ndim == 1 and places.dtype.kind in "uif":
            gaps, unit = np.diff(places[()].astype(float)), files.text(places, "units")
            if unit and len(gaps) and np.allclose(gaps, gaps.mean(), rtol=1e-3, atol=0):
                steps[axis] = float(f"{abs(gaps.mean()):.7g}"), units.canonical(unit)
    return units.usable(
        {axis: step for axis, step in steps.items() if axis in axes.replace("Q", "")}
    )


def _without(marks: list[float], dtype: np.dtype, stored: np.ndarray) -> np.ndarray:
    return np.where(np.isin(stored, marks), np.nan, stored).astype(dtype)


def _check_readable(dataset: Any) -> None:
    for source in files.sources(dataset):  # HDF5 gives the fill value for a file that is absent.
        if not source.is_file():
            raise SkellamError(f"its pixels are in {source}, which is missing; copy that too")
        files.opened(source).close()
    if dataset.external:
        raise SkellamError("its pixels are in raw files beside it; gather them with h5repack")
    if not dataset.is_virtual and not dataset.id.get_storage_size():
        raise SkellamError(f"its array {dataset.name} was never written; copy or export it again")


def read(path: Path, request: Request) -> list[Image]:
    with files.opened(path) as file:
        name = choosing.choose(file, request.dataset, request.ancillary)
        dataset = file[name]
        _check_readable(dataset)
        dtype = dataset.dtype.newbyteorder("=")
        pixels: Pixels = _Stored(path, name, dataset.shape, dtype, dataset.chunks)
        if not request.prefers_windows(dataset.shape, dtype):
            pixels = load(pixels)
        marks = [mark for key in files.GAP_MARKS for mark in np.ravel(dataset.attrs.get(key, ()))]
        if marks:
            floats = np.result_type(dtype, np.float32)
            pixels = mapped(pixels, partial(_without, marks, floats), floats)
        axes = files.text(dataset, files.AXES) or own_axes(file, name)
        record = files.text(dataset, files.RECORD)
        more = len(files.links(file)) > name.count("/") or {*dataset.attrs} or {*file.attrs}
        ours = files.text(file, "creator") == "skellamctl"
        image = Image(
            pixels,
            axes,
            Record.from_json(record) if record else None,
            spacing=_spacing(file, name, axes),
            name=name,
            native={"hdf5": (path, name)},
            extras={"the rest of the HDF5 file": "hdf5"} if more and not ours else {},
        )
    return [image]
