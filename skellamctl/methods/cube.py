"""A spectral cube, which may be too large to hold: it is read a few spectra at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from skellamctl.model.image import Shape, Window
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import windows

Outcome = TypeVar("Outcome")
PIECE_GRID = 8  # Pieces start on this lattice, so blocks up to this side never straddle two.
_PIECE_VOXELS = 2**21  # Or twice that, to keep rows whole: a file is slow to read in short runs.


@dataclass(frozen=True)
class Cube:
    shape: Shape  # Channels, rows and columns.
    read: Callable[[Window], Observation]  # All channels, within a window of rows and columns.
    channels_read: int = 0  # If there are more of those than it has.

    @classmethod
    def of(cls, seen: Observation) -> Self:
        return cls(seen.counts.shape, lambda window: seen[:, *window])

    @cached_property
    def noise(self) -> Observation:
        """One spectrum, for what all have in common: correlation, tail and lag."""
        return self.read((slice(0, 1),) * 2)

    def strided(self, first: int, step: int) -> "Cube":
        """Every `step`-th channel, in the same pieces."""
        if step == 1:
            return self
        shape = (len(range(first, self.shape[0], step)), *self.shape[1:])
        return Cube(shape, lambda window: self.read(window)[first::step], self.shape[0])

    def part(self, window: Window) -> "Cube":
        def read(inner: Window) -> Observation:
            pairs = zip(inner, window, strict=True)
            return self.read(tuple(slice(w.start + i.start, w.start + i.stop) for i, w in pairs))

        return Cube((self.shape[0], *(part.stop - part.start for part in window)), read)

    @property
    def pieces(self) -> list[Window]:
        """They depend on the shape alone, and keep rows long."""
        channels, rows, columns = self.channels_read or self.shape[0], *self.shape[1:]
        cells = max(_PIECE_VOXELS // (channels * PIECE_GRID**2), 1)
        across = min(math.ceil(columns / PIECE_GRID), 2 * cells)
        size = max(cells // across, 1) * PIECE_GRID, across * PIECE_GRID
        return windows((slice(0, rows), slice(0, columns)), size)

    def map(self, function: Callable[[Window, Observation], Outcome]) -> list[Outcome]:
        return parallel_map(lambda piece: function(piece, self.read(piece)), self.pieces)


# The rate within one of a cube's pieces, given what was observed there.
Rates = Callable[[Window, Observation], np.ndarray]
