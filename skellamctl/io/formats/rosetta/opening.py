"""From a file to RosettaSciIO's signals: dictionaries of data, axes and metadata."""

import importlib
import itertools
import struct
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.io.families import UNKNOWN
from skellamctl.io.raw import TRUNCATED
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError

Signal = dict[str, Any]

_BCF_HEADER, _BCF_SIZES = 0x118, 0x124
_OPTIONS: dict[str, dict[str, Any]] = {
    ".bcf": {"index": "all"},
    ".app5": {"show_progressbar": False},
    **{key: {"SI_dtype": np.uint16} for key in (".pts", ".asw")},
}
_STREAMS = (".bcf", ".pts", ".asw")  # Of photons, whose cubes are far larger than their files.


def _check_bcf(path: Path) -> None:
    """Its library would read on in a cut file, and its compiled decoder past the end."""
    with path.open("rb") as file:
        file.seek(_BCF_SIZES)
        chunk, count = struct.unpack("<4xI28xI", file.read(40))
    if path.stat().st_size < _BCF_HEADER + chunk * count:
        raise SkellamError(TRUNCATED)


def _stored_pixels(path: Path) -> int:
    import h5py

    if not h5py.is_hdf5(path):
        return path.stat().st_size // 4
    sizes: list[int] = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, node: sizes.append(getattr(node, "size", 0) or 0))
    return sum(sizes)


def signals(path: Path, request: Request) -> list[Signal]:
    """By the first reader for its extension that can read it: makers share some."""
    from rsciio import IO_PLUGINS

    extension = path.suffix.lower()
    readers = [
        p["api"] for p in IO_PLUGINS if extension[1:] in map(str.lower, p["file_extensions"])
    ]
    if not readers:
        raise SkellamError(UNKNOWN)
    if extension == ".bcf":
        _check_bcf(path)
    stored, options = (_stored_pixels(path),), _OPTIONS.get(extension, {})
    # Lazily only where need be, as the file then stays open. Some readers fail at it.
    ways = [True, False] if extension in _STREAMS or not request.fits_whole(stored, 4) else [False]
    error: Exception = SkellamError("it holds no image; export one as TIFF")
    for lazy, reader in itertools.product(ways, readers):
        if not lazy:
            request.check_fits_whole(stored, 4)
        try:
            if found := importlib.import_module(reader).file_reader(
                str(path), lazy=lazy, **options
            ):
                return found
        except Exception as failure:
            error = failure
    raise error
