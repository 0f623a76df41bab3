"""A plain array as xarray stores it: named dimensions, and coordinates in the group around it."""

import base64
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from skellamctl.io import packing
from skellamctl.io.coordinates import Places

DIMENSIONS = "_ARRAY_DIMENSIONS"  # In version 2. Version 3 has a field for them.


def dimensions(array: Any) -> tuple[str | None, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(DIMENSIONS)
    return tuple(names) if names and len(names) == array.ndim else None


def packing_of(array: Any) -> dict[str, Any]:
    found = {key: array.attrs[key] for key in packing.KEYS if key in array.attrs}
    if isinstance(mark := found.get(packing.FILL), str):  # A float, in version 3.
        with suppress(ValueError, struct.error):
            (found[packing.FILL],) = struct.unpack("<d", base64.b64decode(mark))
    # In version 2 it is the array's own fill value. But 0 is every other writer's default.
    if DIMENSIONS in array.attrs and array.fill_value:
        found.setdefault(packing.FILL, array.fill_value)
    return found


def group_around(path: Path) -> Any:
    folder = path.resolve().parent
    if any((folder / name).is_file() for name in (".zgroup", "zarr.json")):
        with suppress(ValueError, OSError):  # It is no group.
            return zarr.open_group(str(folder), mode="r", use_consolidated=False)
    return None


def places(path: Path, array: Any, axes: str) -> dict[str, Places]:
    found, group = {}, group_around(path)
    for axis, name, count in zip(axes, dimensions(array) or (), array.shape, strict=False):
        own = group.get(name) if group is not None and name else None
        if isinstance(own, zarr.Array) and own.shape == (count,) and own.dtype.kind in "uif":
            values = packing.unpacked(np.asarray(own[:]), packing_of(own))
            found[axis] = np.asarray(values), str(own.attrs.get("units", ""))
    return found


def names_within(group: Any, names: list[str], shape: tuple[int, ...]) -> list[str]:
    """xarray opens no group in which one dimension has two sizes."""
    taken: set[tuple[str | None, int]] = set()
    for name in (
        entry.name
        for entry in group.store.root.iterdir()
        if entry.is_dir() and entry.name[0] != "."
    ):
        if isinstance(other := group.get(name), zarr.Array):
            taken.update(zip(dimensions(other) or (), other.shape, strict=False))
    return [
        f"{name}_{size}" if any(n == name and s != size for n, s in taken) else name
        for name, size in zip(names, shape, strict=True)
    ]
