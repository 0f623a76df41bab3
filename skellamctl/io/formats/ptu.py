"""PicoQuant PTU, read only: a scan's photons, counted by frame, channel, arrival time and place."""

import math
import threading
from pathlib import Path
from typing import Any

import numpy as np
import ptufile

from skellamctl.io import coordinates, units
from skellamctl.io.coordinates import Line
from skellamctl.io.raw import TRUNCATED
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Window, load

_DECODED = "TYXCE"  # The library's order.
_RECORD_BYTES = 4
_WORDS = {"T": "frames", "E": "arrival times"}


class _Counts:
    """Counts a window's photons when it is asked for: the whole histogram is mostly zeros."""

    def __init__(self, file: Any, request: Request) -> None:
        self._file, self._records, self._lock = file, file.read_records(), threading.Lock()
        recorded = dict(zip(_DECODED, file.shape, strict=True))
        asked = {"T": request.bin_frames, "E": request.bin_times}
        self.bins = dict.fromkeys(_DECODED, 1)
        self.bins |= {
            a: min(n or recorded[a], recorded[a]) for a, n in asked.items() if n is not None
        }
        # A last bin that is not full would be dimmer than the rest.
        self._sizes = {axis: recorded[axis] // self.bins[axis] for axis in _DECODED}
        self.left_out = {axis: recorded[axis] % self.bins[axis] for axis in asked}
        self.dtype = np.dtype(np.uint16 if max(self.bins.values()) == 1 else np.uint32)
        self.axes = "".join(a for a in "TCEYX" if self._sizes[a] > 1 or a in "YX")
        self.shape = tuple(self._sizes[axis] for axis in self.axes)
        # Each read goes through every photon, so it may as well take a whole frame.
        self.chunks = tuple(1 if axis in "TC" else self._sizes[axis] for axis in self.axes)

    def __getitem__(self, window: Window) -> np.ndarray:
        parts = dict.fromkeys(_DECODED, slice(0, 1)) | dict(zip(self.axes, window, strict=True))
        summed = [slice(parts[a].start * n, parts[a].stop * n, n) for a, n in self.bins.items()]
        with self._lock:
            counts = self._file.decode_image(summed, records=self._records, dtype=self.dtype)
        counts = counts.transpose([_DECODED.index(axis) for axis in "TCEYX"])
        return counts.reshape([part.stop - part.start for part in window])


def read(path: Path, request: Request) -> list[Image]:
    with ptufile.PtuFile(path) as file:
        if path.stat().st_size < file.record_offset + _RECORD_BYTES * file.number_records:
            raise SkellamError(TRUNCATED)
        if not (file.is_image and file.is_t3 and file.number_records):
            raise SkellamError(
                "it is not an image scanned in T3 mode; export its histogram as text or TIFF"
            )
        counts, size = _Counts(file, request), float(file.tags.get("ImgHdr_PixResol", 0))
        steps = {"X": (size, "µm"), "Y": (size, "µm"), "T": (file.frame_time, "s")}
        steps["E"] = units.in_unit((file.tcspc_resolution, "s"), "ns"), "ns"
        lines = {
            axis: Line(
                step * (counts.bins[axis] - 1) / 2 * (axis == "E"), step * counts.bins[axis], unit
            )
            for axis, (step, unit) in units.usable(steps).items()
        }
        sizes = zip(counts.axes, counts.shape, strict=True)
        places = {axis: lines[axis].places(count) for axis, count in sizes if axis in lines}
        notes = tuple(
            f"its last {count} {_WORDS[axis]} do not fill a bin, and are left out"
            for axis, count in counts.left_out.items()
            if count
        )
        # Held whole where there is room, as every window costs a pass over all the photons.
        large = math.prod(counts.shape) * counts.dtype.itemsize > request.memory / 8
        windowed = request.prefers_windows(counts.shape, counts.dtype) and (
            request.windows or large
        )
        image = Image(
            counts if windowed else load(counts),
            counts.axes,
            warnings=notes,
            tagged=True,
            **coordinates.fields(places),
            native={"microscope": True},
            extras={"the microscope's settings": ""},
        )
    return [image]
