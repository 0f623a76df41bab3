"""The network with little round it, for a stack's many planes. Their strategy keeps the flux."""

from skellamctl.methods.interface import Estimate, Fitted
from skellamctl.methods.network import running as network
from skellamctl.methods.plane import sky
from skellamctl.methods.plane.counts import Counts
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
