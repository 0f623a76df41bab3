"""A quick look at a few frames: how they move, and whether they show one scene at all."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from skellamctl.methods.interface import Estimate, Sample
from skellamctl.methods.time import motion, tree
from skellamctl.methods.time.checking import independent
from skellamctl.methods.time.photons import TINY, Photons, pool
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

_FRAMES, _SIDE, _PATCHES = 9, 128, 3
_BLUR = 1.5  # Pixels: enough to show the edges of a dim frame.
_SHADING = 9  # Pixels. Unrelated pictures share what is wider, if one lamp lit them.
_AGREEING = 0.85  # Unrelated pictures of like objects can be warped to agree in most places.
_ALIKE = 0.5


@dataclass(frozen=True)
class Survey:
    """From each frame to the next, as means over the photons."""

    agreement: float  # From 0 to 1.
    drift: tuple[float, float]  # Pixels down and across.
    speed: float  # Pixels, as a root mean square.
    likeness: float  # The correlation of their detail, where it lies.
    sums: list[Observation]  # Of each patch's frames, as far as they agree.

    @property
    def is_one_scene(self) -> bool:
        """Dim frames agree. Bright slices differ beyond their noise, but are still alike."""
        return self.agreement > _AGREEING or self.likeness > _ALIKE


def middle(seen: Observation, sides: tuple[int, ...]) -> Observation:
    starts = [max(n - side, 0) // 2 for n, side in zip(seen.counts.shape, sides, strict=True)]
    return seen[tuple(slice(a, a + side) for a, side in zip(starts, sides, strict=True))]


def excerpts(sample: Sample) -> list[Observation]:
    """A few consecutive frames of a few patches."""
    sides = (_FRAMES,) * (sample[0].counts.ndim - 2) + (_SIDE, _SIDE)
    return [middle(independent(patch.observation), sides) for patch in sample[:_PATCHES]]


def _blurred(seen: Observation, _: Workspace) -> Estimate:
    weight = np.ones_like(seen.counts) if seen.weight is None else seen.weight
    light, weight = (
        ndimage.gaussian_filter(values, _BLUR, axes=(-2, -1))
        for values in ((seen.counts - seen.background) * (weight > 0), weight)
    )
    return Estimate(light / (weight + TINY))


def _total(frames: tree.Level) -> Photons:
    shape, count = frames.pilots[0].shape, len(frames.pilots)
    displacements = (
        motion.between(frames.displacements, count // 2, n, motion.at_rest(shape))
        for n in range(count)
    )
    return pool(
        (frames.photons(n), motion.per_pixel(displacement, shape))
        for n, displacement in enumerate(displacements)
    )


def survey(sample: Sample) -> Survey:
    sums, trusts, likenesses, totals = np.zeros(4), [], [], []
    for seen, patch in zip(excerpts(sample), sample, strict=False):
        frames = tree.first_level(tree.Footage(seen, _blurred, _blurred, Workspace()))
        trusts.append(np.zeros((2, len(frames.displacements))))
        for number, (displacement, rate) in enumerate(
            zip(frames.displacements, frames.pilots, strict=False)
        ):
            y, x, trust = motion.per_pixel(displacement, rate.shape)
            light = np.maximum(rate, 0).sum(0) + 1e-9
            terms = 1, trust, trust * y, trust * x, trust * (y * y + x * x)
            photons, *moments = ((light * term).sum(dtype=float) for term in terms)
            trusts[-1][:, number] = moments[0], photons
            sums += moments
        if motion.travels(frames.displacements):
            totals.append(_total(frames).observation(seen.counts.shape[1:], seen)[0])
        else:  # A longer sum shows what a short one hides, such as a camera's fixed pattern.
            every = independent(patch.observation)
            total = Photons(
                reduce(np.add, (Photons.of(every[n]).layers for n in range(len(every.counts))))
            )
            totals.append(total.observation(every.counts.shape[1:], seen)[0])
        detail = np.sqrt(np.maximum([*map(frames.alone, range(len(seen.counts)))], 0), dtype=float)
        detail -= ndimage.uniform_filter(detail, _SHADING, axes=(-2, -1))
        detail = detail.reshape(len(detail), -1)
        energy = np.square(detail).sum(1)
        likenesses.append([(detail[1:] * detail[:-1]).sum(1), (energy[1:] + energy[:-1]) / 2])
    trusted, down, across, squares = sums.tolist()
    trusted, step = trusted or 1e-30, sample[0].observation.lag + 1
    drift = down / trusted / step, across / trusted / step
    speed = (squares / trusted) ** 0.5 / step
    return Survey(_typical(trusts), drift, speed, _typical(likenesses), totals)


def _typical(ratios: list) -> float:
    """The median over pairs of frames, so that one odd frame does not speak for the rest.

    `ratios` has each patch's numerators and denominators, by pair.
    """
    pairs = min(len(own[0]) for own in ratios)
    above, below = np.sum([np.asarray(own)[:, :pairs] for own in ratios], 0)
    return float(np.median(above / (below + 1e-30))) if pairs else 0.0
