"""One look at a whole cube, binned until it is small, and each channel's level and exposure."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.core.binning import halved
from skellamctl.core.correlation import Correlation
from skellamctl.methods.cube import PIECE_GRID, Cube
from skellamctl.model.image import Window
from skellamctl.noise.observation import Observation

_SURVEY_VOXELS = 2**21  # Enough cells to tell a component from noise, and quick to decompose.
_FEWEST_CELLS = 2**11  # However many channels there are.


@dataclass(frozen=True)
class Levels:
    """What differs from channel to channel besides the light.

    The model is of ``exposure * rate + pedestal``, which pixels see alike in all channels, and
    which is as large as its own variance.
    """

    exposure: np.ndarray  # The mean weight, over that of the best channel; 1 for a dead one.
    pedestal: np.ndarray  # Mean background and read variance, for a unit of weight.

    def weight(self, seen: Observation) -> np.ndarray | None:
        if seen.weight is None and self.exposure.min() == 1:
            return None
        weight = np.ones_like(seen.counts) if seen.weight is None else seen.weight
        return weight / self.exposure[:, None, None]

    def light(self, seen: Observation, weight: np.ndarray | None) -> np.ndarray:
        """The counts, with each channel's pedestal in place of its background."""
        if not self.pedestal.any() and not np.any(seen.background):
            return seen.counts
        pedestal = self.pedestal[:, None, None] * (1 if weight is None else weight)
        return seen.counts - seen.mean(np.zeros_like(seen.counts)) + pedestal

    def rate(self, model: np.ndarray) -> np.ndarray:
        if not self.pedestal.any() and self.exposure.min() == 1:
            return model
        return (model - self.pedestal[:, None, None]) / self.exposure[:, None, None]


@dataclass(frozen=True)
class Survey:
    """Sums in square cells, by channel, row and column."""

    light: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # Perhaps one for all channels.
    levels: Levels
    cell: int  # Its side, in pixels.
    correlation: Correlation  # Of pixels.
    tail: float

    @property
    def inflation(self) -> float:
        return self.correlation.of_box(self.cell)

    def halved(self) -> "Survey":
        light, variance, weight = (
            halved(a, 1, 2) for a in (self.light, self.variance, self.weight)
        )
        return replace(self, light=light, variance=variance, weight=weight, cell=2 * self.cell)


def _binned(cube: Cube, halvings: int) -> dict[str, np.ndarray]:
    """The counts, and whichever of their weight, background and read variance there are."""
    shape = (cube.shape[0], *(math.ceil(side / 2**halvings) for side in cube.shape[1:]))
    within = min(halvings, PIECE_GRID.bit_length() - 1)
    sums, lock = dict[str, np.ndarray](), threading.Lock()

    def add(piece: Window, seen: Observation) -> None:
        maps = {"counts": seen.counts}
        if seen.weight is not None:
            maps["unexposed"] = 1 - seen.weight
        if np.any(seen.background):
            maps["background"] = seen.mean(np.zeros_like(seen.counts))
        if np.any(seen.read_variance):
            maps["read"] = seen.variance - seen.counts
        for name, values in maps.items():
            values = halved(values, *(1, 2) * within)
            for axis, part in enumerate(piece, 1):
                cells = np.arange(part.start, part.stop, 2**within) >> halvings
                if halvings > within:
                    values = np.add.reduceat(values, np.unique(cells, return_index=True)[1], axis)
            place = (slice(p.start >> halvings, ((p.stop - 1) >> halvings) + 1) for p in piece)
            with lock:
                if name not in sums:
                    sums[name] = np.zeros(shape, np.float32)
                sums[name][:, *place] += values

    if halvings > within:  # Pieces share cells, and must add to them in one order.
        for piece in cube.pieces:
            add(piece, cube.read(piece))
    else:
        cube.map(add)
    return sums


def survey(cubes: Sequence[Cube]) -> Survey:
    """Of cubes of one shape, which are laid one below another."""
    channels, *sides = cubes[0].shape
    cells = max(_SURVEY_VOXELS // channels, _FEWEST_CELLS)
    halvings = max(math.ceil(math.log(len(cubes) * math.prod(sides) / cells, 4)), 0)
    each = [_binned(cube, halvings) for cube in cubes]
    area = halved(np.ones((1, *sides), np.float32), *(1, 2) * halvings)

    def joined(name: str) -> np.ndarray:
        parts = np.broadcast_arrays(*(sums.get(name, 0 * area) for sums in each))
        return np.concatenate(parts, 1) if len(parts) > 1 else parts[0]

    counts, background, read = map(joined, ("counts", "background", "read"))
    weight = np.maximum(np.tile(area, (1, len(cubes), 1)) - joined("unexposed"), 0)
    exposed = np.broadcast_to(weight.sum((1, 2), float), channels)
    exposure = np.where(exposed > 0, exposed / (exposed.max() or 1), 1).astype(np.float32)
    pedestal = np.maximum((background + read).sum((1, 2), float), 0) / (exposed.max() or 1)
    levels = Levels(exposure, np.broadcast_to(pedestal, channels).astype(np.float32))
    if len(weight) > 1:
        weight = weight / exposure[:, None, None]
    noise = cubes[0].noise.correlation, cubes[0].noise.tail
    if not pedestal.any():
        return Survey(counts, counts, weight, levels, 2**halvings, *noise)
    light = counts - background + levels.pedestal[:, None, None] * weight
    return Survey(light, counts + read, weight, levels, 2**halvings, *noise)
