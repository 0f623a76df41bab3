"""Windows of an uncompressed array in a file.

Plain reads and writes are used, as the pages of a memory map count as resident memory.
"""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Pending, Window, whole

TRUNCATED = "the file ends before its pixels do; it is truncated, so copy or export it again"


@dataclass(frozen=True)
class RawArray:
    path: Path
    offset: int
    shape: tuple[int, ...]
    stored: np.dtype

    @property
    def dtype(self) -> np.dtype:
        return self.stored.newbyteorder("=")

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.stored.itemsize

    def checked(self) -> "RawArray":
        if os.path.getsize(self.path) < self.end:
            raise SkellamError(TRUNCATED)
        return self

    def _runs(self, window: Window, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each contiguous run's place in the file, and its bytes within `values`."""
        partial = [axis for axis, extent in enumerate(values.shape) if extent != self.shape[axis]]
        last = max(partial, default=0)
        strides = [math.prod(self.shape[a + 1 :]) * self.stored.itemsize for a in range(last + 1)]
        steps = [
            range(p.start * s, p.stop * s, s) for p, s in zip(window, strides[:-1], strict=False)
        ]
        start = self.offset + window[last].start * strides[last]
        runs = values.reshape(math.prod(values.shape[:last]), -1).view(np.uint8)
        return zip((start + sum(step) for step in itertools.product(*steps)), runs, strict=True)

    def __getitem__(self, window: Window) -> np.ndarray:
        values = np.empty([part.stop - part.start for part in window], self.stored)
        with open(self.path, "rb") as file:
            for place, run in self._runs(window, values):
                file.seek(place)
                if file.readinto(run.data) != len(run):
                    raise SkellamError(TRUNCATED)
        return values.astype(self.dtype, copy=False)

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        with open(self.path, "r+b", buffering=0) as file:
            for place, run in self._runs(window, np.ascontiguousarray(values, self.stored)):
                file.seek(place)
                while len(run):
                    run = run[file.write(run.data) :]

    def fill(self, pixels: np.ndarray | Pending) -> None:
        if isinstance(pixels, Pending):
            pixels.store(self)
        else:
            self[whole(self.shape)] = pixels
