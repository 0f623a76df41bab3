"""NumPy's own format. Pickled objects are never loaded."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from skellamctl.io.raw import RawArray
from skellamctl.io.request import Request
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, load


def read(path: Path, request: Request) -> list[Image]:
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
        offset = file.tell()
    if dtype.kind not in "buif" or 0 in shape or not shape:
        raise SkellamError(f"it holds {dtype} of shape {shape}; save an array of real numbers")
    windowed = request.prefers_windows(shape, dtype)
    stored = RawArray(path, offset, shape[::-1] if fortran else shape, dtype).checked()
    if fortran:
        request.check_fits_whole(shape, dtype.itemsize)
    pixels = load(stored).T if fortran else stored if windowed else load(stored)
    return [Image(pixels, axis_names.unnamed(shape))]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    pixels = images[0].pixels
    dtype, shape = np.dtype(pixels.dtype), tuple(map(int, pixels.shape))
    with path.open("wb") as file:
        npy.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        offset = file.tell()
    RawArray(path, offset, shape, dtype).fill(pixels)
