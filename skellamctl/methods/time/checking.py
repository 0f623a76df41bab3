"""What every block of a movie or a volume goes through, whichever way its planes are pooled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skellamctl.methods.interface import Estimate
from skellamctl.methods.time.photons import Photons, keep_total
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import checked


def independent(seen: Observation, first: int = 0) -> Observation:
    """From plane `first` on, those that share no noise."""
    return seen[first :: seen.lag + 1] if seen.lag else seen


@dataclass(frozen=True)
class Checked:
    """A block's estimate, checked, and with the flux of each plane's own counts."""

    pool: Callable[[Observation, Workspace], np.ndarray]  # Takes planes with independent noise.

    def __call__(self, seen: Observation, workspace: Workspace) -> Estimate:
        rate, step = np.empty(seen.counts.shape, np.float32), seen.lag + 1
        for first in range(min(step, len(rate))):
            rate[first::step] = self.pool(independent(seen, first), workspace)
        rate = checked(seen, rate)
        for number, plane in enumerate(rate):
            keep_total(Photons.of(seen[number]), plane.reshape(-1, *plane.shape[-2:]))
        return Estimate(rate)
