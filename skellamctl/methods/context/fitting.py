"""context: training-free shrinkage that uses neighbours, parents, edges and repeats."""

import math
from functools import partial

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.core.risk import PERTURBED_SHARE
from skellamctl.methods import strategies
from skellamctl.methods.context import expansion, means
from skellamctl.methods.context.expansion import Field, LinearExpansion, PerturbedField
from skellamctl.methods.interface import Estimate, Fitted, OnEvenCounts, Sample, Settings
from skellamctl.methods.matching import filtering as matching
from skellamctl.methods.plane import stages
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.plane.flux import reconcile
from skellamctl.methods.plane.stages import Proposal, Refiner
from skellamctl.methods.plane.trial import Trial, risk_weights
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import BLOCK_PIXELS, Workspace

_BYTES_PER_PIXEL = 160  # Of the expansion, with its margins.
_PERTURBED_SAMPLES, _MOST_DRAWS = 2**16, 8  # A short signal needs several draws to steady its fit.
_EMPTY_BLOCK = 1.5  # Photons.
_ERROR_BOUND = 8.0  # Times the noise: the expansion knows no error of its own.
_MATCHING_SHARES = {1: 0.6, 2: 0.24, 4: 0.16}  # By its binning.
_MATCHING_SPREAD, _MEAN_SPREAD = 0.2, 1.5  # How far shares stray from the usual, image by image.
_FEW_PHOTONS = 0.5  # A pixel: in fewer the matches follow the noise, and mottle a dark sky.
_COARSEST_PHOTONS = 300  # Blocks that hold this many are left to the data.


def _mean(image: Counts, *_: object) -> Estimate:
    return Estimate(means.adaptive_mean(image))


# It has no part in most images. In an empty one, the gates leave much noise.
_MEAN = Refiner("mean", _mean, 0.0)


def _depth(mean: float, settings: Settings) -> int:
    """As deep as counts of this `mean` need, and the image allows."""
    ndim = len(settings.shape)
    wanted = math.ceil(math.log2(_COARSEST_PHOTONS / max(mean, 1e-6)) / ndim)
    least, most = (7, 12) if ndim == 1 else (5, 6)
    return settings.levels or min(max(wanted, least), most, settings.most_levels - 1)


def _untuned_gates(sample: Sample, settings: Settings) -> LinearExpansion:
    mean = np.average([p.counts.mean() for p in sample], weights=[p.weight for p in sample])
    return LinearExpansion.untuned(_depth(float(mean), settings), settings.correlation)


def _field(image: Counts) -> Field:
    if image.exposure is None:
        return Field(image.values, image.values)
    rates, noise = image.around(means.adaptive_mean(image))
    return Field(rates, noise * rates)


def _tuned_gates(sample: Sample, settings: Settings, photons: float) -> LinearExpansion:
    perturbed = []
    for patch in sample:
        seen = patch.observation
        image = Counts.of(seen)
        thinned = _field(
            Counts.of(seen.thinned(patch.perturbation(seen.variance, seed=10), PERTURBED_SHARE))
        )
        weights = risk_weights(patch) * (1 if image.exposure is None else image.exposure**2)
        perturbed.append(
            PerturbedField(_field(image), thinned.scaled(1 + PERTURBED_SHARE), weights)
        )
    gates = _untuned_gates(sample, settings)
    # In nearly empty blocks, gates would join single photons into dashes.
    held = max(photons, 0) * 4.0 ** np.arange(1, len(gates.weights) + 1)
    return gates.tuned(perturbed, np.square(held / (held + _EMPTY_BLOCK)))


def _gate(gates: LinearExpansion, image: Counts, workspace: Workspace) -> Estimate:
    field = _field(image)
    rate = np.maximum(gates(workspace, field.values, field.variance), 0)
    rate, pull = means.without_ringing(image, rate)
    level = np.maximum(rate, local_mean(rate, 2))
    # Block matching rings too, and must leave such places alone.
    return Estimate(rate, _ERROR_BOUND * level / image.usual_exposure() * (1 - pull) ** 4)


def _proposal(gates: LinearExpansion) -> Proposal:
    return Proposal("context", partial(_gate, gates), _BYTES_PER_PIXEL * BLOCK_PIXELS)


def _matched(image: Counts, pilot: np.ndarray, workspace: Workspace) -> Estimate:
    change = matching.refine(matching.wiener, image, pilot, workspace).rate - pilot
    level = np.maximum(local_mean(image.expected(pilot), 2), 0)
    return Estimate(pilot + change * (level / (level + _FEW_PHOTONS)))


def wiener_matcher(binning: int) -> Refiner:
    return Refiner("matching", _matched, _MATCHING_SHARES[binning], binning)


def fit_plane(sample: Sample, settings: Settings) -> Fitted:
    photons = stages.effective_photons(sample)
    gates = _tuned_gates(sample, settings, photons)
    matcher = wiener_matcher(stages.binnings(photons, settings)[0])  # One pass, on the coarsest.
    # Two shares need less of the sample.
    trial = Trial.of(sample[1::2] or sample, _proposal(gates))
    trial = trial.tuned([(_MEAN, _MEAN_SPREAD), (matcher, _MATCHING_SPREAD)])
    return trial.estimator(settings).fitted(settings, len(gates.weights))


def _fit_expansion(sample: Sample, settings: Settings) -> LinearExpansion:
    perturbed = []
    for patch in sample:
        counts = patch.counts
        for seed in range(min(_PERTURBED_SAMPLES // counts.size + 1, _MOST_DRAWS)):
            thinned = counts - patch.perturbation(counts, seed=10 + seed)
            perturbed.append(
                PerturbedField(Field(counts, counts), Field(thinned, thinned), patch.weights)
            )
    return _untuned_gates(sample, settings).tuned(perturbed)


def _shrink_signal(gates: LinearExpansion, counts: np.ndarray) -> np.ndarray:
    return reconcile(counts, gates(Workspace(), counts), len(gates.weights) + 1)


def _signal_field(gates: LinearExpansion) -> ReceptiveField:
    return ReceptiveField.uniform(1, gates.halo + 2 ** (len(gates.weights) + 1))


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    if len(settings.shape) > 1:
        return strategies.fit_axes(fit_plane, sample, settings)
    gates = _fit_expansion(sample, settings)
    shrink = OnEvenCounts(partial(_shrink_signal, gates))
    return Fitted(shrink, _signal_field(gates), len(gates.weights), 24, expansion.BYTES_PER_THREAD)


def widest_field(settings: Settings) -> ReceptiveField:
    if len(settings.shape) > 1:
        return strategies.widest_field(settings)
    return _signal_field(LinearExpansion.untuned(_depth(0, settings)))


fit_cubes = partial(strategies.fit_spectra, fit_plane)
