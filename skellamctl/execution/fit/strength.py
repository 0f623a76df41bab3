"""Takes away only a share of the estimated noise."""

from dataclasses import dataclass, replace

import numpy as np

from skellamctl.execution.fit.plan import Plan
from skellamctl.methods.interface import Estimate, Estimator
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace


@dataclass(frozen=True)
class _Weakened:
    """An estimator in its own right, so that its error is judged as any other's is."""

    estimator: Estimator
    strength: float

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        rate, weight = self.estimator(observation, workspace).rate, observation.weight
        noise = observation.counts - observation.mean(rate)
        if weight is not None:
            noise = np.divide(noise, weight, out=np.zeros_like(noise), where=weight > 0)
        return Estimate(rate + np.float32(1 - self.strength) * noise)


def weakened(plan: Plan, strength: float) -> Plan:
    if strength == 1:
        return plan
    fits = {key: replace(f, apply=_Weakened(f.apply, strength)) for key, f in plan.fits.items()}
    return replace(plan, fits=fits, strength=strength)
