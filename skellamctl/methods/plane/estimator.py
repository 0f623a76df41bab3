"""A plane's estimate: propose, refine, check, and keep the flux."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skellamctl.methods import blocks
from skellamctl.methods.interface import Estimate, Fitted, Settings
from skellamctl.methods.plane import errors, glare
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.plane.flux import keep_flux
from skellamctl.methods.plane.stages import Proposal, Refiner
from skellamctl.model.image import Window
from skellamctl.noise.observation import Observation
from skellamctl.runtime.devices import CPU
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import Check

_BYTES_PER_PIXEL = 72  # As measured.


@dataclass(frozen=True)
class Run:
    """One observation, part of the way through the stages."""

    seen: Observation
    image: Counts
    proposed: Estimate
    rate: np.ndarray  # With the image's pedestal.

    @classmethod
    def of(cls, seen: Observation, proposal: Proposal, workspace: Workspace) -> "Run":
        proposed = proposal.estimate(image := Counts.of(seen), workspace)
        return cls(seen, image, proposed, proposed.rate)

    def __getitem__(self, window: Window) -> "Run":
        rate, variance = self.proposed.rate, self.proposed.variance
        proposed = Estimate(rate[window], None if variance is None else variance[window])
        return Run(self.seen[window], self.image[window], proposed, self.rate[window])

    @property
    def light(self) -> np.ndarray:
        return self.seen.without_pedestal(self.rate)

    @cached_property
    def unchecked(self) -> np.ndarray:
        """The light, as the check takes it."""
        return self.seen.without_pedestal(glare.bounded(self.image, self.rate))

    def change(self, refiner: Refiner, workspace: Workspace) -> np.ndarray:
        return refiner.change(self.image, self.rate, self.proposed, workspace)

    def changed(self, refiner: Refiner, change: np.ndarray) -> "Run":
        rate = refiner.changed(self.rate, change, self.proposed)
        return Run(self.seen, self.image, self.proposed, rate)


@dataclass(frozen=True)
class PlaneEstimator:
    proposal: Proposal
    refiners: tuple[Refiner, ...]
    check: Check
    flux_levels: int
    # For `errors.divergence`. With none, the risk takes a run of its own.
    divergence_factor: float | None = None
    # The fit's own run and its checked light, if its sample was the whole image.
    done: tuple[Run, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"done": None}  # A stored fit holds no image.

    def _checked(self, seen: Observation, workspace: Workspace) -> tuple[Run, np.ndarray]:
        if self.done is not None and workspace.device == CPU and self.done[0].seen.equals(seen):
            return self.done
        run = Run.of(seen, self.proposal, workspace)
        for refiner in self.refiners:
            run = run.changed(refiner, run.change(refiner, workspace))
        return run, self.check(seen, run.unchecked)

    def __call__(self, seen: Observation, workspace: Workspace) -> Estimate:
        run, light = self._checked(seen, workspace)
        rate = keep_flux(run.image, light + np.float32(run.image.pedestal), self.flux_levels)
        light = seen.without_pedestal(rate)
        if not self.proposal.knows_error:
            return Estimate(light)
        image, proposed = run.image, run.proposed
        variance = errors.variance(image, proposed, rate)
        refined = np.square(run.rate - proposed.rate)
        if self.divergence_factor is None:  # A change worth repeating has removed its own square.
            return Estimate(light, variance, margin=2 * refined)
        divergence = errors.divergence(image, proposed, self.divergence_factor)
        divergence += errors.added_divergence(image, proposed, rate)
        return Estimate(light, variance, divergence, refined)

    def shares(self) -> dict[str, float]:
        """Each stage's part in the result. A refiner takes its part from all before it."""
        shares = {self.proposal.name: 1.0}
        for refiner in self.refiners:
            shares = {label: (1 - refiner.share) * share for label, share in shares.items()}
            shares[refiner.label] = shares.get(refiner.label, 0) + refiner.share
        return shares

    def fitted(self, settings: Settings, levels: int | None) -> Fitted:
        return Fitted(
            self,
            blocks.of_plane(settings.shape),
            levels,
            _BYTES_PER_PIXEL,
            self.proposal.bytes_per_thread,
            weights=self.shares(),
        )
