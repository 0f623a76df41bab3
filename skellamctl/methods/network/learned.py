"""learned: a small network supplies the prior."""

from skellamctl.methods.interface import Estimate, Fitted, Sample, Settings
from skellamctl.methods.network import running as network
from skellamctl.methods.plane import glare
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.plane.estimator import PlaneEstimator
from skellamctl.methods.plane.stages import Proposal
from skellamctl.methods.plane.trial import Trial, whole_or
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import Check

NETWORK = Proposal(
    "learned", network.estimate, network.RECEPTIVE_FIELD, network.BYTES_PER_THREAD, knows_error=True
)


def _one_pass(seen: Observation, workspace: Workspace) -> Estimate:
    image = Counts.of(seen)
    rate = network.estimate(image, workspace).rate
    return Estimate(seen.without_pedestal(glare.bounded(image, rate, workspace)))


# For each of a stack's many planes. Their strategy checks the whole, and keeps the flux.
ONE_PASS = Fitted(
    _one_pass,
    network.RECEPTIVE_FIELD.then(glare.RECEPTIVE_FIELD),
    None,
    20,
    network.BYTES_PER_THREAD,
    weights={"learned": 1.0},
)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    return Trial.of(whole_or(sample, settings), NETWORK).estimator(settings).fitted(None)


def widest_field(settings: Settings) -> ReceptiveField:
    return PlaneEstimator(
        NETWORK, (), Check.strictest(settings.shape), settings.flux_levels
    ).receptive_field
