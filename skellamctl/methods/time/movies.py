"""The strategy for time: pool along the motion, and keep the events."""

from dataclasses import dataclass, replace

import numpy as np

from skellamctl.methods.interface import (
    Estimate,
    Estimator,
    Fit,
    Fitted,
    Patch,
    Sample,
    Settings,
)
from skellamctl.methods.time import blocks, mixing, motion, survey, tree
from skellamctl.methods.time.amplitude import restore_amplitude
from skellamctl.methods.time.photons import keep_total, part_of
from skellamctl.methods.time.steady import Steadied
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.workspace import Workspace

_BYTES_PER_VOXEL = 64  # Of a block, at the peak.
_FRAME_BYTES, _MOST_FRAME_BYTES = 150, 550  # For a thread, a pixel: ours, and with an estimator's.
_FEWEST_FRAMES = 4  # In which a footprint could be told from its trace.
# Below both other estimates. Events of a bright point ring in the dark round it.
_DEEPEST_DIP = 0.3


def _estimates(
    footage: tree.Footage, count: int | None = None
) -> tuple[list[mixing.Movie], list[np.ndarray]]:
    """Pooled; frame by frame; and as events: `count`, or as many as are needed. And the motion."""
    frames = tree.first_level(footage)
    pooled, as_events = tree.pooled(footage, frames), []
    if count != 2 and len(footage) >= _FEWEST_FRAMES:
        steadied = Steadied.of(footage, frames.links)
        as_events = [steadied.rate(pooled)] if count or steadied.has_events else []
        del steadied
    if count or as_events or motion.deforms(frames.links):
        return [pooled, parallel_map(frames.alone, range(len(footage))), *as_events], frames.links
    return [pooled], frames.links


@dataclass(frozen=True)
class _Movie:
    quick: Estimator
    thorough: Estimator

    def __call__(self, seen: Observation, workspace: Workspace) -> Estimate:
        footage = tree.Footage(seen, self.quick, self.thorough, workspace)
        estimates, links = _estimates(footage)
        rate = np.asarray(estimates[0])
        if estimates[1:]:
            rate = mixing.mixed(
                footage, estimates, lambda other: _estimates(other, len(estimates))[0]
            )
            restore_amplitude(footage, rate, links)
            for frame, (pooled, apart, *_) in enumerate(zip(*estimates, strict=True)):
                least = np.minimum(pooled, apart)
                np.maximum(rate[frame], least - _DEEPEST_DIP * abs(least), out=rate[frame])
        for frame in range(len(footage)):
            keep_total(footage.photons(frame), rate[frame])
        return Estimate(np.reshape(rate, seen.counts.shape))


def fit(fit_rest: Fit, sample: Sample, settings: Settings) -> Fitted:
    singles = [Patch.of(part_of(p.observation, len(p.counts) // 2), p.weight) for p in sample]
    quick = fit_rest(singles, replace(settings.rest, in_bulk=True))
    found, footprint = survey.survey(sample), blocks.lattice(settings, fading=True)
    sums = [Patch.of(total, patch.weight) for total, patch in zip(found.sums, sample, strict=False)]
    thorough = fit_rest(sums, settings.rest)
    voxels = blocks.block_voxels(settings.shape, footprint)
    frame = voxels // min(settings.shape[0], footprint.grid[0])
    inner = max(quick.bytes_per_thread, thorough.bytes_per_thread)
    return Fitted(
        blocks.InBlocks(_Movie(quick.apply, thorough.apply), footprint),
        footprint,
        thorough.levels,
        bytes_per_pixel=4,
        bytes_per_thread=min(inner + _FRAME_BYTES * frame, _MOST_FRAME_BYTES * frame),
        weights=thorough.weights,
        bytes_per_block=_BYTES_PER_VOXEL * voxels,
        facts={
            "motion": {
                "drift": [round(pixels, 2) + 0.0 for pixels in found.drift],
                "speed": round(found.speed, 2),
            }
        },
    )
