"""Writes a copy of the source with one array replaced, or else a new NeXus file."""

import posixpath
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skellamctl.data.errors import SkellamError
from skellamctl.data.image import Image, Pending
from skellamctl.io.formats.hdf5 import files
from skellamctl.io.formats.hdf5.reading import own_axes

_NEW = "/entry/data/data"
_NAMES = {"T": "time", "C": "channel", "S": "rgb", "E": "spectrum", "X": "x", "Y": "y", "Z": "z"}
# They describe the stored values that are being replaced, or are made again.
_STALE = ("DIMENSION_LIST", "REFERENCE_LIST", files.RECORD, files.AXES)
_LINKS_MOVED = "it links to other files, which the output will not find from its own folder"


def _create(file: Any, name: str, image: Image) -> Any:
    """In one piece, as the order of chunks in a file would depend on the threads."""
    dataset = file.create_dataset(name, image.pixels.shape, image.pixels.dtype, track_times=False)
    if isinstance(image.pixels, Pending):
        image.pixels.store(dataset)
    else:
        dataset[...] = image.pixels
    return dataset


def _names_of(source: Path, name: str) -> list[str]:
    """Every name that holds the array itself; soft links follow by themselves."""
    with files.opened(source) as file:
        holder = file[posixpath.dirname(name)].file
        if holder != file:  # Replacing it there would change an input.
            raise SkellamError(f"{name} belongs to {holder.filename}; denoise that file instead")
        found = files.links(file).items()
        return [
            n
            for n, link in found
            if not isinstance(link, h5py.SoftLink) and file.get(n) == file[name]
        ]


def _replace(path: Path, image: Image, source: Path, name: str) -> None:
    first, *others = _names_of(source, name) or [name]
    shutil.copyfile(source, path)
    with files.opened(source) as original, h5py.File(path, "r+") as file:
        old = original[name]
        within = old.file == original
        scales = [[scale.name for scale in axis.values() if within] for axis in old.dims]
        for number, names in enumerate(scales):
            for scale in names:
                file[first].dims[number].detach_scale(file[scale])
        for each in (first, *others):
            del file[each]
        new = _create(file, first, image)
        for each in others:
            file[each] = new
        for key in (key for key in old.attrs if key not in _STALE):
            if key not in files.GAP_MARKS:
                new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
            elif new.dtype.kind == "f":
                new.attrs[key] = new.dtype.type(np.nan)
        for number, names in enumerate(scales):
            for scale in names:
                new.dims[number].attach_scale(file[scale])
        _sign(file, name, image)


def _new(path: Path, image: Image) -> None:
    with h5py.File(path, "w") as file:
        dataset = _create(file, _NEW, image)
        group, names = dataset.parent, [_NAMES.get(axis, ".") for axis in image.axes]
        file.attrs.update(default="entry", creator="skellamctl")
        group.parent.attrs.update(NX_class="NXentry", default="data")
        group.attrs.update(NX_class="NXdata", signal="data", axes=names)
        for number, (axis, name) in enumerate(zip(image.axes, names, strict=True)):
            if name != ".":
                step, unit = image.spacing.get(axis, (1, ""))
                places = step * np.arange(dataset.shape[number])
                group.create_dataset(name, data=places, track_times=False)
                group[name].attrs.update({"units": unit.replace("µ", "u")} if unit else {})
                group.attrs[f"{name}_indices"] = number
        _sign(file, _NEW, image)


def _sign(file: Any, name: str, image: Image) -> None:
    file.attrs[files.WRITTEN] = name
    if image.record is not None:
        file[name].attrs[files.RECORD] = image.record.to_json()
    if image.axes != own_axes(file, name):
        file[name].attrs[files.AXES] = image.axes


def kept(images: Sequence[Image], extension: str) -> set[str]:
    return {"hdf5", *_NAMES}


def write(path: Path, images: Sequence[Image], extension: str) -> list[str]:
    image = images[0]
    if "hdf5" not in image.native:
        _new(path, image)
        return []
    source, name = image.native["hdf5"]
    _replace(path, image, source, name)
    moved = not path.parent.samefile(source.parent)
    return [_LINKS_MOVED] if moved and not all(map(Path.exists, files.members(path))) else []
