"""Opens HDF5 files, and follows their links."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skellamctl.model.image import Window

RECORD = "skellamctl"  # Of the array.
AXES = "skellamctl_axes"  # Of the array, where they are not what the file's own names say.
WRITTEN = "skellamctl_dataset"  # Of the root: the arrays that skellamctl wrote last.


@dataclass(frozen=True)
class Source:
    path: Path
    parts: tuple[str, ...]  # The arrays that hold the image, end to end along its first axis.


@dataclass(frozen=True)
class EndToEnd:
    """Arrays that are read and written as one."""

    arrays: Sequence[Any]

    def _pieces(self, window: Window) -> Iterator[tuple[Any, Window, slice]]:
        """Each array that the window meets, with that part of the array and of the window."""
        start, wanted = 0, window[0]
        for array in self.arrays:
            low, high = max(wanted.start, start), min(wanted.stop, start + array.shape[0])
            if low < high:
                own = (slice(low - start, high - start), *window[1:])
                yield array, own, slice(low - wanted.start, high - wanted.start)
            start += array.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(array.shape[0] for array in self.arrays), *self.arrays[0].shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(array.dtype for array in self.arrays))

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return self.arrays[0].chunks

    def __getitem__(self, window: Window) -> np.ndarray:
        return np.concatenate([array[own] for array, own, _ in self._pieces(window)])

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        for array, own, part in self._pieces(window):
            array[own] = values[part]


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


def names_of(file: Any, name: str, soft: bool = True) -> list[str]:
    """Every name of an array within the file; without `soft`, only those that hold it."""
    found = (n for n, link in links(file).items() if soft or not isinstance(link, h5py.SoftLink))
    return [n for n in found if file.get(n) == file[name]] or [name]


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
