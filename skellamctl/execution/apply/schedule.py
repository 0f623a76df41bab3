"""Shares a memory allowance among tiles and threads."""

import math
import sys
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
from skellamctl.runtime.workspace import BLOCK_PIXELS

_CACHED_PIXELS = 2**18  # A tile this small stays in the processor's cache.
# Bytes a pixel, as measured, besides the method's own: counts and results; weights; error maps.
_BASE_BYTES, _WEIGHT_BYTES, _UNCERTAINTY_BYTES = 12, 20, 28
_MOST_STAGE_BYTES = 400  # A pixel, for an image smaller than the tiles that stages cut.
_STAGES_SHARE = 0.7  # Of the memory, at most; the rest holds the tile.
_LEAST_STAGE_PIXELS = 480**2  # Any fewer, and the network's tiles would be all halo.
_LEANEST = "sh"  # The method to suggest when memory is short.
_EFFICIENT_SIDE = 10  # Times the halo: beyond that a larger tile saves little halo.


@dataclass(frozen=True)
class Schedule:
    tile: Shape
    together: int  # Tiles at a time.
    threads: int  # In all.
    stage_pixels: int  # For the workspace.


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
    per_block = max(fit.bytes_per_block for fit in fits)
    extent, memory = receptive_field.largest_tile(extent), memory - per_block
    threads, stage_pixels = thread_count(), sys.maxsize
    if any(receptive_field.overlap) and not per_block:
        # All threads share a plane's stages. Where memory is short, one takes them in small tiles.
        smallest = tile_size(extent, receptive_field, 1, chunks, shape)
        block = receptive_field.pixels_held(smallest, shape)
        channels, per_stage = (
            math.prod(shape[a] for a in plan.along[:-2]),
            per_thread / BLOCK_PIXELS,
        )
        room = int((memory / block - per_pixel) * block / per_stage)
        if room > block / channels:
            per_pixel, per_thread = per_pixel + int(per_stage / channels), 0
        else:
            threads, stage_pixels = 1, min(max(room, _LEAST_STAGE_PIXELS), block // channels)
            per_thread = int(per_stage * stage_pixels)
    else:
        per_thread = min(per_thread, _MOST_STAGE_BYTES * receptive_field.pixels_held(shape, shape))
        threads = min(max(int(_STAGES_SHARE * memory / max(per_thread, 1)), 1), threads)
    pixels = (memory - threads * per_thread) / per_pixel
    ample_sides = [(_EFFICIENT_SIDE - 2) * r + 1 for r in receptive_field.mean_halo]
    efficient = receptive_field.pixels_held(receptive_field.largest_tile(tuple(ample_sides)), shape)
    # A few large tiles waste less halo than many small ones, if threads can share each.
    together = threads if pixels / threads > efficient / 3 or not per_thread else 1
    together = 1 if per_block else together
    # Planes that are stored together, as interleaved channels are, come in one tile.
    planes = int(np.delete(np.minimum(grain_of(extent, chunks), extent), plan.along).prod())
    ample = max(efficient * planes, _CACHED_PIXELS, 2 * math.prod(chunks or ()))
    size = tile_size(extent, receptive_field, min(pixels / together, ample), chunks, shape)
    needed = receptive_field.pixels_held(size, shape)
    if needed > max(pixels, 0):
        least = per_block + threads * per_thread + (needed + 1) * per_pixel
        other_way = (
            "lower --levels" if plan.method.name == _LEANEST else f"choose method {_LEANEST}"
        )
        raise SkellamError(
            f"method {plan.method.name} needs {format_size(least)} of memory here; "
            f"raise --max-memory, or {other_way}"
        )
    return Schedule(size, int(min(together, pixels // needed)), threads, stage_pixels)
