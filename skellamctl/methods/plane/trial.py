"""Tries a plane's stages on a sample, to see which of them pay."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skellamctl.methods.interface import Sample, Settings
from skellamctl.methods.plane.estimator import PlaneEstimator, Run
from skellamctl.methods.plane.stages import Proposal, Refiner
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import Check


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

    def changes(self, refiner: Refiner) -> list[np.ndarray]:
        return parallel_map(lambda run: run.change(refiner, Workspace()), self.runs)

    def changed(self, refiner: Refiner, changes: list[np.ndarray]) -> Self:
        runs = [run.changed(refiner, own) for run, own in zip(self.runs, changes, strict=True)]
        return replace(self, refiners=(*self.refiners, refiner), runs=runs)

    def _total(self, squares: Iterable[np.ndarray | None]) -> float:
        """In counts, of squared rates."""
        return sum(
            float((patch.weights * np.square(run.image.full_exposure) * own).sum(dtype=float))
            for patch, run, own in zip(self.sample, self.runs, squares, strict=True)
        )

    def saving(self, refiner: Refiner, changes: list[np.ndarray]) -> float:
        """The share of the proposal's squared error that these changes remove.

        The best change is orthogonal to the error that it leaves, and so removes its own square.
        """
        error = self._total(run.proposed.variance for run in self.runs)
        return refiner.share**2 * self._total(map(np.square, changes)) / (error or 1)

    def misfit(self) -> float:
        """The variance of what has been removed, over that of the noise."""
        taken = noise = 1.0
        for patch, run in zip(self.sample, self.runs, strict=True):
            counts, mean = run.image.values, run.image.expected(run.rate)
            weight = patch.weights / (mean + 1)  # By area, where there are photons.
            taken += float((weight * np.square(counts - mean)).sum(dtype=float))
            noise += float((weight * counts).sum(dtype=float))
        return taken / noise

    def estimator(self, settings: Settings, check_levels: int | None = None) -> PlaneEstimator:
        check = Check.fit(
            [(run.seen, run.light) for run in self.runs], settings.shape, check_levels
        )
        whole = settings.is_held and self.runs[0].rate.shape == settings.shape
        done = self.runs[0] if whole else None
        return PlaneEstimator(self.proposal, self.refiners, check, settings.flux_levels, done=done)
