"""Gives back to the counts whatever a cube's model contradicts, such as one speck's own line."""

import math
from collections.abc import Iterator

import numpy as np

from skellamctl.core.binning import halved
from skellamctl.runtime.jit import kernel

DEVIANCE = 42.0  # Noise reaches this in about one block in ten thousand million.
_BESIDE = 0.2  # Of that, which is enough beside such a block: a speck's outskirts are fainter.
_SPATIAL_HALVINGS = 3  # Anything wider shows in the survey, and is a component.
_SPECTRAL_STEPS = (0, 2, 2)  # Halvings: blocks of 1, 4 and 16 channels.


@kernel
def _contradicted(counts: np.ndarray, expected: np.ndarray, limit: float) -> np.ndarray:
    found = np.zeros(len(counts), np.bool_)
    for i in range(len(counts)):
        seen, mean = counts[i], expected[i]
        # The deviance is at most twice Pearson's statistic, which is far quicker.
        if seen <= 0 or (seen - mean) * (seen - mean) * 2 > limit * mean:
            logarithm = seen * math.log(seen / (mean + 1e-20)) if seen > 0 else 0.0
            found[i] = mean > 0 and 2 * (logarithm - max(seen, 0) + mean) > limit
    return found


def _binnings(pair: list[np.ndarray]) -> Iterator[tuple[tuple[int, int, int], list[np.ndarray]]]:
    """Each shape of block, smallest first, with the sums of `pair` over such blocks."""
    for spatial in range(_SPATIAL_HALVINGS + 1):
        pair = [halved(cube, 1, 2) for cube in pair] if spatial else pair
        sums, channels = pair, 1
        for steps in _SPECTRAL_STEPS:
            sums, channels = [halved(cube, *(0,) * steps) for cube in sums], channels << steps
            yield (channels, 2**spatial, 2**spatial), sums


def _with_neighbours(found: np.ndarray) -> np.ndarray:
    for axis in range(found.ndim):
        before, found = np.moveaxis(found, axis, 0), found.copy()
        after = np.moveaxis(found, axis, 0)
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
    return found


def _ratios(
    found: np.ndarray, block: tuple[int, int, int], counts: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Counts over `expected` in the blocks `found`: by channel, so that lines stay sharp."""
    channels, side, _ = block
    seen, mean = (halved(cube, *(1, 2) * (side.bit_length() - 1)) for cube in (counts, expected))
    found = found.repeat(channels, 0)[: len(seen)]
    ratio = np.where(found, np.maximum(seen, 0) / (mean + 1e-20), 1)
    return ratio.repeat(side, 1).repeat(side, 2)[tuple(map(slice, counts.shape))]


def reconciled(counts: np.ndarray, expected: np.ndarray, limit: float) -> np.ndarray:
    """`expected`, scaled to the counts in and beside each block whose deviance is over `limit`.

    It is the same array if there is none.
    """
    done, cubes, better = set[tuple[int, int, int]](), [counts, expected], expected
    while True:
        for block, (seen, mean, *mended) in _binnings(cubes):
            if block in done:
                continue
            done.add(block)
            found = _contradicted(seen.ravel(), mean.ravel(), limit).reshape(seen.shape)
            found = _with_neighbours(found) if found.any() else found
            if mended:
                doubted = _contradicted(seen.ravel(), mean.ravel(), _BESIDE * limit)
                found |= doubted.reshape(seen.shape) & _with_neighbours(mended[0])
            if found.any():
                ratio = _ratios(found, block, *cubes[:2])
                better = np.where(better == expected, expected * ratio, better)
                # What is mended agrees with the counts, and would hide what does not.
                rest = better == expected
                cubes = [counts * rest, expected * rest, ~rest]
                break  # Larger blocks must not answer for the same photons again.
        else:
            return better
