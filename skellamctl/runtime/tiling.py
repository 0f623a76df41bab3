"""Cuts an array into tiles with halos, so that a local function gives the one-pass result."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

from skellamctl.model.image import Shape, Window


@dataclass(frozen=True)
class ReceptiveField:
    """Per axis: how far a function looks, and the lattice on which its input must start."""

    halo: Shape
    grid: Shape
    margin: Shape = ()  # What it mirrors onto each side of its input; () for next to nothing.
    # If it works in blocks that start on the lattice: how far each runs on into the next, and over
    # how much, in the middle of that, the result passes from one to the other.
    overlap: Shape = ()
    fade: Shape = ()

    @classmethod
    def uniform(cls, ndim: int, halo: int, grid: int = 1, margin: int = 0) -> "ReceptiveField":
        return cls((halo,) * ndim, (grid,) * ndim, (margin,) * ndim)

    @classmethod
    def widest(cls, *each: "ReceptiveField") -> "ReceptiveField":
        """Enough for any one of them."""
        ndim, columns = len(each[0].halo), zip(*map(astuple, each), strict=True)
        return cls(
            *(
                tuple(map(max, zip(*(own or (0,) * ndim for own in c), strict=True)))
                for c in columns
            )
        )

    @property
    def farthest(self) -> Shape:
        """The most that is read on one side of a tile, wherever that is cut."""
        axes = enumerate(zip(self.halo, self.grid, strict=True))
        return tuple(halo + grid - 1 + self.blocks(axis)[0] for axis, (halo, grid) in axes)

    def blocks(self, axis: int) -> tuple[int, int]:
        """The overlap and the fade; zeros if it does not work in blocks."""
        return (self.overlap[axis], self.fade[axis]) if self.overlap else (0, 0)

    @property
    def mean_halo(self) -> Shape:
        """About what is read on each side of a tile."""
        axes = enumerate(zip(self.halo, self.grid, strict=True))
        return tuple(halo + grid // 2 * (self.blocks(a)[0] > 0) for a, (halo, grid) in axes)

    def around(self, inner: Window, shape: Shape) -> Window:
        """The window to read in order to compute `inner`."""
        window = []
        for axis, (part, extent) in enumerate(zip(inner, shape, strict=True)):
            start, stop = part.start - self.halo[axis], part.stop + self.halo[axis]
            grid, (shared, fade) = self.grid[axis], self.blocks(axis)
            if shared:
                start = min(start - (shared + fade) // 2, extent - shared - 1)
                stop = max(math.ceil((stop - (shared - fade) // 2) / grid), 1) * grid + shared
            window.append(slice(max(start // grid * grid, 0), min(stop, extent)))
        return tuple(window)

    def tiles(self, region: Window, size: Sequence[int], shape: Shape) -> list[Window]:
        """Windows of about `size`, cut where one block of an image of `shape` hands over.

        Where blocks do not fade into each other, each is a tile.
        """
        cuts = []
        for axis, (part, side) in enumerate(zip(region, size, strict=True)):
            grid, (shared, fade) = self.grid[axis], self.blocks(axis)
            first, last, lead = part.start, part.stop, (shared - fade) // 2
            if shared and (not fade or side < last - first):
                first = max(first - lead, 0) // grid * grid + lead
                side, last = side if fade else grid, min(last, shape[axis] - shared + lead)
            edges = [part.start, *range(first + side, last, side), part.stop]
            cuts.append([*itertools.starmap(slice, itertools.pairwise(edges))])
        return list(itertools.product(*cuts))

    def largest_tile(self, extent: Shape) -> Shape:
        """Within a region of `extent`."""
        alone = (shared and not fade for shared, fade in map(self.blocks, range(len(extent))))
        sides = zip(extent, self.grid, alone, strict=True)
        return tuple(min(side, grid) if one else side for side, grid, one in sides)

    def pixels_held(self, size: Sequence[int], shape: Shape) -> int:
        """For a tile of `size`, with its halo. A thin image is mostly mirrored margin."""
        sides = []
        for axis, (side, extent) in enumerate(zip(size, shape, strict=True)):
            halo, grid, (shared, fade) = self.halo[axis], self.grid[axis], self.blocks(axis)
            # Of two tiles, each has a halo on one side only.
            held = side + (1 + (2 * side < extent)) * halo + grid - 1
            if shared:
                held = (math.ceil(side / grid) + (fade > 0) + 2 * (halo > 0)) * grid + shared
            sides.append(max(min(held, extent), 3 * self.margin[axis] if self.margin else 0))
        return math.prod(sides)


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
    shape: Shape,
    receptive_field: ReceptiveField,
    pixels: float,
    chunks: Shape | None = None,
    whole: Shape | None = None,
) -> Shape:
    """The tile that reads at most `pixels`, or the smallest that is not mostly halo.

    Tiles are whole `chunks` of the storage where they can be, and otherwise keep rows long.
    If `shape` is a region of a `whole` image, halos halo beyond it.
    """
    size, grain = list(shape), grain_of(shape, chunks)
    # What a cut costs: a halo to compute, or a grain to read twice. Methods of wide halo are
    # slow beside decoding a chunk, and a cut between the planes of a plain array is free.
    slowness = 1 + max(receptive_field.mean_halo) // 16 if chunks else 1
    waste = [
        2 * slowness * r + g - 1 + 1e-9
        for r, g in zip(receptive_field.mean_halo, grain, strict=True)
    ]
    blocks = [
        grid * (receptive_field.blocks(a)[0] > 0) for a, grid in enumerate(receptive_field.grid)
    ]
    smallest = [
        max(r // 2, block, 1) for r, block in zip(receptive_field.halo, blocks, strict=True)
    ]
    while receptive_field.pixels_held(size, whole or shape) > pixels:
        divisible = [axis for axis, side in enumerate(size) if side > smallest[axis]]
        if not divisible:
            break
        axis = max(divisible, key=lambda a: size[a] / waste[a])
        parts = math.ceil(shape[axis] / size[axis] * 1.1)
        side = min(math.ceil(shape[axis] / parts), size[axis] - 1)
        if blocks[axis]:
            side -= side % blocks[axis]
        elif chunks and side > chunks[axis]:
            side -= side % chunks[axis]
        size[axis] = max(side, smallest[axis])
    return tuple(size)
