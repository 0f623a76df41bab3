"""Unnormalised Haar transforms in any number of dimensions, in plain NumPy.

Every tap is +1 or -1, so a detail y is a difference of two sums of counts and its scaling
coefficient t is their total. A band is named by its path: one number per level, whose bits say
along which axes it is high-passed, bit 0 being the last axis.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skellamctl.runtime.tiling import ReceptiveField

Band = tuple[int, ...]
# (band, y, t, the estimate of t made at the coarser levels) -> the estimate of the detail.
BandRule = Callable[[Band, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def cut(array: np.ndarray, axis: int, start: int, stop: int | None, step: int = 1) -> np.ndarray:
    return array[(*(slice(None),) * axis, slice(start, stop, step))]


def pair(array: np.ndarray, axis: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Each entry, and its partner `step` further along."""
    return cut(array, axis, 0, -step), cut(array, axis, step, None)


def centre(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    margins = [(have - want) // 2 for have, want in zip(array.shape, shape, strict=True)]
    return array[tuple(slice(m, m + want) for m, want in zip(margins, shape, strict=True))]


def mirror(array: np.ndarray, margin: int) -> np.ndarray:
    """Pad symmetrically, the only way that keeps flux exactly."""
    if margin > min(array.shape) or margin == 0:
        return np.pad(array, margin, mode="symmetric")
    # The same, at a fifth of np.pad's fixed cost, which tells on small images.
    padded = np.empty([extent + 2 * margin for extent in array.shape], array.dtype)
    padded[(slice(margin, -margin),) * array.ndim] = array
    for axis in range(array.ndim):
        cut(padded, axis, 0, margin)[...] = cut(padded, axis, 2 * margin - 1, margin - 1, -1)
        cut(padded, axis, -margin, None)[...] = cut(padded, axis, -margin - 1, -2 * margin - 1, -1)
    return padded


def block_sums(array: np.ndarray, step: int) -> np.ndarray:
    """The first band of `split`, alone."""
    for axis in range(array.ndim):
        array = np.add(*pair(array, axis, step))
    return array


def box_sums(array: np.ndarray, steps: Sequence[int]) -> np.ndarray:
    """`block_sums` with each of `steps` in turn. It overwrites `array`."""
    # Along a flat array the sums are twice as quick. Those that wrap round an edge are cut off.
    flat, spare, size = array.ravel(), np.empty(array.size, array.dtype), array.size
    for step in steps:
        for axis in range(array.ndim):
            shift = step * math.prod(array.shape[axis + 1 :])
            size -= shift
            np.add(flat[:size], flat[shift : shift + size], out=spare[:size])
            flat, spare = spare, flat
    return flat.reshape(array.shape)[tuple(slice(extent - sum(steps)) for extent in array.shape)]


def local_mean(array: np.ndarray, levels: int) -> np.ndarray:
    """The mean under a triangular window that reaches ``2 ** levels - 1`` pixels each way."""
    steps = 2 * [2**level for level in range(levels)]
    return box_sums(mirror(array, 2**levels - 1), steps) / 4 ** (levels * array.ndim)


def window_pixels(levels: int) -> float:
    """How many pixels `local_mean` is worth."""
    side = 2**levels
    return (3 * side**3 / (2 * side**2 + 1)) ** 2


def split(array: np.ndarray, step: int, decimate: bool = False) -> list[np.ndarray]:
    """One level: the sums, then the details, of every block that lies wholly inside."""
    bands = [array]
    for axis in range(array.ndim):
        if decimate:
            pairs = [(cut(band, axis, 0, -1, 2), cut(band, axis, 1, None, 2)) for band in bands]
        else:
            pairs = [pair(band, axis, step) for band in bands]
        bands = [band for first, second in pairs for band in (first + second, first - second)]
    return bands


def hadamard(bands: list[np.ndarray]) -> list[np.ndarray]:
    """Each block's corners, times their number: the Hadamard matrix is its own inverse."""
    for _ in range(bands[0].ndim):
        even, odd = bands[::2], bands[1::2]
        bands = [*map(np.add, even, odd), *map(np.subtract, even, odd)]
    return bands


def _share_out(corners: list[np.ndarray], total: np.ndarray) -> list[np.ndarray]:
    """Raise negative corners to zero at the others' expense; a negative total is spread evenly."""
    corners = [np.maximum(corner, 0) for corner in corners]
    factor = len(corners) * np.maximum(total, 0) / np.maximum(sum(corners), 1e-30)
    deficit = np.minimum(total, 0)
    return [corner * factor + deficit for corner in corners]


def merge(
    bands: list[np.ndarray], step: int, decimate: bool = False, positive: bool = False
) -> np.ndarray:
    """Undo `split` wherever all the blocks that cover an entry are known."""
    ndim, corners = bands[0].ndim, hadamard(bands)
    if positive:
        corners = _share_out(corners, bands[0])
    for axis in reversed(range(ndim)):
        joined = []
        for first, second in zip(corners[::2], corners[1::2], strict=True):
            if decimate:
                shape = (*first.shape[:axis], -1, *first.shape[axis + 1 :])
                joined.append(np.stack([first, second], axis + 1).reshape(shape))
            else:
                joined.append(cut(first, axis, step, None) + cut(second, axis, 0, -step))
        corners = joined
    return corners[0] / (2 if decimate else 4) ** ndim


@dataclass(frozen=True)
class Haar:
    """A transform of `kind` undecimated, decimated or filterbank.

    The filterbank (Hadamard) transform splits the high-pass bands too, and is undecimated.
    """

    levels: int = 3
    kind: str = "undecimated"

    @property
    def _decimated(self) -> bool:
        return self.kind == "decimated"

    def receptive_field(self, ndim: int, margin: int = 0) -> ReceptiveField:
        block = 2**self.levels
        halo = block - 1 + margin
        return ReceptiveField.uniform(ndim, halo, block if self._decimated else 1, halo)

    def details(self, counts: np.ndarray) -> Iterator[tuple[Band, np.ndarray, np.ndarray]]:
        """Each band's y and t, without the mirrored border, where photons would count twice.

        An array too small for a single block is mirrored all the same.
        """
        missing = [(0, max(2**self.levels - extent, 0)) for extent in counts.shape]
        if any(after for _, after in missing):
            counts = np.pad(counts, missing, mode="symmetric")
        return self._details(counts, (), self._shared_sums(counts))

    def _shared_sums(self, counts: np.ndarray) -> np.ndarray | None:
        """In the filterbank, all bands have the coarsest level's t."""
        if self.kind != "filterbank":
            return None
        for level in range(self.levels):
            counts = block_sums(counts, 2**level)
        return counts

    def _details(
        self, signal: np.ndarray, path: Band, shared: np.ndarray | None
    ) -> Iterator[tuple[Band, np.ndarray, np.ndarray]]:
        bands = split(signal, 2 ** len(path), self._decimated)
        for number, band in enumerate(bands):
            if len(path) + 1 < self.levels and (number == 0 or shared is not None):
                yield from self._details(band, (*path, number), shared)
            elif number or any(path):
                yield (*path, number), band, bands[0] if shared is None else shared

    def shrink(
        self, counts: np.ndarray, rule: BandRule, positive: bool = True, margin: int = 0
    ) -> np.ndarray:
        """Transform, replace each detail by the rule's estimate, and invert. Flux is kept.

        `positive` keeps each level's estimate from going below zero. `margin` is how far a rule
        looks beyond its own coefficient.
        """
        block = 2**self.levels
        if self._decimated:
            padded = np.pad(counts, [(0, -extent % block) for extent in counts.shape], "symmetric")
        else:
            padded = mirror(counts, block - 1 + margin)
        estimate = self._rebuild(padded, (), self._shared_sums(padded), rule, positive)
        if not self._decimated:
            return centre(estimate, counts.shape)
        return _restore_block_flux(estimate[tuple(map(slice, counts.shape))], counts, block)

    def _rebuild(
        self,
        signal: np.ndarray,
        path: Band,
        shared: np.ndarray | None,
        rule: BandRule,
        positive: bool,
    ) -> np.ndarray:
        if len(path) == self.levels:
            return (
                rule(path, signal, shared, shared) if shared is not None and any(path) else signal
            )
        step = 2 ** len(path)
        bands = split(signal, step, self._decimated)
        estimates = [self._rebuild(bands[0], (*path, 0), shared, rule, positive)]
        shape = estimates[0].shape
        for number, band in enumerate(bands[1:], 1):
            if shared is None:
                y, t = centre(band, shape), centre(bands[0], shape)
                estimates.append(rule((*path, number), y, t, estimates[0]))
            else:
                estimates.append(self._rebuild(band, (*path, number), shared, rule, positive))
        return merge(estimates, step, self._decimated, positive and not any(path))


def _restore_block_flux(estimate: np.ndarray, counts: np.ndarray, block: int) -> np.ndarray:
    """A partial block at the border trades flux with its mirror image; give that back."""

    def per_block(array: np.ndarray) -> np.ndarray:
        for axis, extent in enumerate(counts.shape):
            sums = np.add.reduceat(array, np.arange(0, extent, block), axis)
            array = sums.take(np.arange(extent) // block, axis)
        return array

    wanted, found = per_block(counts), per_block(estimate)
    scalable = (found > 0) & (wanted >= 0)
    spread = (wanted - found) / per_block(np.ones_like(counts))
    return np.where(scalable, estimate * (wanted / np.where(scalable, found, 1)), estimate + spread)
