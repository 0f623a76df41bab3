"""What a reader is asked for, and the limits that it must respect."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skellamctl.model.errors import SkellamError
from skellamctl.model.events import EnergyBand
from skellamctl.model.sizes import format_size

MOST_PIXELS = 2**42
_WORKING_BYTES = 8  # Per pixel of an image held whole: the result, and a copy to encode.


def _needed(shape: tuple[int, ...], itemsize: int) -> int:
    return 2 * math.prod(shape) * (itemsize + _WORKING_BYTES)  # Tiles take as much again.


@dataclass(frozen=True)
class Request:
    memory: int
    hdu: str | None = None
    column: str | None = None
    windows: bool = False  # Even for a small image.
    ancillary: bool = False  # Also the planes that hold masks, errors or exposures.
    bin: float | None = None  # For an event list: a pixel's size, in the table's units,
    energy: EnergyBand | None = None  # and the events to take.
    dataset: str | None = None  # The array in an HDF5 file.
    grid: Path | None = None  # A map on whose WCS, if it has one, an event list is binned.
    bin_frames: int | None = None  # For a scan's photons: how many frames to sum, or 0 for all,
    bin_times: int | None = None  # and how many arrival times.

    def prefers_windows(self, shape: tuple[int, ...], dtype: np.dtype) -> bool:
        check_pixel_count(shape)
        return self.windows or math.prod(shape) * np.dtype(dtype).itemsize > min(
            self.memory / 16, 2**25
        )

    def fits_whole(self, shape: tuple[int, ...], itemsize: int) -> bool:
        return _needed(shape, itemsize) <= self.memory

    def check_fits_whole(self, shape: tuple[int, ...], itemsize: int) -> None:
        """For formats without windows, before anything is decoded."""
        check_pixel_count(shape)
        if (needed := _needed(shape, itemsize)) > self.memory:
            raise SkellamError(
                f"its {' x '.join(map(str, shape))} pixels must be held whole in this format, "
                "which "
                f"needs {format_size(needed)} of memory; raise --max-memory, or use plain TIFF or "
                "Zarr"
            )


def split_hdu(path: Path) -> tuple[Path, str | None]:
    """``name.fits[DQ]`` as the file and its extension, unless a file has that very name."""
    match = re.fullmatch(r"(.+\.(?:fits?|fts|fz)(?:\.gz)?)\[([^][]+)\]", path.name, re.IGNORECASE)
    if match is None or os.path.lexists(path):
        return path, None
    return path.with_name(match[1]), match[2]


def check_pixel_count(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_PIXELS:
        raise SkellamError(
            f"its header claims {' x '.join(map(str, shape))} pixels, over the limit of "
            f"{MOST_PIXELS:.1e}; it is probably damaged, so copy or export it again"
        )
