"""The network with nothing round it, for a stack's many planes. Their strategy keeps the flux."""

from skellamctl.estimators.adaptive import network
from skellamctl.estimators.adaptive.counts import Counts
from skellamctl.estimators.interface import Estimate, Fitted
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace


def _estimate(seen: Observation, workspace: Workspace) -> Estimate:
    return Estimate(seen.without_floor(network.estimate(Counts.of(seen), workspace).rate))


FITTED = Fitted(
    _estimate,
    network.FOOTPRINT,
    levels=None,
    bytes_per_pixel=20,
    bytes_per_thread=network.BYTES_PER_THREAD,
    weights={"learned": 1.0},
)
