"""Shares a memory allowance among tiles and threads."""

import math
from dataclasses import dataclass

import numpy as np

from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Shape
from skellamctl.model.sizes import format_size
from skellamctl.noise import exposure
from skellamctl.runtime.threads import thread_count
from skellamctl.runtime.tiling import extent_of, grain_of, tile_size

_CACHED_PIXELS = 2**18  # A tile this small stays in the processor's cache.
# Bytes a pixel, as measured, besides the method's own: counts and results; weights; error maps.
_BASE_BYTES, _WEIGHT_BYTES, _UNCERTAINTY_BYTES = 12, 20, 28
_MOST_STAGE_BYTES = 400  # A pixel, for an image smaller than the tiles that stages cut.
_STAGES_SHARE = 0.7  # Of the memory, at most; the rest holds the tile.
_GROWTH = 3.0  # Of those stages' tiles, where even then they take no more than the rest would.
_LEAST_GROWTH = 0.25  # Where memory is short. Any smaller, and their tiles would be all halo.
_LEANEST = "sh"  # The method to suggest when memory is short.
_EFFICIENT_SIDE = 10  # Times the halo: beyond that a larger tile saves little halo.


@dataclass(frozen=True)
class Schedule:
    tile: Shape
    together: int  # Tiles at a time.
    threads: int  # In all.
    growth: float  # For the workspace.


def schedule(
    data: Acquisition,
    plan: Plan,
    memory: int,
    uncertainty: bool,
    extent: Shape,
    chunks: Shape | None,
) -> Schedule:
    """For a region of `extent`, stored in `chunks`."""
    receptive_field, fits = plan.receptive_field(data, uncertainty), plan.fits.values()
    shape, weighted = extent_of(data.layout.photons), data.may_have_weights
    per_pixel = max(fit.bytes_per_pixel for fit in fits) + data.pixels.dtype.itemsize
    per_pixel += _BASE_BYTES + _WEIGHT_BYTES * weighted + _UNCERTAINTY_BYTES * uncertainty
    per_thread = max(weighted * exposure.BYTES_PER_THREAD, *(f.bytes_per_thread for f in fits))
    per_thread = min(per_thread, _MOST_STAGE_BYTES * receptive_field.pixels_held(shape, shape))
    per_block = max(fit.bytes_per_block for fit in fits)
    memory -= per_block
    threads = min(max(int(_STAGES_SHARE * memory / max(per_thread, 1)), 1), thread_count())
    growth = _GROWTH if 0 < _GROWTH * threads * per_thread < (1 - _STAGES_SHARE) * memory else 1
    if len(plan.along) == 2 and per_thread > _STAGES_SHARE * memory:
        growth = max((1 - _STAGES_SHARE) * memory / per_thread, _LEAST_GROWTH)
    smallest = tile_size(extent, receptive_field, 1, chunks, shape)
    spare = memory - per_pixel * (receptive_field.pixels_held(smallest, shape) + 1)
    if len(plan.along) == 2 and per_thread and spare < threads * per_thread * growth:
        # A wide halo comes first: the stages can make do with smaller tiles of their own.
        threads, growth = 1, max(min(spare / per_thread, growth), _LEAST_GROWTH)
    pixels = (memory - threads * per_thread * growth) / per_pixel
    efficient = receptive_field.pixels_held(
        [(_EFFICIENT_SIDE - 2) * r + 1 for r in receptive_field.mean_halo], shape
    )
    # A few large tiles waste less halo than many small ones, if threads can share each.
    together = threads if pixels / threads > efficient / 3 or not per_thread else 1
    together = 1 if per_block else together
    # Planes that are stored together, as interleaved channels are, come in one tile.
    planes = int(np.delete(np.minimum(grain_of(extent, chunks), extent), plan.along).prod())
    ample = max(efficient * planes, _CACHED_PIXELS, 2 * math.prod(chunks or ()))
    size = tile_size(extent, receptive_field, min(pixels / together, ample), chunks, shape)
    needed = receptive_field.pixels_held(size, shape)
    if needed > max(pixels, 0):
        least = max(needed * per_pixel / (1 - _STAGES_SHARE), growth * per_thread / _STAGES_SHARE)
        other_way = (
            "lower --levels" if plan.method.name == _LEANEST else f"choose method {_LEANEST}"
        )
        if per_block:
            least = per_block + max(per_thread + needed * per_pixel, per_thread / _STAGES_SHARE)
        raise SkellamError(
            f"method {plan.method.name} needs {format_size(least)} of memory here; "
            f"raise --max-memory, or {other_way}"
        )
    return Schedule(size, int(min(together, pixels // needed)), threads, growth)
