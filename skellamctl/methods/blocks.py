"""Cuts a plane or a stack into overlapping blocks, which are estimated apart.

The blocks depend on the image's shape alone. Within one, anything may depend on anything, and still
tiles give one result and memory does not grow with the image.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from skellamctl.methods.interface import Estimate, Estimator, Settings
from skellamctl.model.image import Shape
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import BLOCK_SIDE, Workspace

# With so many pixels shared, the step from one block of a plane to the next is no larger than that
# between any two pixels, even in an empty field.
_PLANE_OVERLAP = 128
_PLANE_GRID = 96  # Holds the network's coarsest bins, and any mosaic's cells.
_PLANE_MARGIN = 64  # Stages mirror about this much round a block.
_FEW_CHANNELS = 4  # More, if they are shared, make a block smaller.
_VOXELS = 2**23  # To a stack's block, at most.
_LARGE_STACK = 2**26  # Voxels, from which a block has half as many, to run in less memory.
_LONGEST, _WIDEST = 256, 448  # Along a stack's axes, and in its planes.
_SHARED_PLANES, _SHARED_PIXELS = 16, 32  # By neighbouring blocks.


def _side(extent: int, parts: int, overlap: int) -> int:
    return extent if parts == 1 else math.ceil((extent - overlap) / parts) + overlap


def _sides(shape: Shape, limits: Shape, overlaps: Shape, voxels: int) -> list[int]:
    """Of the fewest blocks of one size that fill `shape`."""
    parts = [1] * len(shape)
    while True:
        sides = [*map(_side, shape, parts, overlaps)]
        fullness = np.divide(sides, limits)
        if fullness.max() <= 1 and math.prod(sides) <= voxels:
            return sides
        parts[fullness.argmax()] += 1


def of_plane(shape: Shape, channels: int = 1) -> ReceptiveField:
    """Neighbours see the same photons where they meet, so one simply takes over there."""
    widest = max(int(BLOCK_SIDE * min(_FEW_CHANNELS / channels, 1) ** 0.5), 3 * _PLANE_OVERLAP)
    overlaps = (_PLANE_OVERLAP,) * 2
    sides = _sides(shape, (2 * widest,) * 2, overlaps, widest**2)
    # An axis that fits in one block leaves room for the larger images that a fit may be used on.
    sides = [max(side, widest * (side == n)) for side, n in zip(sides, shape, strict=True)]
    steps = (math.ceil((side - _PLANE_OVERLAP) / _PLANE_GRID) * _PLANE_GRID for side in sides)
    return ReceptiveField((0, 0), tuple(steps), (_PLANE_MARGIN,) * 2, overlaps, (0, 0))


def of_stack(settings: Settings, fading: bool) -> ReceptiveField:
    """Neighbours in time pool different photons, and need `fading` along the first axis."""
    shape, stacked = settings.shape, len(settings.shape) - 2
    limits = (_LONGEST,) * stacked + (_WIDEST,) * 2
    overlaps = (_SHARED_PLANES,) * stacked + (_SHARED_PIXELS,) * 2
    sides = _sides(shape, limits, overlaps, _VOXELS // (1 + (math.prod(shape) > _LARGE_STACK)))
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


@dataclass(frozen=True)
class InBlocks:
    """For a tile of several blocks."""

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
