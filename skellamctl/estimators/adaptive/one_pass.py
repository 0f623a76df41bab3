"""The network with little round it, for a stack's many planes. Their strategy keeps the flux."""

from skellamctl.estimators.adaptive import network, sky
from skellamctl.estimators.adaptive.counts import Counts
from skellamctl.estimators.interface import Estimate, Fitted
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace


def _estimate(seen: Observation, workspace: Workspace) -> Estimate:
    image = Counts.of(seen)
    return Estimate(
        seen.without_floor(sky.spare(image, network.estimate(image, workspace), workspace))
    )


FITTED = Fitted(
    _estimate,
    network.FOOTPRINT,
    levels=None,
    bytes_per_pixel=20,
    bytes_per_thread=network.BYTES_PER_THREAD,
    weights={"learned": 1.0},
)
