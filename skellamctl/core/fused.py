"""Undecimated Haar shrinkage with each level's analysis, rule and synthesis fused in cache.

Arrays are flattened, so a block's corners are fixed offsets in any number of dimensions and every
loop is one contiguous run. What wraps round a row's end lands in the mirrored margin and is cut
off. `haar.Haar` is the plain version that these kernels are tested against.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skellamctl.core.haar import Band, centre, mirror
from skellamctl.model.image import Shape
from skellamctl.runtime.jit import inlined, kernel, registers

# Of a block's corners. A tuple's length is part of its type, so loops over corners unroll.
Offsets = tuple[int, ...]

_RUN = 1024  # Blocks in flight: all their bands fit in the first-level cache.
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-30)

SOFT, LINEAR, SLOPED, TABLE, GUIDED = range(5)
NODES_PER_OCTAVE = 16


class LevelRule(NamedTuple):
    """One level's rule, with a row of `parameters` (a, b, c) and a table per detail band.

    SOFT: shrink by a + b t + c sqrt(t).   LINEAR: multiply by a / (a + t).
    SLOPED: shrink by b t, but keep the share in the table's first column.
    TABLE: keep the share tabulated at (t, |y|).
    GUIDED: take the guide's detail unless y differs from it by about sqrt(a t) or more.
    """

    kind: int
    parameters: np.ndarray
    tables: np.ndarray = np.zeros((7, 1, 1), np.float32)


def table_nodes(count: int) -> np.ndarray:
    """The first nodes of a table: the integers to 16, then evenly within each octave."""
    octave, step = np.divmod(np.arange(count), NODES_PER_OCTAVE)
    return (NODES_PER_OCTAVE + step) * 2.0**octave - NODES_PER_OCTAVE


@kernel
def _locate(value: float) -> tuple[np.int32, np.float32]:
    """The node below `value`, and the way to the next: a float's own bits hold both."""
    bits = np.float32(value + np.float32(NODES_PER_OCTAVE)).view(np.int32)
    return (bits >> 19) - (131 << 4), np.float32(bits & 0x7FFFF) * np.float32(2.0**-19)


def rows_for(t: np.ndarray) -> int:
    """How many of a table's rows are read for these sums."""
    return int(_locate(max(np.float32(t.max()), _ZERO))[0]) + 2


@kernel
def _look_up(table: np.ndarray, y: np.ndarray, t: np.ndarray) -> None:
    """Multiply y by the share at (t, |y|). Finding the places vectorises, if it is done apart."""
    places, ways = np.empty(len(y), np.uint32), np.empty((2, len(y)), np.float32)
    last, width = np.int32(len(table) - 2), np.int32(table.shape[1])
    downs, acrosses = ways[0], ways[1]
    for i in range(len(y)):
        total = max(t[i], _ZERO)
        row, downs[i] = _locate(total)
        column, acrosses[i] = _locate(min(abs(y[i]), total))
        row = np.int32(min(row, last))
        places[i] = np.int32(row * width) + np.int32(min(np.int32(column), row))
    above, below, next_one = table.ravel(), table.ravel()[width:], np.uint32(1)
    for i in range(len(y)):
        at = places[i]
        upper = above[at] + acrosses[i] * (above[at + next_one] - above[at])
        lower = below[at] + acrosses[i] * (below[at + next_one] - below[at])
        y[i] *= upper + downs[i] * (lower - upper)


@kernel
def apply_rule(
    kind: int, parameters: np.ndarray, table: np.ndarray, y: np.ndarray, t: np.ndarray
) -> None:
    """Replace each y by its estimate."""
    a, b, c = parameters[0], parameters[1], parameters[2]
    if kind == SOFT and c == 0:
        for i in range(len(y)):
            limit = a + b * max(t[i], _ZERO)
            y[i] -= min(max(y[i], -limit), limit)
    elif kind == SOFT:
        for i in range(len(y)):
            limit = a + b * max(t[i], _ZERO) + c * np.sqrt(max(t[i], _ZERO))
            y[i] -= min(max(y[i], -limit), limit)
    elif kind == LINEAR:
        for i in range(len(y)):
            y[i] *= a / (a + max(t[i], _TINY))
    elif kind == SLOPED:
        for i in range(len(y)):
            total = max(t[i], _ZERO)
            row, down = _locate(total)
            row = min(row, len(table) - 2)
            slope = table[row, 0] + down * (table[row + 1, 0] - table[row, 0])
            y[i] = np.copysign(max(abs(y[i]) - b * total, slope * abs(y[i])), y[i])
    else:
        for start in range(0, len(y), _RUN):
            _look_up(table, y[start : start + _RUN], t[start : start + _RUN])


@kernel
def _follow_guide(
    scale: float, y: np.ndarray, t: np.ndarray, guide: np.ndarray, guide_t: np.ndarray
) -> None:
    for i in range(len(y)):
        gap = y[i] - guide[i]
        deviance = gap * gap / (scale * (max(t[i], guide_t[i], _ZERO) + _TINY))
        y[i] -= gap / (_ONE + (deviance * deviance) * (deviance * deviance))


@inlined
def _hadamard(block: np.ndarray, corners: int) -> None:
    for half in (1, 2, 4):
        for low in range(corners):
            if half < corners and not low & half:
                high = low + half
                block[low], block[high] = block[low] + block[high], block[low] - block[high]


@kernel
def analyse(source: np.ndarray, offsets: Offsets, bands: np.ndarray) -> None:
    """Fill `bands` with the sums and details of the first blocks of `source`."""
    block, corners = registers(), len(offsets)
    for i in range(bands.shape[1]):
        for corner in range(corners):
            block[corner] = source[np.uint64(i + offsets[corner])]
        _hadamard(block, corners)
        for band in range(corners):
            bands[band, i] = block[band]


@kernel
def _synthesise(bands: np.ndarray, totals: np.ndarray, offsets: Offsets, out: np.ndarray) -> None:
    """Add each block's corners to `out`, none negative and together equal to its total."""
    block, corners = registers(), len(offsets)
    share = np.float32(1 / corners)
    for i in range(bands.shape[1]):
        block[0] = total = totals[i]
        for band in range(1, corners):
            block[band] = bands[band, i]
        _hadamard(block, corners)
        clipped, kept = _TINY, max(total, _ZERO)
        for corner in range(corners):
            block[corner] = max(block[corner], _ZERO)
            clipped += block[corner]
        factor, deficit = share * kept / clipped, (total - kept) * (share * share)
        for corner in range(corners):
            bands[corner, i] = block[corner] * factor + deficit
    # Last corner first: then a pixel's terms arrive in one order wherever runs begin.
    for corner in range(corners - 1, -1, -1):
        target, values = out[offsets[corner] :], bands[corner]
        for i in range(len(values)):
            target[i] += values[i]


@kernel
def _shrink_level(
    finer: np.ndarray,
    guide: np.ndarray,
    totals: np.ndarray,
    offsets: Offsets,
    kind: int,
    parameters: np.ndarray,
    tables: np.ndarray,
) -> np.ndarray:
    out, blocks = np.zeros_like(finer), len(finer) - offsets[-1]
    bands = guides = np.empty((len(offsets), 0), np.float32)
    for start in range(0, blocks, _RUN):
        length = min(_RUN, blocks - start)
        if length != bands.shape[1]:
            bands = np.empty((len(offsets), length), np.float32)
            guides = np.empty_like(bands)
        analyse(finer[start:], offsets, bands)
        if kind == GUIDED:
            analyse(guide[start:], offsets, guides)
        for band in range(1, len(offsets)):
            row = parameters[band - 1]
            if kind == GUIDED:
                _follow_guide(row[0], bands[band], bands[0], guides[band], guides[0])
            else:
                apply_rule(kind, row, tables[band - 1], bands[band], bands[0])
        _synthesise(bands, totals[start:], offsets, out[start:])
    return out


@kernel
def next_sums(finer: np.ndarray, offsets: Offsets) -> np.ndarray:
    """Every block's sum; zero where the block would run off the end."""
    sums, blocks = np.empty_like(finer), len(finer) - offsets[-1]
    for i in range(blocks):
        total = _ZERO
        for corner in range(0, len(offsets), 2):
            total += (
                finer[np.uint64(i + offsets[corner])] + finer[np.uint64(i + offsets[corner + 1])]
            )
        sums[i] = total
    sums[blocks:] = 0
    return sums


@lru_cache(maxsize=256)
def corner_offsets(shape: Shape, level: int) -> Offsets:
    offsets = [0]
    for axis in reversed(range(len(shape))):
        offsets += [offset + 2**level * math.prod(shape[axis + 1 :]) for offset in offsets]
    return tuple(offsets)


def _pyramid(padded: np.ndarray, levels: int) -> list[np.ndarray]:
    sums = [padded.astype(np.float32, copy=False).ravel()]
    for level in range(levels):
        sums.append(next_sums(sums[-1], corner_offsets(padded.shape, level)))
    return sums


def shrink(
    counts: np.ndarray,
    levels: int,
    rule_of: Callable[[int, np.ndarray], LevelRule],
    guide: np.ndarray | None = None,
) -> np.ndarray:
    """Shrink by ``rule_of(level, its sums t)``. Flux is kept, and nothing turns negative."""
    padded = mirror(counts, 2**levels - 1)
    sums = _pyramid(padded, levels)
    rules = [rule_of(level, t) for level, t in enumerate(sums[1:])]
    estimate = sums.pop()
    guides = list(sums) if guide is None else _pyramid(mirror(guide, 2**levels - 1), levels - 1)
    for level in reversed(range(levels)):
        offsets = corner_offsets(padded.shape, level)
        estimate = _shrink_level(sums.pop(), guides.pop(), estimate, offsets, *rules[level])
    return centre(estimate.reshape(padded.shape), counts.shape)


@kernel
def _pick(finer: np.ndarray, places: np.ndarray, offsets: Offsets) -> np.ndarray:
    block, corners = registers(), len(offsets)
    bands = np.empty((corners, len(places)), np.float32)
    for i in range(len(places)):
        for corner in range(corners):
            block[corner] = finer[np.uint64(places[i] + offsets[corner])]
        _hadamard(block, corners)
        for band in range(corners):
            bands[band, i] = block[band]
    return bands


@lru_cache(maxsize=64)
def _inner_blocks(shape: Shape, level: int, stride: int) -> np.ndarray:
    inner = [extent - 2 ** (level + 1) + 1 for extent in shape]
    places = np.unravel_index(np.arange(0, math.prod(inner), stride), inner)
    return np.ravel_multi_index(places, shape).astype(np.uint32)


def sampled_details(
    counts: np.ndarray, levels: int, stride: int
) -> Iterator[tuple[Band, np.ndarray, np.ndarray]]:
    """Every `stride`-th coefficient of each flattened band of `Haar.details`, in no set order."""
    for level, sums in enumerate(_pyramid(counts, levels - 1)):
        places = _inner_blocks(counts.shape, level, stride)
        t, *details = _pick(sums, places, corner_offsets(counts.shape, level))
        yield from (((*(0,) * level, number), y, t) for number, y in enumerate(details, 1))
