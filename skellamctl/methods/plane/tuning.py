"""Sets a blend's shares by its estimated risk, and says what a stage would earn.

Each patch of the sample is run as it is, and again with a few photons dropped.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from skellamctl.core.risk import PROBE_SHARE, ImageRisk, WeightSystem, image_risk
from skellamctl.methods.interface import Estimate, Sample
from skellamctl.methods.plane import residuals, sky
from skellamctl.methods.plane.blend import Blend, added, trusted
from skellamctl.methods.plane.candidates import Candidate
from skellamctl.methods.plane.counts import Counts
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.workspace import Workspace

_DOUBTS = 3  # Standard errors of the risk, which chance may explain.
_USUAL_RESPONSE = (0.95, 0.25)  # The sensitivity over the predicted error, and its spread.
_MOST_OFF = 1.5  # The factor by which the sensitivity may differ from the predicted error.


@dataclass(frozen=True)
class _Run:
    """The blend so far, of one observation."""

    seen: Observation
    image: Counts
    base: Estimate
    rate: np.ndarray

    @property
    def expected(self) -> np.ndarray:
        return self.seen.expected(self.seen.without_floor(self.rate))

    def departure(self, candidate: Candidate, refines: bool) -> np.ndarray:
        if refines:
            return trusted(candidate.change(self.image, self.rate, Workspace()), self.base)
        return trusted(candidate.estimate(self.image, Workspace()).rate - self.base.rate, self.base)


def _runs(base: Candidate, views: Iterable[Observation]) -> list[_Run]:
    def run(seen: Observation) -> _Run:
        found = base.estimate(image := Counts.of(seen), Workspace())
        return _Run(seen, image, found, found.rate)

    return parallel_map(run, views)


def _dispersion(runs: list[_Run]) -> float:
    return residuals.dispersion([(run.image, run.base) for run in runs])


def dispersion(base: Candidate, sample: Sample) -> float:
    """For a blend with no shares to tune."""
    return _dispersion(_runs(base, (patch.observation for patch in sample)))


class Tuner:
    """The base's runs on a sample, to which candidates are added one by one."""

    def __init__(self, base: Candidate, sample: Sample) -> None:
        self._base, self._dispersion = base, 1.0
        self._plain = _runs(base, (patch.observation for patch in sample))
        if base.own_error:
            self._dispersion = _dispersion(self._plain)
        if self._dispersion != 1:
            scale = 1 / self._dispersion
            sample = [replace(p, observation=p.observation.scaled(scale)) for p in sample]
            self._plain = _runs(base, (patch.observation for patch in sample))
        self._probes = [patch.probe(patch.observation.variance, seed=1) for patch in sample]
        self._weights = [*map(sky.fit_weights, sample)]
        pairs = zip(self._plain, self._probes, strict=True)
        self._thinned = _runs(base, (run.seen.thinned(e, PROBE_SHARE) for run, e in pairs))

    def _patches(self) -> Iterable[tuple[_Run, _Run, np.ndarray, np.ndarray]]:
        return zip(self._plain, self._thinned, self._probes, self._weights, strict=True)

    def _total(self, maps: Iterable[np.ndarray]) -> float:
        return sum(
            float((w * m).sum(dtype=float)) for w, m in zip(self._weights, maps, strict=True)
        )

    def _in_counts(self, variances: Iterable[np.ndarray | None]) -> float:
        pairs = zip(self._plain, variances, strict=True)
        return self._total(v * np.square(run.image.full_exposure) for run, v in pairs)

    def _predicted(self) -> float:
        return self._in_counts(run.base.variance for run in self._plain)

    def _noise(self) -> float:
        return max(self._total(run.seen.variance for run in self._plain), 1)

    def _risk(self) -> ImageRisk:
        risks = (
            image_risk(run.seen.variance, run.expected, e, (1 + PROBE_SHARE) * thinned.expected, w)
            for run, thinned, e, w in self._patches()
        )
        return sum(risks, ImageRisk())

    def unexplained(self) -> float:
        """The error that is surely there and that the base does not expect, over the noise."""
        risk = self._risk()
        return (risk.unbiased - _DOUBTS * risk.scatter**0.5 - self._predicted()) / self._noise()

    def noise_left(self) -> float:
        """The error that the base expects over the noise, by area: stars hold most photons."""
        shares = [residuals.share_left(run.image, run.base) for run in self._plain]
        return self._total(shares) / max(self._total(map(np.ones_like, shares)), 1)

    def saving(self, refiner: Candidate) -> float:
        """The share of the base's error that a refiner removes, if its own share is right."""
        changes = parallel_map(lambda run: run.departure(refiner, True), self._plain)
        return self._in_counts(np.square(refiner.share * c) for c in changes) / (
            self._predicted() or 1
        )

    def _joined(self, candidate: Candidate, refines: bool, least: float = 0.0) -> Candidate | None:
        """With its best share; None if that saves under `least` of the base's error.

        One with no spread keeps its usual share, and is not run.
        """
        if not candidate.spread:
            return candidate
        runs, count = [*self._plain, *self._thinned], len(self._plain)
        departures = parallel_map(lambda run: run.departure(candidate, refines), runs)
        bases = [
            np.array([run.expected, d if run.seen.weight is None else d * run.seen.weight])
            for run, d in zip(runs, departures, strict=True)
        ]
        systems = (
            WeightSystem.of(z := run.seen.variance, z, e, plain, (1 + PROBE_SHARE) * thinned, w)
            for (run, _, e, w), plain, thinned in zip(
                self._patches(), bases, bases[count:], strict=False
            )
        )
        system = reduce(add, systems)
        share = system.solve(np.array([candidate.share]), candidate.spread).item()
        if share**2 * system.gram.item() < least * min(self._predicted(), self._noise()):
            return None
        runs = [
            replace(run, rate=added(run.rate, share * d, run.base))
            for run, d in zip(runs, departures, strict=True)
        ]
        self._plain, self._thinned = runs[:count], runs[count:]
        return replace(candidate, share=share)

    def _responsiveness(self) -> float | None:
        """The factor at which `residuals.sensitivity` adds up to what the probes found.

        None if the base's error says little of how it responds.
        """
        # The probes measure it for the thinned image, in units that are that much dimmer.
        none, usual = (
            (1 + PROBE_SHARE)
            * self._in_counts(residuals.sensitivity(r.image, r.base, factor) for r in self._thinned)
            for factor in (0, 1)
        )
        # Where all the noise passes, the factor has no effect, and cannot be measured.
        span = usual - 0.9 * none + 1e-30
        measured = 1 + (self._risk().sensitivity - usual) / span
        # In the dark the probes drop too few photons to tell.
        scatter = 2 * self._total(
            w * np.square(e * (run.expected - (1 + PROBE_SHARE) * thinned.expected) / PROBE_SHARE)
            for run, thinned, e, w in self._patches()
        )
        usually, spread = _USUAL_RESPONSE
        factor = usually + (measured - usually) / (1 + scatter / (spread * span) ** 2)
        return factor if 1 / _MOST_OFF < factor < _MOST_OFF else None

    def blend(
        self,
        others: Iterable[Candidate],
        refiners: Iterable[Candidate],
        flux_levels: int,
        least_saving: float = 0.0,
    ) -> Blend:
        first = tuple(filter(None, (self._joined(other, False) for other in others)))
        last = tuple(filter(None, (self._joined(c, True, least_saving) for c in refiners)))
        # The base's error says little of what tuned refiners make of it, so they must be probed.
        known = self._base.own_error and not any(refiner.spread for refiner in last)
        responsiveness = self._responsiveness() if known else None
        return Blend(self._base, first, last, flux_levels, self._dispersion, responsiveness)
