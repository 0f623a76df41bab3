"""Cuts an array into tiles with halos, so that a local function gives the one-pass result."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from skellamctl.model.image import Shape, Window


@dataclass(frozen=True)
class Footprint:
    """Per axis: how far a function looks, and the lattice on which its input must start."""

    reach: Shape
    grid: Shape
    margin: Shape = ()  # What it mirrors onto each side of its input; () for next to nothing.

    @classmethod
    def uniform(cls, ndim: int, reach: int, grid: int = 1, margin: int = 0) -> "Footprint":
        return cls((reach,) * ndim, (grid,) * ndim, (margin,) * ndim)

    def around(self, inner: Window, shape: Shape) -> Window:
        """The window to read in order to compute `inner`."""
        return tuple(
            slice(max((part.start - reach) // grid * grid, 0), min(part.stop + reach, extent))
            for part, reach, grid, extent in zip(inner, self.reach, self.grid, shape, strict=True)
        )

    def pixels_held(self, size: Sequence[int], shape: Shape) -> int:
        """For a tile of `size`, with its halo. A thin image is mostly mirrored margin."""
        margins = self.margin or (0,) * len(shape)
        return math.prod(
            # Of two tiles, each has a halo on one side only.
            max(min(side + (1 + (2 * side < extent)) * reach + grid - 1, extent), 3 * margin)
            for side, reach, grid, margin, extent in zip(
                size, self.reach, self.grid, margins, shape, strict=True
            )
        )


def extent_of(window: Window) -> Shape:
    return tuple(part.stop - part.start for part in window)


def within(inner: Window, outer: Window) -> Window:
    """`inner`, in the coordinates of an array that holds `outer`."""
    return tuple(
        slice(part.start - frame.start, part.stop - frame.start)
        for part, frame in zip(inner, outer, strict=True)
    )


def overlap(first: Window, second: Window) -> Window:
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def windows(region: Window, size: Sequence[int]) -> list[Window]:
    cuts = [
        [slice(start, min(start + side, part.stop)) for start in range(part.start, part.stop, side)]
        for part, side in zip(region, size, strict=True)
    ]
    return list(itertools.product(*cuts))


def grain_of(shape: Shape, chunks: Shape | None) -> Shape:
    """The least that is worth reading at once: a chunk, or else a stretch of a row."""
    return chunks or (*(1,) * (len(shape) - 1), 64)


def tile_size(
    shape: Shape, footprint: Footprint, pixels: float, chunks: Shape | None = None
) -> Shape:
    """The tile that reads at most `pixels`, or the smallest that is not mostly halo.

    Tiles are whole `chunks` of the storage where they can be, and otherwise keep rows long.
    """
    size, grain = list(shape), grain_of(shape, chunks)
    # What a cut costs: a halo to compute, or a grain to read twice. Methods of wide reach are
    # slow beside decoding a chunk, and a cut between the planes of a plain array is free.
    slowness = 1 + max(footprint.reach) // 16 if chunks else 1
    waste = [2 * slowness * r + g - 1 + 1e-9 for r, g in zip(footprint.reach, grain, strict=True)]
    smallest = [max(reach // 2, 1) for reach in footprint.reach]
    while footprint.pixels_held(size, shape) > pixels:
        divisible = [axis for axis, side in enumerate(size) if side > smallest[axis]]
        if not divisible:
            break
        axis = max(divisible, key=lambda a: size[a] / waste[a])
        parts = math.ceil(shape[axis] / size[axis] * 1.1)
        side = min(math.ceil(shape[axis] / parts), size[axis] - 1)
        if chunks and side > chunks[axis]:
            side -= side % chunks[axis]
        size[axis] = max(side, smallest[axis])
    return tuple(size)
