"""Writes a copy of the source with its images replaced, or else a new NeXus file."""

import itertools
import posixpath
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skellamctl.io import coordinates, packing, pyramid
from skellamctl.io.formats.hdf5 import files, replacing, viewer
from skellamctl.io.formats.hdf5.reading import own_axes
from skellamctl.model.axis_names import NAMES
from skellamctl.model.image import Image, Pending, whole

_ERROR_POINTERS = ("uncertainties", "uncertainty")  # Attributes that name an array's errors.
# They describe the stored values that are being replaced, or are made again.
_STALE = (files.RECORD, files.AXES, *packing.KEYS, packing.ERRORS, *_ERROR_POINTERS)


def _creator(file: Any, shape: tuple[int, ...], image: Image) -> Any:
    """In one piece, as the order of chunks in a file would depend on the threads."""
    return partial(file.create_dataset, shape=shape, dtype=image.pixels.dtype, track_times=False)


def _fill(arrays: Sequence[Any], image: Image) -> None:
    sink = files.EndToEnd(arrays)
    if isinstance(image.pixels, Pending):
        image.pixels.store(sink)
    else:
        sink[whole(sink.shape)] = image.pixels


def _sign(file: Any, name: str, image: Image) -> None:
    dataset = file[name]
    if image.blank is not None:
        dataset.attrs[packing.FILL] = dataset.dtype.type(image.blank)
    if image.record is not None:
        dataset.attrs[files.RECORD] = image.record.to_json()
    if image.axes != own_axes(file, name):
        dataset.attrs[files.AXES] = image.axes


def _disown_errors(original: Any, file: Any, name: str) -> None:
    """The input's errors stay, under names that NeXus does not take for the result's."""
    for parent, own in map(posixpath.split, files.names_of(original, name)):
        group, signal = file[parent], files.text(file[parent], "signal") in ("", own)
        stated = [text for key in _ERROR_POINTERS for text in files.texts(original[name], key)]
        stated += files.texts(group, f"{own}_uncertainty")
        group.attrs.pop(f"{own}_uncertainty", None)
        for errors in dict.fromkeys(
            [*stated, f"{own}_errors", f"{own}_error", *["errors"] * signal]
        ):
            if "/" not in errors and getattr(group.get(errors), "shape", 0) == original[name].shape:
                names = ("input_" * n + errors for n in itertools.count(1))
                group.move(errors, next(new for new in names if new not in group))


def _replace(original: Any, file: Any, image: Image) -> list[str]:
    """Gives the names of the arrays that it replaced."""
    parts = image.native["hdf5"].parts
    levels = viewer.smaller_levels(original, parts[0])
    new = [
        replacing.replace(original, file, name, _creator(file, original[name].shape, image), _STALE)
        for name in (*parts, *levels)
    ]
    _fill(new[: len(parts)], image)
    for larger, smaller in itertools.pairwise(new if levels else ()):
        pyramid.reduce(larger, smaller, smaller.shape, image.blank)
    for name in parts:
        _sign(file, name, image)
    return [*parts, *levels]


def _over_source(path: Path, images: Sequence[Image]) -> None:
    source = images[0].native["hdf5"].path
    written = [name for image in images for name in image.native["hdf5"].parts]
    shutil.copyfile(source, path)
    with files.opened(source) as original, h5py.File(path, "r+") as file:
        replaced = [name for image in images for name in _replace(original, file, image)]
        replaced += replacing.relink(original, file)
        replacing.redirect_references(original, file, replaced)
        for name in written:
            _disown_errors(original, file, name)
        for name in written if written == viewer.views(original) else ():
            viewer.setup_of(file, name).attrs[viewer.TYPE] = file[name].dtype.name
        file.attrs[files.WRITTEN] = written if written[1:] else written[0]


def _add_entry(file: Any, entry: str, image: Image) -> str:
    name, names = f"/{entry}/data/data", [NAMES.get(axis, ".") for axis in image.axes]
    dataset = _creator(file, image.pixels.shape, image)(name)
    _fill([dataset], image)
    group = dataset.parent
    group.parent.attrs.update(NX_class="NXentry", default="data")
    group.attrs.update(NX_class="NXdata", signal="data", axes=names)
    for number, (axis, label) in enumerate(zip(image.axes, names, strict=True)):
        if label != ".":
            places, unit = image.places(axis) or (np.arange(dataset.shape[number]), "")
            group.create_dataset(label, data=places, track_times=False)
            group[label].attrs.update({"units": unit.replace("µ", "u")} if unit else {})
            group.attrs[f"{label}_indices"] = number
    _sign(file, name, image)
    return name


def kept(images: Sequence[Image], extension: str) -> set[str]:
    axes = images[0].axes if "hdf5" in images[0].native else NAMES
    return {"hdf5", *axes, *map(coordinates.key, axes)}


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    if "hdf5" in images[0].native:
        _over_source(path, images)
        return
    with h5py.File(path, "w") as file:
        names = [_add_entry(file, f"entry{n + 1 if n else ''}", i) for n, i in enumerate(images)]
        file.attrs.update(default="entry", creator="skellamctl")
        file.attrs[files.WRITTEN] = names if names[1:] else names[0]
