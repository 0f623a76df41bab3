"""Replaces arrays in a copy of a file, and keeps true all that pointed at them or out of it."""

import os
import posixpath
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skellamctl.io.formats.hdf5 import files
from skellamctl.model.errors import SkellamError

_SCALES = ("DIMENSION_LIST", "REFERENCE_LIST")  # HDF5 keeps these itself.


def replace(
    original: Any, file: Any, name: str, create: Callable[[str], Any], stale: Collection[str] = ()
) -> Any:
    """A new array under all of the old one's names, with its scales and other attributes."""
    holder, old = original[posixpath.dirname(name)].file, original[name]
    if holder != original:  # Replacing it there would change an input.
        raise SkellamError(f"{name} belongs to {holder.filename}; denoise that file instead")
    first, *others = files.names_of(original, name, soft=False)
    scales = [[scale.name for scale in axis.values() if old.file == original] for axis in old.dims]
    for number, names in enumerate(scales):
        for scale in names:
            file[first].dims[number].detach_scale(file[scale])
    for each in (first, *others):
        del file[each]
    new = create(first)
    for each in others:
        file[each] = new
    for key in (key for key in old.attrs if key not in (*_SCALES, *stale)):
        new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    for number, names in enumerate(scales):
        for scale in names:
            new.dims[number].attach_scale(file[scale])
    return new


def _holds_references(dtype: np.dtype) -> bool:
    return bool(h5py.check_ref_dtype(dtype)) or any(
        _holds_references(dtype[field].base) for field in dtype.names or ()
    )


def _redirected(original: Any, file: Any, replaced: Collection[str], values: Any) -> Any:
    """A reference is an address in the file, which a new array does not share."""
    if values.dtype.names:
        for field in (f for f in values.dtype.names if _holds_references(values.dtype[f].base)):
            _redirected(original, file, replaced, values[field])
        return values
    targets = {original[name]: name for name in replaced}
    for place, reference in np.ndenumerate(values):
        try:
            name = targets.get(original[reference])
        except (KeyError, ValueError):  # It led nowhere in the source too.
            continue
        if name and isinstance(reference, h5py.RegionReference):
            region = h5py.h5r.get_region(reference, original.id)
            values[place] = h5py.h5r.create(file[name].id, b".", h5py.h5r.DATASET_REGION, region)
        elif name:
            values[place] = file[name].ref
    return values


def redirect_references(original: Any, file: Any, replaced: Collection[str]) -> None:
    own = (n for n, link in files.links(original).items() if isinstance(link, h5py.HardLink))
    redirected = partial(_redirected, original, file, replaced)
    for name in ("/", *own):
        node = original[name]
        for key in (key for key in node.attrs if key not in _SCALES):
            kind = node.attrs.get_id(key)
            if kind.shape is not None and _holds_references(kind.dtype):
                values = redirected(np.array(node.attrs[key], kind.dtype))
                file[name].attrs.create(key, values, dtype=kind.dtype)
        if isinstance(node, h5py.Dataset) and node.size and _holds_references(node.dtype):
            file[name][...] = redirected(np.array(node[()], node.dtype))


def _moved(name: str, source: Path, output: Path) -> str:
    """A name that was relative to the source's folder, as one relative to the output's."""
    if name == "." or os.path.isabs(name):
        return name
    target = os.path.normpath(source.parent.resolve() / name)
    try:
        return Path(os.path.relpath(target, output.parent.resolve())).as_posix()
    except ValueError:  # On another drive.
        return target


def _virtual_copy(old: Any, file: Any, moved: Callable[[str], str], name: str) -> Any:
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_fill_value(np.array([old.fillvalue]))
    plan.set_obj_track_times(False)
    for part in old.virtual_sources():
        where = os.fsencode(moved(part.file_name))
        space = part.src_space
        if space.get_select_type() == h5py.h5s.SEL_ALL:  # The file does not store its size.
            space = h5py.h5s.create_simple((part.vspace.get_select_npoints(),))
        plan.set_virtual(part.vspace, where, part.dset_name.encode(), space)
    kind, space = old.id.get_type(), old.id.get_space()
    return h5py.Dataset(h5py.h5d.create(file.id, name.encode(), kind, space, dcpl=plan))


def relink(original: Any, file: Any) -> list[str]:
    """Point links and virtual arrays at their files from the copy's folder. Gives those arrays."""
    source, output, renewed = Path(original.filename), Path(file.filename), []
    if source.parent.samefile(output.parent):
        return []
    moved = partial(_moved, source=source, output=output)
    for name, link in files.links(file).items():
        if isinstance(link, h5py.ExternalLink):
            del file[name]
            file[name] = h5py.ExternalLink(moved(link.filename), link.path)
        elif isinstance(link, h5py.HardLink) and getattr(file[name], "is_virtual", False):
            replace(original, file, name, partial(_virtual_copy, original[name], file, moved))
            renewed.append(name)
    return renewed
