"""Chooses the parts of a large image that a fit looks at, by coordinates and content alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.model.image import Shape, Window
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import extent_of

_SURVEYED_PIXELS = 2**22  # Searched for the brightest places, which an even sample may miss.
_DEEPEST = 64  # Planes to a patch.
_VOLUMES_IN_TIME = (16, 16, 64, 64)  # A patch with four axes.
_TAKEN_WHOLE = 1.6  # Times the budget: patches of such an image would save little, and add borders.
_FEWEST_PATCHES = 3
_NARROWEST = 16  # Pixels across a patch of whole spectra, however long those are.


@dataclass(frozen=True)
class Budget:
    pixels: int
    side: int  # Of a 2-D patch.
    thinnest: int = 1  # What a side costs at least, for a method that mirrors wide margins.
    whole_depth: bool = False  # Patches span the first axis, as for whole spectra.

    def cost(self, sides: Sequence[float]) -> float:
        planar = [max(side, self.thinnest) for side in sides[-2:]]
        return math.prod([*sides[:-2], *planar])


def _cell_sides(extent: Shape, along: tuple[int, ...], budget: Budget) -> list[int]:
    sides = [1] * len(extent)
    if budget.cost([extent[axis] for axis in along]) <= _TAKEN_WHOLE * budget.pixels:
        wanted = [extent[axis] for axis in along]
    elif len(along) == 1:
        wanted = [budget.side**2]
    elif budget.whole_depth:
        side = max(math.isqrt(budget.pixels // _FEWEST_PATCHES // extent[along[0]]), _NARROWEST)
        wanted = [extent[along[0]], *[min(side, budget.side)] * (len(along) - 1)]
    elif len(along) == 4:
        wanted = list(_VOLUMES_IN_TIME)
    else:
        depth = min(extent[along[0]], _DEEPEST) if len(along) == 3 else 1
        side = budget.side if depth <= 8 else min(budget.side, 128)
        wanted = [depth, side, side][-len(along) :]
    for axis, side in zip(along, wanted, strict=True):
        sides[axis] = side
    return sides


def _scattered(counts: Shape, number: int) -> list[Shape]:
    """Up to `number` cells of a grid, any first few of which are evenly spread."""
    total = math.prod(counts)
    stride = max(round(total * 0.618034), 1)
    # Stepping through the cells by a stride that shares no factor with their number visits each
    # once, and every column and plane in turn.
    while math.gcd(stride, total) != 1:
        stride += 1
    cells = [(total // 2 + n * stride) % total for n in range(min(number, total))]
    return list(zip(*(index.tolist() for index in np.unravel_index(cells, counts)), strict=True))


def choose(
    data: Acquisition, region: Window, along: tuple[int, ...], budget: Budget, bright: bool = True
) -> list[tuple[Window, float]]:
    """Windows within `region`, each with the number of its like that it stands for."""
    extent = extent_of(region)
    sides = _cell_sides(extent, along, budget)
    if data.layout.axes[along[0]] == "C":  # Channels that share are fitted all together.
        sides[along[0]] = extent[along[0]]
    counts = tuple(max(round(have / side), 1) for have, side in zip(extent, sides, strict=True))
    total = math.prod(counts)
    if total == 1:
        return [(region, 1.0)]
    size = math.prod(extent) / total
    cost = budget.cost([extent[axis] / counts[axis] for axis in along])
    wanted = max(round(budget.pixels / (cost if budget.thinnest > 1 else size)), _FEWEST_PATCHES)

    @cache
    def part(axis: int, i: int) -> slice:
        start, have, n = region[axis].start, extent[axis], counts[axis]
        return slice(start + i * have // n, start + (i + 1) * have // n)

    surveyed = max(int(_SURVEYED_PIXELS / size), 2 * wanted) if bright else wanted
    cells = [tuple(map(part, range(len(cell)), cell)) for cell in _scattered(counts, surveyed)]
    if total <= wanted or not bright:
        return [(cell, total / len(cells)) for cell in cells]

    def peak(cell: Window) -> float:
        values, weight = data.read(cell)
        values = values if weight is None else values[weight > 0]
        return float(values.max()) if values.size else -math.inf

    halves = parallel_map(lambda half: [*map(peak, half)], (cells[::2], cells[1::2]))
    peaks = np.empty(len(cells))
    peaks[::2], peaks[1::2] = halves
    brightest = np.argsort(-peaks, kind="stable")[: max(wanted // 4, 1)].tolist()
    rest = [n for n in range(len(cells)) if n not in brightest and peaks[n] > -math.inf]
    even, share = rest[: wanted - len(brightest)], total / len(cells)
    return [
        *((cells[n], share) for n in brightest),
        *((cells[n], share * len(rest) / len(even)) for n in even),
    ]
