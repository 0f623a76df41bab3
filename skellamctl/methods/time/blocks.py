"""Cuts a stack into overlapping blocks, which are estimated apart.

The blocks depend on the stack's shape alone. Within one, anything may depend on anything, and still
tiles give one result and memory does not grow with the stack.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skellamctl.methods.interface import Estimate, Estimator, Settings
from skellamctl.methods.time.photons import Photons, keep_total
from skellamctl.model.image import Shape
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import checked

_VOXELS = 2**23  # To a block, at most. A large stack gets half, to run in less memory.
_LONGEST, _WIDEST = 256, 448  # Along a stack's axes, and in its planes.
_SHARED_PLANES, _SHARED_PIXELS = 16, 32  # By neighbouring blocks.


def _side(extent: int, parts: int, overlap: int) -> int:
    return extent if parts == 1 else math.ceil((extent - overlap) / parts) + overlap


def lattice(settings: Settings, fading: bool) -> ReceptiveField:
    """Blocks of one size that fill the stack.

    Neighbours in space see the same photons where they meet, so one simply takes over there. Those
    in time pool different ones, and need `fading` into each other along the first axis.
    """
    shape, stacked = settings.shape, len(settings.shape) - 2
    voxels = _VOXELS // (2 if settings.is_large_stack else 1)
    limits = (_LONGEST,) * stacked + (_WIDEST,) * 2
    overlaps = (_SHARED_PLANES,) * stacked + (_SHARED_PIXELS,) * 2
    parts = [1] * len(shape)
    while True:
        sides = [*map(_side, shape, parts, overlaps)]
        fullness = np.divide(sides, limits)
        if fullness.max() <= 1 and math.prod(sides) <= voxels:
            break
        parts[fullness.argmax()] += 1
    # An axis that fits in one block leaves room for the longer stacks that a fit may be used on.
    steps = (max(side, 4 * shared) - shared for side, shared in zip(sides, overlaps, strict=True))
    fade = (fading * overlaps[0], *(0,) * (len(shape) - 1))
    return ReceptiveField((0,) * len(shape), tuple(steps), overlap=overlaps, fade=fade)


def _spans(extent: int, step: int, overlap: int, fade: int) -> list[tuple[slice, np.ndarray]]:
    """Each block along an axis, with its share in the result."""
    ramp = np.sin(np.pi / 2 * (np.arange(fade, dtype=np.float32) + 0.5) / max(fade, 1)) ** 2
    rise = np.pad(ramp, (overlap - fade) // 2, constant_values=(0, 1))
    spans = []
    for start in range(0, max(extent - overlap, 1), step):
        stop = min(start + step + overlap, extent)
        share = np.ones(stop - start, np.float32)
        if start:
            share[:overlap] = rise
        if stop < extent:
            share[-overlap:] = 1 - rise
        spans.append((slice(start, stop), share))
    return spans


def independent(seen: Observation, first: int = 0) -> Observation:
    """From plane `first` on, those that share no noise."""
    return seen[first :: seen.lag + 1] if seen.lag else seen


@dataclass(frozen=True)
class Checked:
    """A block's estimate, checked, and with the flux of each plane's own counts."""

    pool: Callable[[Observation, Workspace], np.ndarray]  # Takes planes with independent noise.

    def __call__(self, seen: Observation, workspace: Workspace) -> Estimate:
        rate, step = np.empty(seen.counts.shape, np.float32), seen.lag + 1
        for first in range(min(step, len(rate))):
            rate[first::step] = self.pool(independent(seen, first), workspace)
        rate = checked(seen, rate)
        for number, plane in enumerate(rate):
            keep_total(Photons.of(seen[number]), plane.reshape(-1, *plane.shape[-2:]))
        return Estimate(rate)


@dataclass(frozen=True)
class InBlocks:
    estimator: Estimator
    receptive_field: ReceptiveField

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        shape = observation.counts.shape
        rate = np.zeros(shape, np.float32)
        axes = map(
            _spans,
            shape,
            self.receptive_field.grid,
            self.receptive_field.overlap,
            self.receptive_field.fade,
        )
        for spans in itertools.product(*axes):
            window, shares = zip(*spans, strict=True)
            block = self.estimator(observation[window], workspace).rate
            for share in np.ix_(*shares):
                block *= share
            rate[window] += block
        return Estimate(rate)


def block_voxels(shape: Shape, receptive_field: ReceptiveField) -> int:
    return math.prod(
        np.minimum(shape, np.add(receptive_field.grid, receptive_field.overlap)).tolist()
    )
