"""The strategy for time: pool along the motion, and keep the events."""

from dataclasses import dataclass, replace

import numpy as np

from skellamctl.estimators.adaptive.stacks import blocks, mixing, motion, survey, tree
from skellamctl.estimators.adaptive.stacks.amplitude import restore_amplitude
from skellamctl.estimators.adaptive.stacks.photons import Photons, keep_total, part_of, pool
from skellamctl.estimators.adaptive.stacks.steady import Steadied
from skellamctl.estimators.interface import (
    Estimate,
    Estimator,
    Fit,
    Fitted,
    Patch,
    Sample,
    Settings,
)
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

_BYTES_PER_VOXEL = 56  # Of a block, at the peak.
_FRAME_BYTES, _MOST_FRAME_BYTES = 150, 550  # For a thread, a pixel: ours, and with an estimator's.
_FEWEST_FRAMES = 4  # In which a footprint could be told from its trace.
_SUMMED_FRAMES = 27  # In the sums that an estimator is fitted to.


def _estimates(footage: tree.Footage, always: bool = True) -> list[mixing.Movie]:
    """Pooled along the motion; and unless the scene is rigid, as events and frame by frame."""
    frames = tree.first_level(footage)
    pooled = tree.pooled(footage, frames)
    if len(footage) < _FEWEST_FRAMES:
        return [pooled]
    steadied = Steadied.of(footage, frames.links)
    if not (always or motion.deforms(frames.links) or steadied.has_events):
        return [pooled]
    return [pooled, steadied.rate(pooled), frames.rates]


@dataclass(frozen=True)
class _Movie:
    quick: Estimator
    thorough: Estimator

    def __call__(self, seen: Observation, workspace: Workspace) -> Estimate:
        footage = tree.Footage(seen, self.quick, self.thorough, workspace)
        estimates = _estimates(footage, always=False)
        rate = (
            mixing.mixed(footage, estimates, _estimates)
            if estimates[1:]
            else np.asarray(estimates[0])
        )
        restore_amplitude(footage, rate)
        for frame in range(len(footage)):
            keep_total(footage.photons(frame), rate[frame])
        return Estimate(np.reshape(rate, seen.counts.shape))


def _summed(patch: Patch) -> Patch:
    """As bright as the sums that are to be estimated. Motion blurs it, which a fit can bear."""
    seen = patch.observation
    frames = range(min(len(seen.counts), _SUMMED_FRAMES))
    total = pool((Photons.of(part_of(seen, frame)), 1.0) for frame in frames)
    return Patch.of(total.observation(seen.counts.shape[1:], seen.correlation)[0], patch.weight)


def fit(fit_rest: Fit, sample: Sample, settings: Settings) -> Fitted:
    singles = [Patch.of(part_of(p.observation, len(p.counts) // 2), p.weight) for p in sample]
    quick = fit_rest(singles, replace(settings.rest, in_bulk=True))
    thorough = fit_rest([*map(_summed, sample)], settings.rest)
    found, footprint = survey.survey(sample, quick.apply), blocks.lattice(settings, fading=True)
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
