"""Weighs several estimates of a 2-D image against each other by their estimated risk.

The first candidates are blended into a pilot. The refiners, which need a pilot, then join them
in a second blend, and that is reconciled with the counts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np

from skellamctl.core.binning import bin_sums, unbin
from skellamctl.core.haar import local_mean
from skellamctl.core.risk import PROBE_SHARE, Correlation, WeightSystem
from skellamctl.estimators.adaptive.fidelity import (
    SOURCE_REACH,
    keep_fluxes,
    sparing_points,
    without_points,
)
from skellamctl.estimators.interface import Estimate, Fitted, Sample, Settings
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_FULL_BIN = 40.0  # Photons in a bin, above which binning only costs detail.
_SHARED_PIXELS = 2**20
_SPREAD = 0.3


@dataclass(frozen=True)
class Candidate:
    name: str
    estimator: Callable[..., np.ndarray]  # (counts, [pilot,] correlation) -> estimate.
    footprint: Footprint
    bytes_per_thread: int
    share: float  # Its usual part in a blend; the first candidates' are scaled to add up to 1.
    binning: int = 1

    @property
    def label(self) -> str:
        return self.name + (f" {self.binning}x{self.binning}" if self.binning > 1 else "")

    @property
    def reach(self) -> int:
        return self.binning * (self.footprint.reach[0] + (8 if self.binning > 1 else 0))

    def __call__(
        self, correlation: Correlation, workspace: Workspace, *images: np.ndarray
    ) -> np.ndarray:
        if self.binning == 1:
            return self.estimator(*images, correlation, workspace)
        # Only a bin's rim is correlated with its neighbours, but its variance grows.
        inner = 1 - 1 / self.binning
        excess = (1 + 2 * inner * correlation[0]) * (1 + 2 * inner * correlation[1])
        rho_y, rho_x = (rho / (self.binning * (1 + 2 * inner * rho)) for rho in correlation)
        binned = [bin_sums(image, self.binning) / excess for image in images]
        estimate = self.estimator(*binned, (rho_y, rho_x), workspace)
        if len(images) == 1:
            return unbin(excess * estimate, self.binning, images[0].shape)
        # A refiner changes the pilot's coarse scales, and leaves it the fine ones.
        return images[1] + unbin(excess * (estimate - binned[1]), self.binning, images[0].shape)


@dataclass(frozen=True)
class Recipe:
    first: Sequence[Candidate]  # The very first is unbinned; the rest are taken relative to it.
    refiners: Sequence[Candidate] = ()


def brightness(sample: Sample) -> float:
    """The intensity where the photons are, sum(f²) / sum(f), unless a few sources hold them all."""
    squares = photons = pixels = 1e-30
    for patch in sample:
        counts = without_points(patch.counts)
        squares += float((patch.weights * counts * (counts - 1)).sum(dtype=float))
        photons += float((patch.weights * counts).sum(dtype=float))
        pixels += float(np.mean(patch.weights)) * counts.size
    return min(squares / photons, 6 * photons / pixels)


def effective_photons(sample: Sample, photons: float) -> float:
    """The brightness at which an ideal detector would see as well as this one does at `photons`."""
    variance = max(patch.read_variance for patch in sample)
    return max(photons - variance, 0) ** 2 / photons if variance and photons > 0 else photons


def _departure(candidate: Candidate, estimate: np.ndarray, base: np.ndarray) -> np.ndarray:
    """A candidate less the base. Binned ones fade out where it is bright, as they ring there."""
    if candidate.binning == 1:
        return estimate - base
    fill = local_mean(bin_sums(base, candidate.binning), 2) / _FULL_BIN
    fade = 1 / (1 + np.square(np.square(np.minimum(fill, 1e3))))
    share = unbin(fade * candidate.binning**2, candidate.binning, base.shape)
    return (estimate - base) * share


def _combine(basis: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    total = basis[0].copy()
    for weight, image in zip(weights.tolist(), basis[1:], strict=False):
        total += weight * image
    return total


@dataclass(frozen=True)
class Blend:
    recipe: Recipe
    correlation: Correlation
    flux_levels: int
    pilot_weights: np.ndarray
    final_weights: np.ndarray
    workspace: Workspace = field(default_factory=Workspace)

    def first_basis(self, counts: np.ndarray) -> list[np.ndarray]:
        first = self.recipe.first
        # On a large image each candidate keeps all threads busy with its own tiles.
        each = map if counts.size > _SHARED_PIXELS else parallel_map
        base, *rest = each(
            lambda candidate: candidate(self.correlation, self.workspace, counts), first
        )
        return [base, *(_departure(c, e, base) for c, e in zip(first[1:], rest, strict=True))]

    def full_basis(self, counts: np.ndarray, first: list[np.ndarray]) -> list[np.ndarray]:
        pilot = _combine(first, self.pilot_weights)
        refined = [
            _departure(refiner, refiner(self.correlation, self.workspace, counts, pilot), pilot)
            for refiner in self.recipe.refiners
        ]
        return [*first, *refined]

    def finish(self, counts: np.ndarray, basis: list[np.ndarray]) -> np.ndarray:
        estimate = _combine(basis, self.final_weights)
        return keep_fluxes(counts, estimate, self.flux_levels, self.correlation)

    def _estimate(self, counts: np.ndarray) -> np.ndarray:
        return self.finish(counts, self.full_basis(counts, self.first_basis(counts)))

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        estimator, counts = (
            replace(self, workspace=workspace)._estimate,
            observation.evened(workspace),
        )
        return Estimate(observation.without_floor(sparing_points(estimator, counts)))

    def shares(self) -> dict[str, float]:
        """Each candidate's part in the result. A refiner takes its part from the pilot's."""
        own, refined = np.split(self.final_weights, [len(self.pilot_weights)])
        pilot = np.array([1 - self.pilot_weights.sum(), *self.pilot_weights])
        first = np.array([1 - own.sum(), *own]) - refined.sum() * pilot
        candidates = (*self.recipe.first, *self.recipe.refiners)
        shares = dict.fromkeys((candidate.label for candidate in candidates), 0.0)
        for candidate, weight in zip(candidates, (*first, *refined), strict=True):
            shares[candidate.label] += float(weight)
        return shares


def _solve(
    sample: Sample, images: list[np.ndarray], bases: list[list[np.ndarray]], default: np.ndarray
) -> np.ndarray:
    """`images` and `bases` alternate between a patch and the same patch thinned."""
    systems = []
    for number, patch in enumerate(sample):
        counts, thinned = images[2 * number : 2 * number + 2]
        plain, disturbed = map(np.array, bases[2 * number : 2 * number + 2])
        removed, disturbed = counts - (1 + PROBE_SHARE) * thinned, (1 + PROBE_SHARE) * disturbed
        systems.append(WeightSystem.of(counts, counts, removed, plain, disturbed, patch.weights))
    return reduce(add, systems).solve(default, _SPREAD)


def fit_blend(recipe: Recipe, sample: Sample, settings: Settings) -> Fitted:
    candidates = (*recipe.first, *recipe.refiners)
    usual = np.array([c.share for c in recipe.first[1:]]) / sum(c.share for c in recipe.first)
    blend = Blend(recipe, settings.correlation, settings.flux_levels, usual, usual)
    if len(candidates) > 1:
        images = []
        for patch in sample:
            counts = without_points(patch.counts)
            thinned = counts - patch.probe(counts, seed=1)
            images += [counts, thinned / (1 + PROBE_SHARE)]
        bases = parallel_map(blend.first_basis, images)
        weights = _solve(sample, images, bases, usual) if len(usual) else usual
        blend = replace(blend, pilot_weights=weights, final_weights=weights)
        if recipe.refiners:
            bases = parallel_map(
                lambda pair: blend.full_basis(*pair), zip(images, bases, strict=True)
            )
            default = np.array([*weights, *(refiner.share for refiner in recipe.refiners)])
            blend = replace(blend, final_weights=_solve(sample, images, bases, default))
    reach = max(c.reach for c in recipe.first) + max((c.reach for c in recipe.refiners), default=0)
    grid = tuple(max(c.footprint.grid[axis] * c.binning for c in candidates) for axis in (0, 1))
    return Fitted(
        blend,
        Footprint(
            (reach + 2**blend.flux_levels + SOURCE_REACH,) * 2, grid, (2**blend.flux_levels,) * 2
        ),
        settings.levels,
        bytes_per_pixel=4 * (len(candidates) + 8),
        # What one stage frees, the allocator does not always hand to the next.
        bytes_per_thread=sum({c.name: c.bytes_per_thread for c in candidates}.values()),
        weights=blend.shares(),
    )
