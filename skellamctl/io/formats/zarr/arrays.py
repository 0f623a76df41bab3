"""Zarr arrays as sources and sinks of windows."""

import math
import os
import re
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window

_BLOSC_HEADER = 16
_CHUNK = re.compile(r"(c\.)?\d+(\.\d+)*")
_writing = threading.Lock()


@dataclass(frozen=True)
class Stored:
    """An array, seen with its axes in the image's order."""

    array: Any
    order: tuple[int, ...]  # Which of the image's axes each stored axis is.

    def _in_image_order(self, sides: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sides[axis] for axis in np.argsort(self.order))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._in_image_order(self.array.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._in_image_order(self.array.chunks)

    def __getitem__(self, window: Window) -> np.ndarray:
        values = np.asarray(self.array[tuple(window[axis] for axis in self.order)])
        return values.transpose(np.argsort(self.order))


class Written(Stored):
    """A sink. Writes that share a file would overwrite each other, so those take turns."""

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._in_image_order(self.array.shards or self.array.chunks)

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        sides = zip(window, self.chunks, self.shape, strict=True)
        place = tuple(window[axis] for axis in self.order)
        if all(p.start % c == 0 and (p.stop % c == 0 or p.stop == n) for p, c, n in sides):
            self.array[place] = values.transpose(self.order)
        else:
            with _writing:
                self.array[place] = values.transpose(self.order)


def _least_size(chunk: Path, blosc: bool) -> int:
    if not blosc:
        return 1
    with chunk.open("rb") as file:
        return max(_BLOSC_HEADER, int.from_bytes(file.read(_BLOSC_HEADER)[12:], "little"))


def check_chunks(array: Any, folder: Path) -> None:
    """An empty shard passes for zeros, and Blosc would read on past the end of a cut chunk."""
    codec = type(array.compressors[-1]).__name__ if array.compressors else ""
    blosc = "Blosc" in codec and not array.shards
    for root, _, names in os.walk(folder) if blosc or array.shards else ():
        for chunk in (Path(root, name) for name in names if _CHUNK.fullmatch(name)):
            if chunk.stat().st_size < _least_size(chunk, blosc):
                name = chunk.relative_to(folder)
                raise SkellamError(f"its chunk {name} is truncated; copy or export it again")


def halved(shards: tuple[int, ...], chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Shards of whole chunks, of at most `most` pixels if a chunk is no larger."""
    counts = [shard // chunk for shard, chunk in zip(shards, chunks, strict=True)]
    while math.prod(counts) * math.prod(chunks) > most and max(counts) > 1:
        counts[counts.index(max(counts))] //= 2
    return tuple(count * chunk for count, chunk in zip(counts, chunks, strict=True))
