"""learned: a small network supplies the prior."""

from skellamctl.methods import blocks, strategies
from skellamctl.methods.interface import Estimate, Fitted, Sample, Settings
from skellamctl.methods.network import running as network
from skellamctl.methods.plane import glare
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.plane.stages import Proposal
from skellamctl.methods.plane.trial import Trial, whole_or
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

NETWORK = Proposal("learned", network.estimate, network.BYTES_PER_THREAD, knows_error=True)


def _one_pass(seen: Observation, workspace: Workspace) -> Estimate:
    image = Counts.of(seen)
    found = network.estimate(image, workspace)
    return Estimate(seen.without_pedestal(glare.bounded(image, found.rate)), found.variance)


def one_pass(settings: Settings) -> Fitted:
    """For each of a stack's many planes. Their strategy checks the whole, and keeps the flux."""
    lattice, shares = blocks.of_plane(settings.shape), {"learned": 1.0}
    return Fitted(_one_pass, lattice, None, 20, network.BYTES_PER_THREAD, weights=shares)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    return Trial.of(whole_or(sample, settings), NETWORK).estimator(settings).fitted(settings, None)


widest_field = strategies.widest_field
