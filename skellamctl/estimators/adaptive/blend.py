"""Weighs several estimates of a plane against each other by their estimated risk.

The first candidate is the base, and knows its own error. Each other counts only where it stays
within a few such errors of the base, so none can ring round a star. Their blend is a pilot for
the refiners, which join a second blend.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from skellamctl.core.risk import PROBE_SHARE, WeightSystem
from skellamctl.estimators.adaptive import counts, residuals, sky
from skellamctl.estimators.adaptive.candidates import Candidate
from skellamctl.estimators.adaptive.counts import TINY, Counts
from skellamctl.estimators.adaptive.flux import keep_flux
from skellamctl.estimators.interface import Estimate, Fitted, Sample, Settings
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_TRUST = 3.0  # Errors of the base, at which half of another candidate's departure counts.
_LEAST_KEPT = 0.25  # Of the base, which keeps the blend positive.
_SHARED_PIXELS = 2**20  # Above this, each candidate keeps all threads busy with its own tiles.
_ARRAYS = 16  # Held at the peak, besides one for each candidate.


@dataclass(frozen=True)
class _Basis:
    """The base, and each other candidate's departure."""

    base: Estimate
    departures: tuple[np.ndarray, ...] = ()

    def joined(self, departures: Sequence[np.ndarray]) -> "_Basis":
        assert self.base.variance is not None
        limit = _TRUST**2 * self.base.variance + TINY
        trusted = (d * (1 - sky.rising(np.abs(d) / np.sqrt(limit))) for d in departures)
        return replace(self, departures=(*self.departures, *trusted))

    def combined(self, weights: np.ndarray) -> np.ndarray:
        total = self.base.rate.copy()
        for weight, departure in zip(weights.tolist(), self.departures, strict=False):
            total += weight * departure
        return np.maximum(total, _LEAST_KEPT * self.base.rate)

    def as_counts(self, seen: Observation) -> np.ndarray:
        weight = 1 if seen.weight is None else seen.weight
        base = seen.expected(seen.without_floor(self.base.rate))
        return np.array([base, *(weight * departure for departure in self.departures)])


@dataclass(frozen=True)
class Blend:
    first: Sequence[Candidate]
    refiners: Sequence[Candidate]
    flux_levels: int
    pilot_weights: np.ndarray
    final_weights: np.ndarray
    own_error: bool  # Whether the base's variance is an estimate of its error, or only a scale.
    dispersion: float = 1.0  # No gain is exact, and the risk needs the noise as it really is.

    def first_basis(self, image: Counts, workspace: Workspace) -> _Basis:
        each = map if image.values.size > _SHARED_PIXELS else parallel_map
        base, *rest = each(lambda candidate: candidate.estimate(image, workspace), self.first)
        return _Basis(base).joined([other.rate - base.rate for other in rest])

    def full_basis(self, image: Counts, first: _Basis, workspace: Workspace) -> _Basis:
        if not self.refiners:
            return first
        pilot = first.combined(self.pilot_weights)
        return first.joined([refiner.change(image, pilot, workspace) for refiner in self.refiners])

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        seen = observation.scaled(1 / self.dispersion)
        image = Counts.of(seen)
        basis = self.full_basis(image, self.first_basis(image, workspace), workspace)
        rate, base, variance = (
            basis.combined(self.final_weights),
            basis.base.rate,
            basis.base.variance,
        )
        del basis
        rate = sky.spare(image, Estimate(rate, variance), workspace)
        rate = keep_flux(image, rate, self.flux_levels)
        light = self.dispersion * seen.without_floor(rate)
        if variance is None or not self.own_error:
            return Estimate(light)
        # What the blend took from the base may have been real.
        variance = variance + np.square(rate - base) + residuals.grain(image, rate)
        return Estimate(light, self.dispersion**2 * variance)

    def shares(self) -> dict[str, float]:
        """Each candidate's part in the result. A refiner takes its part from the pilot's."""
        own, refined = np.split(self.final_weights, [len(self.pilot_weights)])
        pilot = np.array([1 - self.pilot_weights.sum(), *self.pilot_weights])
        first = np.array([1 - own.sum(), *own]) - refined.sum() * pilot
        candidates = (*self.first, *self.refiners)
        shares = dict.fromkeys((candidate.label for candidate in candidates), 0.0)
        for candidate, weight in zip(candidates, (*first, *refined), strict=True):
            shares[candidate.label] += float(weight)
        return shares


def _tuned(blend: Blend, sample: Sample) -> Blend:
    """Each patch is run as it is, and again with a few photons dropped."""
    workspace = Workspace()

    def first_bases(views: Iterable[Observation]) -> list[_Basis]:
        return parallel_map(lambda seen: blend.first_basis(Counts.of(seen), workspace), views)

    plain = first_bases(patch.observation for patch in sample)
    if blend.own_error:
        images = [Counts.of(patch.observation) for patch in sample]
        blend = replace(blend, dispersion=residuals.dispersion(images, [b.base for b in plain]))
    if blend.dispersion != 1:
        sample = [
            replace(p, observation=p.observation.scaled(1 / blend.dispersion)) for p in sample
        ]
        plain = first_bases(patch.observation for patch in sample)
    probes = [patch.probe(patch.observation.variance, seed=1) for patch in sample]
    weights = [*map(sky.fit_weights, sample)]
    views = [patch.observation for patch in sample]
    views += [seen.thinned(e, PROBE_SHARE) for seen, e in zip(views, probes, strict=True)]

    def solve(bases: list[_Basis], usual: np.ndarray) -> np.ndarray:
        systems = []
        for n, (patch, removed) in enumerate(zip(sample, probes, strict=True)):
            plain, thinned = (bases[k].as_counts(views[k]) for k in (n, n + len(sample)))
            values, disturbed = patch.observation.variance, (1 + PROBE_SHARE) * thinned
            systems.append(WeightSystem.of(values, values, removed, plain, disturbed, weights[n]))
        others = (*blend.first[1:], *blend.refiners)[: len(usual)]
        return reduce(add, systems).solve(usual, np.array([c.spread for c in others]))

    images, bases = [*map(Counts.of, views)], plain + first_bases(views[len(sample) :])
    pilot = solve(bases, blend.pilot_weights)
    blend = replace(blend, pilot_weights=pilot, final_weights=pilot)
    if not blend.refiners:
        return blend
    bases = parallel_map(
        lambda pair: blend.full_basis(*pair, workspace), zip(images, bases, strict=True)
    )
    usual = np.array([*pilot, *(refiner.share for refiner in blend.refiners)])
    return replace(blend, final_weights=solve(bases, usual))


def fit_blend(
    first: Sequence[Candidate],
    refiners: Sequence[Candidate],
    sample: Sample,
    settings: Settings,
    own_error: bool,
) -> Fitted:
    candidates, usual = (*first, *refiners), np.array([c.share for c in first[1:]])
    blend = _tuned(Blend(first, refiners, settings.flux_levels, usual, usual, own_error), sample)
    reach = max(c.reach for c in first) + max((c.reach for c in refiners), default=0)
    reach += 2 * counts.REACH + sky.REACH + 2**blend.flux_levels
    grid = tuple(max(c.footprint.grid[axis] * c.binning for c in candidates) for axis in (0, 1))
    return Fitted(
        blend,
        Footprint((reach, reach), grid, (2**blend.flux_levels,) * 2),
        settings.levels,
        bytes_per_pixel=4 * (len(candidates) + _ARRAYS),
        # What one stage frees, the allocator does not always hand to the next.
        bytes_per_thread=sum({c.name: c.bytes_per_thread for c in candidates}.values()),
        weights=blend.shares(),
    )
