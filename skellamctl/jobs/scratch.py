"""An array that is too large for memory, in a file that goes when the array does."""

import math
import tempfile
import weakref
from pathlib import Path

import numpy as np

from skellamctl.model.image import Shape, Window

_HELD_SHARE = 1 / 16  # Of the memory. An input, a result and its error may be held at once.


class _OnDisk:
    def __init__(self, shape: Shape, dtype: np.dtype, folder: Path) -> None:
        self.shape, self.dtype = shape, dtype
        # Not the system's folder for such files, which is often small or is itself memory.
        folder = next(path for path in (folder, *folder.absolute().parents) if path.is_dir())
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # Written out, since a disk that fills under a mapping kills the process.
        block = bytes(2**20)
        for _ in range(math.ceil(math.prod(shape) * dtype.itemsize / len(block))):
            self._file.write(block)
        self._file.flush()

    def _mapped(self) -> np.ndarray:
        """Mapped anew each time, so that its pages do not stay with the process."""
        return np.memmap(self._file, self.dtype, "r+", shape=self.shape)

    def __getitem__(self, window: Window) -> np.ndarray:
        return np.array(self._mapped()[window])

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        self._mapped()[window] = values


Scratch = np.ndarray | _OnDisk


def scratch(shape: Shape, dtype: np.dtype, memory: int, folder: Path) -> Scratch:
    if math.prod(shape) * dtype.itemsize <= _HELD_SHARE * memory:
        return np.empty(shape, dtype)
    return _OnDisk(shape, dtype, folder)
