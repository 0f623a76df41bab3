"""The strategy for depth: estimate the slices of all three orientations, and blend them.

Each orientation sees two of the three directions, and is then smoothed along the third. The weights
come from the estimated risk, so voxels with unequal sides get what suits them, known or not.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
from scipy import ndimage

from skellamctl.core.haar import local_mean
from skellamctl.core.risk import PERTURBED_SHARE, WeightSystem, image_risk, perturbation
from skellamctl.methods import blocks
from skellamctl.methods.interface import (
    Estimate,
    Estimator,
    Fit,
    Fitted,
    Patch,
    Sample,
    Settings,
)
from skellamctl.methods.time import change, movies, survey
from skellamctl.methods.time.checking import Checked, independent
from skellamctl.methods.time.photons import Photons
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

_BLURS = (0.8, 1.6, 3.2)  # Voxels, across the slices.
_USUAL_BLUR = (0.5, 0.0, 0.0)  # The share of each step from one of those to the next.
_SPREAD = 0.5  # By how much weights are expected to differ from the usual ones.
_THINNEST = 6  # Planes. Fewer make no image when seen from the side.
_TRIAL_SIDES, _TRIAL_PATCHES = (32, 64, 64), 2
_BYTES_PER_VOXEL = 32  # Of a block, at the peak.


def _slice(seen: Observation, axis: int, index: int) -> Observation:
    part = seen[(*(slice(None),) * axis, index)]
    # Nothing is known of the noise's correlation between planes.
    correlation = seen.correlation.of_line(2 - axis) if axis else seen.correlation
    return replace(part, counts=np.ascontiguousarray(part.counts), correlation=correlation)


@dataclass(frozen=True)
class _Volume:
    plane: Estimator
    axes: tuple[int, ...]  # Across which it is sliced; none to leave its planes apart.
    weights: np.ndarray  # Of all terms but the first.

    def _sliced(self, seen: Observation, axis: int, workspace: Workspace) -> np.ndarray:
        def estimate(index: int) -> np.ndarray:
            workspace.checkpoint()
            return self.plane(_slice(seen, axis, index), workspace).rate

        return np.stack(parallel_map(estimate, range(seen.counts.shape[axis])), axis)

    def terms(self, seen: Observation, workspace: Workspace) -> Iterator[np.ndarray]:
        """The planes' own estimates, and then what may be added to them."""
        yield (planes := self._sliced(seen, 0, workspace))
        for axis in self.axes:
            slices = sharper = self._sliced(seen, axis, workspace) if axis else planes
            if axis:
                yield slices - planes
            for width in _BLURS:
                smoother = ndimage.gaussian_filter1d(slices, width, axis, truncate=3)
                yield smoother - sharper
                sharper = smoother

    def blend(self, seen: Observation, terms: Iterator[np.ndarray]) -> np.ndarray:
        rate = (planes := next(terms)).copy()
        if not self.axes:
            return rate
        for weight, term in zip(self.weights.tolist(), terms, strict=True):
            rate += weight * term

        def correct(z: int) -> None:
            photons, here = Photons.of(seen[z]), slice(z, z + 1)
            gates = change.gates(rate[here], photons, seen.correlation)
            rate[here] = change.corrected(rate[here], planes[here], photons, gates)

        parallel_map(correct, range(len(rate)))
        return rate

    def __call__(self, seen: Observation, workspace: Workspace) -> np.ndarray:
        return self.blend(seen, self.terms(seen, workspace))


def _apart(plane: Estimator, seen: Observation, workspace: Workspace) -> Estimate:
    return Estimate(_Volume(plane, (), np.zeros(0))(seen, workspace))


@dataclass(frozen=True)
class _Trial:
    """A part of the sample, and the same part with a few photons dropped."""

    seen: Observation
    removed: np.ndarray
    weight: np.ndarray  # Of each voxel in the risk.

    @classmethod
    def of(cls, patch: Patch) -> "_Trial":
        seen = survey.middle(independent(patch.observation), _TRIAL_SIDES)
        removed = perturbation(
            seen.variance, seen.correlation, seed=4, read_variance=patch.read_variance
        )
        # In units of the noise where it is bright, or a few stars would decide for their sky.
        level = local_mean(np.maximum(seen.variance, 0), 2)
        return cls(seen, removed, patch.weight / np.maximum(level / (2 * np.median(level) + 1), 1))

    @property
    def pair(self) -> tuple[Observation, Observation]:
        return self.seen, self.seen.thinned(self.removed, PERTURBED_SHARE)

    def system(self, plain: np.ndarray, thinned: np.ndarray) -> WeightSystem:
        photons = Photons.of(self.seen)
        bases = photons.exposure * plain, (1 + PERTURBED_SHARE) * photons.exposure * thinned
        return WeightSystem.of(photons.light, self.seen.variance, self.removed, *bases, self.weight)

    def risk(self, plain: np.ndarray, thinned: np.ndarray) -> float:
        plain, thinned = map(self.seen.expected, (plain, (1 + PERTURBED_SHARE) * thinned))
        return image_risk(self.seen.variance, plain, self.removed, thinned, self.weight).unbiased


def _tuned(plane: Estimator, trials: list[_Trial], depth: int) -> tuple[_Volume, float]:
    """The best blend, and its risk."""
    axes = (0, 1, 2) if depth >= _THINNEST else (0,)
    blur = [share / len(axes) for share in _USUAL_BLUR]
    usual = np.array(blur + [1 / len(axes), *blur] * (len(axes) - 1))
    volume = _Volume(plane, axes, usual)
    bases = [[np.array([*volume.terms(seen, Workspace())]) for seen in t.pair] for t in trials]
    system = reduce(add, (t.system(*pair) for t, pair in zip(trials, bases, strict=True)))
    volume = replace(volume, weights=system.solve(usual, _SPREAD))
    return volume, sum(
        trial.risk(*map(volume.blend, trial.pair, map(iter, pair)))
        for trial, pair in zip(trials, bases, strict=True)
    )


def fit(fit_rest: Fit, sample: Sample, settings: Settings) -> Fitted:
    """Files often call time Z, or nothing. So a stack is taken for a movie if that does better."""
    singles = [Patch(p.observation[len(p.counts) // 2], p.weight) for p in sample]
    plane = fit_rest(singles, replace(settings.rest, in_bulk=True))
    if settings.in_bulk:
        return replace(plane, apply=partial(_apart, plane.apply))
    trials = [*map(_Trial.of, sample[-_TRIAL_PATCHES:])]
    volume, risk = _tuned(plane.apply, trials, settings.shape[0] // (sample[0].observation.lag + 1))
    movie = movies.fit(fit_rest, sample, settings)
    rates = ([movie.apply(seen, Workspace()).rate for seen in trial.pair] for trial in trials)
    if sum(trial.risk(*pair) for trial, pair in zip(trials, rates, strict=True)) <= risk:
        return movie
    receptive_field = blocks.of_stack(settings, fading=False)
    return replace(
        movie,
        apply=blocks.InBlocks(Checked(volume), receptive_field),
        receptive_field=receptive_field,
        weights=plane.weights,
        bytes_per_block=_BYTES_PER_VOXEL * blocks.block_voxels(settings.shape, receptive_field),
        facts={},
    )


def widest_field(_: ReceptiveField, settings: Settings) -> ReceptiveField:
    return blocks.of_stack(settings, fading=True)
