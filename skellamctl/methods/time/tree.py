"""Pools frames along their motion, in a tree.

On the way up, three neighbours at a time are added, as far as they agree, in the geometry of the
middle one. Each sum is a brighter image, in which slower motion and smaller changes show. On the
way down, each is predicted from the two sums nearest to it, and keeps of its own estimate only
what its photons insist on. Motion is found on pilot estimates, so an image only goes to the
expensive estimator where its own estimate is wanted: in a steady scene, only the last sum.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from skellamctl.core.correlation import Correlation
from skellamctl.methods.interface import Estimate, Estimator
from skellamctl.methods.time import change, flow, motion, resampling
from skellamctl.methods.time.motion import View
from skellamctl.methods.time.photons import TINY, Photons, pool
from skellamctl.methods.time.pilot import pilot
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.workspace import Workspace

Members = dict[int, np.ndarray]  # The displacement from a sum to each frame in it.
_BRANCHES = 3
_FRAMES_PER_THOROUGH = 16  # Such an estimate costs several quick ones.
_SURVEYED_PIXELS = 2**20  # Of a level, for its unsteadiness.
_MARGIN = 12  # Pixels round a moving scene, so that its sums also hold what only some frames see.
_LEAST_DISTRUST = 0.02  # Of a displacement: about the distrust that chance gives.
_ORPHANED = 0.25  # With less of a prediction than this, an image falls back on its own estimate.
_LEAST_NUDGE = 0.02  # Pixels. Less is not worth a second prediction.
_MANY_ORPHANS = 0.01  # Of an image's pixels. For fewer, as in a sliver at its border, a pilot does.


@dataclass(frozen=True)
class Footage:
    """Frames, with the estimators for them and for the few sums that deserve more time."""

    seen: Observation
    quick: Estimator
    thorough: Estimator
    workspace: Workspace
    margin: int = 0  # Unexposed pixels round each frame's photons.
    estimated: dict[int, Estimate] = field(default_factory=dict)  # The frames taken alone so far.

    def __len__(self) -> int:
        return len(self.seen.counts)

    def photons(self, frame: int) -> Photons:
        return Photons.of(self.seen[frame], self.margin)

    def alone(self, frame: int) -> np.ndarray:
        if frame not in self.estimated:
            self.workspace.checkpoint()
            self.estimated[frame] = self.quick(self.seen[frame], self.workspace)
        return piled(self.estimated[frame].rate)

    def rate_of(self, total: Photons, thorough: bool) -> np.ndarray:
        self.workspace.checkpoint()
        if not total.exposure.any():
            return np.zeros_like(total.light)
        shape = (*self.seen.counts.shape[1:-2], *total.light.shape[1:])
        seen, frames = total.observation(shape, self.seen)
        estimator = self.thorough if thorough else self.quick
        return piled(estimator(seen, self.workspace).rate / np.float32(frames))


def _padded(images: np.ndarray, margin: int) -> np.ndarray:
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(margin, margin)] * 2, "edge")


def piled(rate: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rate, np.float32).reshape(-1, *rate.shape[-2:])


@dataclass(frozen=True)
class Level:
    photons: Callable[[int], Photons]
    alone: Callable[[int], np.ndarray]  # An image's own estimate.
    pilots: list[np.ndarray]
    displacements: list[np.ndarray]  # From each image to the next.
    anchors: list[int]  # For each image, the one on the level below whose geometry it has.


def _registered(
    footage: Footage, photons: Callable[[int], Photons], guesses: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each image's pilot estimate, and the displacements between them."""
    footage.workspace.checkpoint()
    correlation = footage.seen.correlation
    spread = motion.noise_spread(correlation)
    pilots = parallel_map(lambda n: pilot(photons(n), spread), range(len(guesses) + 1))
    return pilots, motion.register(lambda n: View(photons(n), pilots[n]), guesses, correlation)


def first_level(footage: Footage) -> Level:
    guesses = [motion.at_rest(footage.seen.counts.shape)] * (len(footage) - 1)
    return Level(
        footage.photons, footage.alone, *_registered(footage, footage.photons, guesses), []
    )


def _level_above(
    footage: Footage, below: Level, members: list[Members]
) -> tuple[Level, list[Members]]:
    shape, count = below.pilots[0].shape, len(below.pilots)
    rest = motion.at_rest(shape)
    groups = [part.tolist() for part in np.array_split(range(count), -(-count // _BRANCHES))]
    anchors = [group[len(group) // 2] for group in groups]

    def gather(group: list[int]) -> Members:
        ways = {
            n: motion.between(below.displacements, group[len(group) // 2], n, rest) for n in group
        }
        return {
            frame: motion.followed(ways[n], displacement)
            for n in group
            for frame, displacement in members[n].items()
        }

    def add(displacements: Members) -> Photons:
        # Always from the frames themselves, so that no photon's place is rounded twice.
        return pool(
            (footage.photons(frame), motion.per_pixel(motion.untorn(displacement), shape))
            for frame, displacement in displacements.items()
        )

    gathered = parallel_map(gather, groups)
    sums = parallel_map(add, gathered)
    few = len(sums) <= max(len(footage) / _FRAMES_PER_THOROUGH, 1)
    guesses = [
        motion.between(below.displacements, *pair, rest) for pair in itertools.pairwise(anchors)
    ]
    level = Level(
        sums.__getitem__,
        lambda n: footage.rate_of(sums[n], thorough=few),
        *_registered(footage, sums.__getitem__, guesses),
        anchors,
    )
    return level, gathered


def _share_motion(above: Level, below: Level) -> None:
    """Motion too slow to show between neighbours is spread over the displacements below.

    Those that are least trusted take most of it: across a cut, the motion found means nothing.
    """
    rest = motion.at_rest(below.pilots[0].shape)
    for displacement, (start, end) in zip(
        above.displacements, itertools.pairwise(above.anchors), strict=True
    ):
        missed = (displacement - motion.between(below.displacements, start, end, rest))[:2]
        distrust = (
            1
            + _LEAST_DISTRUST
            - np.array([each[2].mean() for each in below.displacements[start:end]])
        )
        for n, share in enumerate((distrust / distrust.sum()).tolist(), start):
            back = motion.between(below.displacements, n, start, rest)[:2] / np.float32(flow.CELL)
            below.displacements[n][:2] += share * resampling.linear(missed, back)


def _handed_down(
    above: Level, estimates: list[np.ndarray], level: Level, correlation: Correlation
) -> list[np.ndarray]:
    """The estimates of `level`, given those of the level above."""
    shape, numbers = level.pilots[0].shape, range(len(level.pilots))
    rest, spread = motion.at_rest(shape), motion.noise_spread(correlation)

    # A sum's estimate fills a dead pixel better than any frame's could.
    exposed = (above.photons(n).seen.max(0, keepdims=True) for n in range(len(estimates)))
    seen = [own if own.min() == 1 else ndimage.grey_closing(own, (1, 3, 3)) for own in exposed]
    orphaned = [0.0] * len(numbers)

    def predict(n: int, own: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        place = float(np.interp(n, above.anchors, range(len(above.anchors))))
        photons = level.photons(n)
        total, weights = np.zeros(shape, np.float32), np.zeros(shape[1:], np.float32)
        for parent in range(int(place), int(np.ceil(place)) + 1):
            displacement = motion.between(
                level.displacements, n, above.anchors[parent], rest
            ).copy()
            displacement[:2] += shifts
            way = motion.per_pixel(motion.untorn(displacement), shape)
            weight = (
                way[2] * resampling.nearest(seen[parent], way[:2])[0] * (1 - abs(place - parent))
            )
            total += weight * resampling.cubic(estimates[parent], way[:2])
            weights += weight
        share = np.minimum(weights / _ORPHANED, 1)
        orphaned[n] = float(np.mean(photons.seen * (1 - share)))
        total *= share / (weights + TINY)
        total *= Photons(photons.layers * share).gains_over(total / (share + TINY), spread)
        return total + (1 - share) * own

    def misfit(n: int) -> np.ndarray:
        photons, rate = level.photons(n), predictions[n]
        residual = photons.light / (photons.exposure + TINY) - rate
        return flow.moments(rate, residual, flow.precision(photons, rate, spread))

    def nudge(n: int) -> None:
        if abs(nudges[n]).max() > _LEAST_NUDGE:
            predictions[n] = predict(n, level.pilots[n], nudges[n])

    def correct(n: int) -> None:
        photons, predicted = level.photons(n), predictions[n]
        gates = change.gates(predicted, photons, correlation, unsteady)
        if orphaned[n] > _MANY_ORPHANS:
            own = level.alone(n)
            predictions[n] = change.corrected(predict(n, own, nudges[n]), own, photons, gates)
            return
        predictions[n] = change.corrected(predicted, level.pilots[n], photons, gates)
        if change.matters(predictions[n] - predicted, predicted, photons):
            predictions[n] = change.corrected(predicted, level.alone(n), photons, gates)

    predictions = parallel_map(lambda n: predict(n, level.pilots[n]), numbers)
    # A clean prediction shows the motion better than a noisy neighbour did.
    nudges = flow.shifts_from(parallel_map(misfit, numbers))
    parallel_map(nudge, numbers)
    some = numbers[:: -(-len(numbers) * predictions[0].size // _SURVEYED_PIXELS) | 1]
    unsteady = change.unsteadiness([(predictions[n], level.photons(n)) for n in some], correlation)
    parallel_map(correct, numbers)
    return predictions


def _climbed(footage: Footage, frames: Level) -> list[Level]:
    levels = [frames]
    rest = motion.at_rest(levels[0].pilots[0].shape)
    members = [{frame: rest} for frame in range(len(footage))]
    while len(members) > 1:
        level, members = _level_above(footage, levels[-1], members)
        levels.append(level)
    return levels


def moves_slowly(footage: Footage, frames: Level) -> bool:
    """Whether sums of frames show a motion that the frames do not."""
    return any(motion.scene_creeps(level.displacements) for level in _climbed(footage, frames))


def _up_and_down(footage: Footage, frames: Level) -> list[np.ndarray]:
    levels = _climbed(footage, frames)
    above = levels.pop()
    estimates = [above.alone(0)]
    while levels:
        footage.workspace.checkpoint()
        _share_motion(above, levels[-1])
        estimates = _handed_down(above, estimates, levels[-1], footage.seen.correlation)
        above = levels.pop()
    return estimates


def pooled(footage: Footage, frames: Level) -> np.ndarray:
    """The rate (frames, planes, rows, columns). It refines the displacements of `frames`."""
    if min(frames.pilots[0].shape[1:]) < 2 * _MARGIN or not motion.travels(frames.displacements):
        return np.array(_up_and_down(footage, frames))
    footage, cells = replace(footage, margin=_MARGIN), _MARGIN // flow.CELL
    pilots = [_padded(rate, _MARGIN) for rate in frames.pilots]
    displacements = [_padded(displacement, cells) for displacement in frames.displacements]

    def alone(frame: int) -> np.ndarray:
        return _padded(frames.alone(frame), _MARGIN)

    rates = _up_and_down(footage, Level(footage.photons, alone, pilots, displacements, []))
    frames.displacements[:] = [
        displacement[:, cells:-cells, cells:-cells].copy() for displacement in displacements
    ]
    return np.array([rate[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN] for rate in rates])
