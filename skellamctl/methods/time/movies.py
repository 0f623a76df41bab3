"""The strategy for time: pool along the motion, and keep the events."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skellamctl.methods import blocks
from skellamctl.methods.interface import (
    Estimator,
    Fit,
    Fitted,
    Patch,
    Sample,
    Settings,
)
from skellamctl.methods.time import change, grain, mixing, motion, survey, tree
from skellamctl.methods.time.checking import Checked
from skellamctl.methods.time.registration import Events, Registered
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

_BYTES_PER_VOXEL = 64  # Of a block, at the peak.
_FRAME_BYTES, _MOST_FRAME_BYTES = 150, 550  # For a thread, a pixel: ours, and with an estimator's.
_FEWEST_FRAMES = 4  # In which an event's shape could be told from its trace.
# Two frames do not follow each other if they agree less than this share of the usual, or if one is
# this many times as bright, given a few photons to tell by.
_BROKEN, _JUMP, _FEW_PHOTONS = 0.85, 4.0, 10.0
_MOST_MISSED = 0.004  # Of the noise: about what good pooling leaves.


def _odd_frames(footage: tree.Footage, frames: tree.Level) -> np.ndarray:
    """Short runs that break the chain on both sides, as a flash or a closed shutter does."""
    odd = np.zeros(len(footage), bool)
    if len(footage) < _FEWEST_FRAMES:
        return odd
    trust = np.array([displacement[2].mean() for displacement in frames.displacements])
    light, exposure = np.array(
        [footage.photons(n).layers[:2].sum((1, 2, 3), float) for n in range(len(odd))]
    ).T
    level = np.log(
        (np.maximum(light, 0) + _FEW_PHOTONS)
        / (exposure + _FEW_PHOTONS * exposure.sum() / max(light.sum(), 1))
    )
    breaks = np.flatnonzero(
        (trust < _BROKEN * np.median(trust)) | (abs(np.diff(level)) > np.log(_JUMP))
    )
    for start, stop in itertools.pairwise(breaks + 1):
        odd[start:stop] = stop - start <= max(len(odd) // 8, 1)
    return odd & (odd.mean() < 1 / 3)


def _as_events(footage: tree.Footage, frames: tree.Level, rest: np.ndarray) -> Events | None:
    """As a steady image with events on it, if it has any. The `rest` fills what that leaves."""
    if len(footage) < _FEWEST_FRAMES:
        return None
    registered = Registered.of(footage, frames.displacements)
    return registered.estimate(rest) if registered.has_events else None


def _explained(footage: tree.Footage, frames: tree.Level, rate: np.ndarray) -> bool:
    """Whether `rate` misses next to nothing. If so, it is corrected in place for what it does."""
    correlation = footage.seen.correlation

    def missed(frame: int) -> tuple[float, list[np.ndarray] | None]:
        photons = footage.photons(frame)
        gates = change.gates(rate[frame], photons, correlation)
        roughly = change.corrected(rate[frame], frames.pilots[frame], photons, gates) - rate[frame]
        matters = change.matters(roughly, rate[frame], photons)
        return float(
            change.energy(roughly, rate[frame], photons).mean()
        ), gates if matters else None

    def correct(frame: int) -> None:
        if (gates := opened[frame]) is not None:
            rate[frame] = change.corrected(
                rate[frame], frames.alone(frame), footage.photons(frame), gates
            )

    energies, opened = zip(*parallel_map(missed, range(len(footage))), strict=True)
    if np.mean(energies) > _MOST_MISSED:
        return False
    parallel_map(correct, range(len(footage)))
    return True


def _moves(frames: tree.Level) -> bool:
    return motion.travels(frames.displacements) or motion.deforms(frames.displacements)


def _again(with_events: bool, footage: tree.Footage) -> tuple[np.ndarray, Events | None]:
    pooled = tree.pooled(footage, frames := tree.first_level(footage))
    if not with_events:
        return pooled, None
    return pooled, Registered.of(footage, frames.displacements).estimate(pooled)


def _estimate(footage: tree.Footage, frames: tree.Level) -> np.ndarray:
    """As events, pooled along the motion, or a mix of those and of each frame's own estimate."""
    events, at_rest = None, not _moves(frames)
    if at_rest:
        darkest = -np.float32(np.mean(footage.seen.pedestal))
        events = _as_events(footage, frames, np.maximum(frames.pilots, darkest))
        at_rest = events is None or not tree.moves_slowly(footage, frames)
        if at_rest and events is not None and _explained(footage, frames, events.rate):
            return events.rate
    pooled = tree.pooled(footage, frames)
    if not at_rest or _moves(frames):  # Pooling has refined the motion.
        events = _as_events(footage, frames, pooled)
    if events is None and not motion.deforms(frames.displacements):
        return pooled
    if mixing.pays_alone(footage, pooled):
        return mixing.with_frames(footage, pooled, events, partial(_again, events is not None))
    return pooled if events is None else mixing.with_events(footage, pooled, events)


@dataclass(frozen=True)
class _Movie:
    quick: Estimator
    thorough: Estimator

    def __call__(self, seen: Observation, workspace: Workspace, whole: bool = True) -> np.ndarray:
        footage = tree.Footage(seen, self.quick, self.thorough, workspace)
        frames = tree.first_level(footage)
        if whole and (odd := _odd_frames(footage, frames)).any():
            rate = np.empty(seen.counts.shape, np.float32)
            for chosen in odd, ~odd:
                rate[chosen] = self(seen[chosen], workspace, whole=False)
            return rate
        rate = np.reshape(_estimate(footage, frames), seen.counts.shape)
        grain.restore(seen, rate)
        return rate


def fit(fit_rest: Fit, sample: Sample, settings: Settings) -> Fitted:
    singles = [Patch(p.observation[len(p.counts) // 2], p.weight) for p in sample]
    quick = fit_rest(singles, replace(settings.rest, in_bulk=True))
    found, receptive_field = survey.survey(sample), blocks.of_stack(settings, fading=True)
    sums = [Patch(total, patch.weight) for total, patch in zip(found.sums, sample, strict=False)]
    thorough = fit_rest(sums, settings.rest)
    voxels = blocks.block_voxels(settings.shape, receptive_field)
    frame = voxels // min(settings.shape[0], receptive_field.grid[0])
    inner = max(quick.bytes_per_thread, thorough.bytes_per_thread)
    return Fitted(
        blocks.InBlocks(Checked(_Movie(quick.apply, thorough.apply)), receptive_field),
        receptive_field,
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


def widest_field(_: ReceptiveField, settings: Settings) -> ReceptiveField:
    return blocks.of_stack(settings, fading=True)
