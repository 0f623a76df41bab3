"""Tries a plane's stages on a sample, to see which of them pay."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.core.risk import PERTURBED_SHARE, WeightSystem
from skellamctl.methods.interface import Patch, Sample, Settings
from skellamctl.methods.plane import errors
from skellamctl.methods.plane.estimator import PlaneEstimator, Run
from skellamctl.methods.plane.stages import Proposal, Refiner, effective_photons
from skellamctl.model.image import whole
from skellamctl.runtime.threads import parallel_map, together
from skellamctl.runtime.tiling import windows
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import Check

_SOURCE, _MOST_OF_IMAGE = 10.0, 0.97  # A source is so many times as bright as that quantile.
_LEAST_SHARE = 0.05  # Less is not worth a stage.
_PERTURBED_PATCHES = 2
_USUAL_DIVERGENCE = (1.05, 0.2)  # Over the proposal's own error; and its spread.
_MOST_OFF = 2.0
_OUTLIER, _SURE = 16.0, 3.0  # Variances, from which a pixel is the check's concern; deviations.
_DARKEST = 0.01  # A quantile.
_EXCERPT_SIDE, _EXCERPTS = 96, (4, 8)  # The fewest and the most, of one in eight.


def whole_or(sample: Sample, settings: Settings) -> Sample:
    """The proposal must run on all of the image anyway, so a fit to that costs less."""
    return sample if settings.whole is None else [Patch(settings.whole)]


def risk_weights(patch: Patch) -> np.ndarray:
    """The patch's weights, less its few brightest sources, whose noise would drown a fit."""
    level = local_mean(np.maximum(patch.observation.variance, 0), 2)
    usual = np.float32(np.quantile(level.ravel()[::3], _MOST_OF_IMAGE) + 1)
    return patch.weights / (1 + np.minimum(level / (_SOURCE * usual), 1e4) ** 4)


@dataclass(frozen=True)
class Trial:
    sample: Sample
    proposal: Proposal
    refiners: tuple[Refiner, ...]
    runs: list[Run]  # One for each patch.

    @classmethod
    def of(cls, sample: Sample, proposal: Proposal) -> Self:
        runs = parallel_map(lambda p: Run.of(p.observation, proposal, Workspace()), sample)
        return cls(sample, proposal, (), runs)

    @cached_property
    def _usual(self) -> float:
        """A typical rate."""
        return float(np.median([np.median(run.rate[::4, ::4]) for run in self.runs]))

    def photons(self) -> float:
        """Above the darkest light, which one image hardly tells from read noise."""
        darkest = min(np.quantile(run.rate[::4, ::4], _DARKEST) for run in self.runs)
        return effective_photons(self.sample, float(darkest))

    def _scaled(self, run: Run, squares: np.ndarray | None) -> np.ndarray:
        """Squared rates in units of the noise, so that a few bright places do not decide."""
        return np.minimum(run.image.precision(run.rate, self._usual) * squares, 1)

    @cached_property
    def excerpts(self) -> Self:
        """Of a trial on one large patch: a few parts, each standing for an equal share of error."""
        run, shape = self.runs[0], self.runs[0].rate.shape
        sides = [-(-extent // max(round(extent / _EXCERPT_SIDE), 1)) for extent in shape]
        cells = windows(whole(shape), sides)
        if len(self.runs) > 1 or len(cells) <= 2 * _EXCERPTS[0] or run.proposed.variance is None:
            return self
        error = self._scaled(run, run.proposed.variance)
        errors = np.array([error[cell].sum(dtype=float) for cell in cells]) + 1e-30
        order, count = np.argsort(errors), int(np.clip(len(cells) // 8, *_EXCERPTS))
        shares = errors.sum() * (np.arange(count) + 0.5) / count
        drawn = order[np.searchsorted(np.cumsum(errors[order]), shares)]
        chosen, times = np.unique(drawn, return_counts=True)
        runs = [run[cells[number]] for number in chosen]
        weights = (times / count * errors.sum() / errors[chosen]).tolist()
        sample = [Patch(own.seen, weight) for own, weight in zip(runs, weights, strict=True)]
        return replace(self, sample=sample, runs=runs)

    def like(self, other: Self) -> Self:
        """After the refiners of a trial on other patches, such as its excerpts."""
        if other.sample is self.sample:
            return other
        return reduce(lambda own, r: own.changed(r, own.changes(r)), other.refiners, self)

    def changes(self, refiner: Refiner) -> list[np.ndarray]:
        return parallel_map(lambda run: run.change(refiner, Workspace()), self.runs)

    def changed(self, refiner: Refiner, changes: list[np.ndarray]) -> Self:
        runs = [run.changed(refiner, own) for run, own in zip(self.runs, changes, strict=True)]
        return replace(self, refiners=(*self.refiners, refiner), runs=runs)

    def tuned(self, refiners: Iterable[tuple[Refiner, float]]) -> Self:
        """With each refiner at the share of least risk, given how far that strays from its usual.

        The risk takes every stage again, on each patch with a few photons dropped.
        """
        perturbations = [
            patch.perturbation(patch.observation.variance, seed=1) for patch in self.sample
        ]
        pairs = zip(self.sample, perturbations, strict=True)
        dimmer = [
            replace(p, observation=p.observation.thinned(e, PERTURBED_SHARE)) for p, e in pairs
        ]
        plain, thinned = self, self.of(dimmer, self.proposal).like(self)

        def basis(run: Run, change: np.ndarray) -> np.ndarray:
            exposed = change if run.seen.weight is None else change * run.seen.weight
            return np.array([run.seen.expected(run.light), exposed])

        def system(patch: Patch, removed: np.ndarray, *bases: np.ndarray) -> WeightSystem:
            counts, disturbed = patch.observation.variance, (1 + PERTURBED_SHARE) * bases[1]
            return WeightSystem.of(
                counts, counts, removed, bases[0], disturbed, risk_weights(patch)
            )

        for refiner, spread in refiners:
            first, second = plain.changes(refiner), thinned.changes(refiner)
            bases = map(basis, plain.runs, first), map(basis, thinned.runs, second)
            total = reduce(add, map(system, self.sample, perturbations, *bases))
            best = replace(refiner, share=total.solve(np.array([refiner.share]), spread).item())
            if abs(best.share) > _LEAST_SHARE:
                plain, thinned = plain.changed(best, first), thinned.changed(best, second)
        return plain

    def _total(self, squares: Iterable[np.ndarray | None]) -> float:
        return sum(
            float((patch.weights * self._scaled(run, own)).sum(dtype=float))
            for patch, run, own in zip(self.sample, self.runs, squares, strict=True)
        )

    def saving(self, refiner: Refiner, changes: list[np.ndarray]) -> float:
        """The share of the proposal's squared error that these changes remove.

        The best change is orthogonal to the error that it leaves, and so removes its own square.
        """
        error = self._total(run.proposed.variance for run in self.runs)
        return refiner.share**2 * self._total(map(np.square, changes)) / (error or 1)

    def misfit(self) -> float:
        """The variance of what has been removed, over that of the noise; at the least."""
        taken = noise = 1.0
        for patch, run in zip(self.sample, self.runs, strict=True):
            counts, mean = run.image.values, run.image.expected(run.rate)
            weight = patch.weights / (mean + 1)  # By area, where there are photons.
            squares = np.minimum(np.square(counts - mean), _OUTLIER * (mean + 1))
            taken += float((weight * squares).sum(dtype=float))
            noise += float((weight * counts).sum(dtype=float))
        return taken / (noise + _SURE * (2 * abs(noise)) ** 0.5)

    def divergence_factor(self) -> float | None:
        """At which `errors.divergence` adds up to what dropping a few photons shows.

        None if the proposal's error says little of how it follows the noise.
        """

        def sums(number: int) -> np.ndarray:
            patch, plain = self.sample[number], self.runs[number]
            removed = patch.perturbation(plain.seen.variance, seed=1)
            thinned = Run.of(
                plain.seen.thinned(removed, PERTURBED_SHARE), self.proposal, Workspace()
            )
            # The perturbation measures it for the thinned image, whose units are that much dimmer.
            change = plain.image.expected(
                plain.proposed.rate - (1 + PERTURBED_SHARE) * thinned.rate
            )
            weight = risk_weights(patch)
            scale = (1 + PERTURBED_SHARE) * weight * np.square(plain.image.full_exposure)
            none, usual = (
                scale * errors.divergence(thinned.image, thinned.proposed, f) for f in (0, 1)
            )
            terms = weight * removed * change / PERTURBED_SHARE
            return np.array([own.sum(dtype=float) for own in (none, usual, terms, terms * terms)])

        none, usual, found, scatter = np.sum(
            parallel_map(sums, range(len(self.runs))[-_PERTURBED_PATCHES:]), 0
        )
        # Where all the noise passes, the factor has no effect, and cannot be measured.
        span = usual - 0.9 * none + 1e-30
        measured, (usually, spread) = 1 + (found - usual) / span, _USUAL_DIVERGENCE
        # In the dark, too few photons are dropped to tell.
        factor = usually + (measured - usually) / (1 + 2 * scatter / (spread * span) ** 2)
        return float(factor) if 1 / _MOST_OFF < factor < _MOST_OFF else None

    def estimator(self, settings: Settings, check_levels: int | None = None) -> PlaneEstimator:
        def fit_check() -> tuple[Check, tuple[Run, np.ndarray] | None]:
            estimates = [(run.seen, run.unchecked) for run in self.runs]
            check, found = Check.fit(estimates, settings.shape, check_levels)
            if self.runs[0].seen is not settings.whole:
                return check, None
            return check, (self.runs[0], check.restored(*estimates[0], found))

        # The proposal's error says little of what a stage leaves that has been worth repeating.
        repeats = len({refiner.label for refiner in self.refiners}) < len(self.refiners)
        if self.proposal.knows_error and not (settings.is_part or repeats):
            fitted, factor = together(fit_check, self.excerpts.divergence_factor)
        else:
            fitted, factor = fit_check(), None
        check, done = fitted
        return PlaneEstimator(
            self.proposal, self.refiners, check, settings.flux_levels, factor, done
        )
