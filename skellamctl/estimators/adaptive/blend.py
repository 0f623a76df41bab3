"""A weighted sum of several estimates of a plane.

The first candidate is the base, and knows its own error. Each other counts only where it stays
within a few such errors of the base, so none can ring round a star. Their blend is a pilot for
the refiner, whose change is added last.
"""

from dataclasses import dataclass

import numpy as np

from skellamctl.estimators.adaptive import counts, residuals, sky
from skellamctl.estimators.adaptive.candidates import Candidate
from skellamctl.estimators.adaptive.counts import TINY, Counts
from skellamctl.estimators.adaptive.flux import keep_flux
from skellamctl.estimators.interface import Estimate, Fitted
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
    refiner: Candidate | None
    flux_levels: int
    dispersion: float = 1.0  # No gain is exact, and the risk needs the noise as it really is.
    responsiveness: float | None = None  # For `residuals.sensitivity`, if it was measured.

    def _mixed(self, image: Counts, workspace: Workspace) -> tuple[np.ndarray, Estimate]:
        """The blend, and the base."""
        each = map if image.values.size > _SHARED_PIXELS else parallel_map
        base, *rest = each(lambda c: c.estimate(image, workspace), (self.base, *self.others))
        rate = base.rate
        if rest:
            parts = zip(self.others, rest, strict=True)
            change = sum(c.share * trusted(found.rate - rate, base) for c, found in parts)
            rate = added(rate, np.asarray(change), base)
        if self.refiner is not None:
            change = trusted(self.refiner.change(image, rate, workspace), base)
            rate = added(rate, self.refiner.share * change, base)
        return rate, base

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        seen = observation.scaled(1 / self.dispersion)
        image = Counts.of(seen)
        rate, base = self._mixed(image, workspace)
        rate = sky.spare(image, Estimate(rate, base.variance), workspace)
        rate = keep_flux(image, rate, self.flux_levels)
        light = self.dispersion * seen.without_floor(rate)
        if not self.base.own_error:
            return Estimate(light)
        # What the blend took from the base may have been real.
        variance = base.variance + np.square(rate - base.rate) + residuals.grain(image, rate)
        if self.responsiveness is None:
            return Estimate(light, self.dispersion**2 * variance)
        sensitivity = residuals.sensitivity(image, base, self.responsiveness)
        return Estimate(light, self.dispersion**2 * variance, self.dispersion * sensitivity)

    def shares(self) -> dict[str, float]:
        """Each candidate's part in the result. The refiner takes its part from all the others'."""
        refined = self.refiner.share if self.refiner else 0.0
        shares = {self.base.label: (1 - refined) * (1 - sum(c.share for c in self.others))}
        for other in self.others:
            shares[other.label] = shares.get(other.label, 0) + (1 - refined) * other.share
        return shares | ({self.refiner.label: refined} if self.refiner else {})

    def fitted(self, levels: int | None) -> Fitted:
        first, last = (self.base, *self.others), (self.refiner,) if self.refiner else ()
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
