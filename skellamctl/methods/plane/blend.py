"""A weighted sum of several estimates of a plane.

The first candidate is the base, and knows its own error. Each other counts only where it stays
within a few such errors of the base, so none can ring round a star. Their blend is a pilot for
the refiners, each of which adds its change in turn.
"""

from dataclasses import dataclass

import numpy as np

from skellamctl.methods.interface import Estimate, Fitted
from skellamctl.methods.plane import counts, residuals, sky
from skellamctl.methods.plane.candidates import Candidate
from skellamctl.methods.plane.counts import TINY, Counts
from skellamctl.methods.plane.flux import keep_flux
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_TRUST = 3.0  # Errors of the base, at which half of another candidate's departure counts.
_LEAST_KEPT = 0.25  # Of the base, which keeps the blend positive.
_SHARED_PIXELS = 2**20  # Above this, each candidate keeps all threads busy with its own tiles.
_ARRAYS = 16  # Held at the peak, besides one for each candidate.


def trusted(departure: np.ndarray, base: Estimate) -> np.ndarray:
    """What counts of a departure from the base."""
    assert base.variance is not None
    ratio = np.square(departure) / (_TRUST**2 * base.variance + TINY)
    return departure / (1 + np.square(np.minimum(ratio, 1e8)))


def added(rate: np.ndarray, change: np.ndarray, base: Estimate) -> np.ndarray:
    return np.maximum(rate + change, _LEAST_KEPT * base.rate)


@dataclass(frozen=True)
class Blend:
    base: Candidate
    others: tuple[Candidate, ...]
    refiners: tuple[Candidate, ...]
    flux_levels: int
    dispersion: float = 1.0  # No gain is exact, and the risk needs the noise as it really is.
    responsiveness: float | None = None  # For `residuals.sensitivity`, if it was measured.

    def mixed(self, image: Counts, workspace: Workspace) -> tuple[np.ndarray, Estimate]:
        """The blend, and the base."""
        each = map if image.values.size > _SHARED_PIXELS else parallel_map
        base, *rest = each(lambda c: c.estimate(image, workspace), (self.base, *self.others))
        rate = base.rate
        if rest:
            parts = zip(self.others, rest, strict=True)
            change = sum(c.share * trusted(found.rate - rate, base) for c, found in parts)
            rate = added(rate, np.asarray(change), base)
        for refiner in self.refiners:
            change = trusted(refiner.change(image, rate, workspace), base)
            rate = added(rate, refiner.share * change, base)
        return rate, base

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        seen = observation.scaled(1 / self.dispersion)
        image = Counts.of(seen)
        rate, base = self.mixed(image, workspace)
        rate = sky.spare(image, Estimate(rate, base.variance), workspace)
        rate = keep_flux(image, rate, self.flux_levels)
        light = self.dispersion * seen.without_floor(rate)
        if not self.base.own_error:
            return Estimate(light)
        # The change should lower the error by its square. But what it took may have been real.
        change = rate - base.rate
        variance = base.variance + np.square(change) + residuals.grain(image, rate)
        if self.responsiveness is None:
            return Estimate(light, self.dispersion**2 * variance)
        sensitivity = residuals.sensitivity(image, base, self.responsiveness)
        sensitivity += residuals.sensitivity_added(image, rate, change)
        margin = 2 * self.dispersion**2 * np.square(change)
        return Estimate(light, self.dispersion**2 * variance, self.dispersion * sensitivity, margin)

    def shares(self) -> dict[str, float]:
        """Each candidate's part in the result. A refiner takes its part from all before it."""
        shares = {self.base.label: 1 - sum(c.share for c in self.others)}
        for other in self.others:
            shares[other.label] = shares.get(other.label, 0) + other.share
        for refiner in self.refiners:
            shares = {label: (1 - refiner.share) * share for label, share in shares.items()}
            shares[refiner.label] = shares.get(refiner.label, 0) + refiner.share
        return shares

    def fitted(self, levels: int | None) -> Fitted:
        first, last = (self.base, *self.others), self.refiners
        candidates = (*first, *last)
        reach = max(c.reach for c in first) + sum(c.reach for c in last)
        reach += 2 * counts.REACH + sky.REACH + 2**self.flux_levels
        grid = tuple(max(c.footprint.grid[a] * c.binning for c in candidates) for a in (0, 1))
        return Fitted(
            self,
            Footprint((reach, reach), grid, (2**self.flux_levels,) * 2),
            levels,
            bytes_per_pixel=4 * (len(candidates) + _ARRAYS),
            # What one stage frees, the allocator does not always hand to the next.
            bytes_per_thread=sum({c.name: c.bytes_per_thread for c in candidates}.values()),
            weights=self.shares(),
        )
