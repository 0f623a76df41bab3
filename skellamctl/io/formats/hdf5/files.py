"""Opens HDF5 files, and follows their links."""

import importlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

RECORD = "skellamctl"  # Of the array.
AXES = "skellamctl_axes"  # Of the array, where they are not what the file's own names say.
WRITTEN = "skellamctl_dataset"  # Of the root: the array that skellamctl wrote last.
GAP_MARKS = ("_FillValue", "missing_value")


def opened(path: Path) -> Any:
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # Registers the filters of detectors such as Eiger.
    return h5py.File(path, "r")


def texts(node: Any, name: str) -> list[str]:
    """An attribute's strings, of whichever of HDF5's kinds they are."""
    values = np.ravel(node.attrs.get(name, ())).tolist()
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def text(node: Any, name: str) -> str:
    return next(iter(texts(node, name)), "")


def links(file: Any) -> dict[str, Any]:
    """Every name in the file itself. Soft and external links are listed, and not followed."""
    found: dict[str, Any] = {}
    file.visititems_links(lambda name, link: found.update({f"/{name}": link}))
    return found


def sources(dataset: Any) -> list[Path]:
    """The other files that hold a virtual array's pixels, where HDF5 would look for them."""
    folder = Path(dataset.file.filename).parent
    names = {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else ()
    paths = [folder / name for name in sorted(names) if name != "." and "%b" not in name]
    return [path if path.exists() else folder / path.name for path in paths]


def members(path: Path) -> tuple[Path, ...]:
    """The files that this one draws on."""
    found: list[Path] = []
    with opened(path) as file:
        for name, link in links(file).items():
            if isinstance(link, h5py.ExternalLink):
                found.append(path.parent / link.filename)
            elif isinstance(link, h5py.HardLink) and isinstance(file[name], h5py.Dataset):
                found += sources(file[name])
    return tuple(other for other in dict.fromkeys(found) if other != path)
