"""context: training-free shrinkage that uses neighbours, parents, edges and repeats."""

import math
from functools import partial

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.core.risk import PROBE_SHARE
from skellamctl.methods.context import gating
from skellamctl.methods.context.gating import Field, Gating, ProbedField
from skellamctl.methods.interface import Estimate, Fitted, OnEvenCounts, Sample, Settings
from skellamctl.methods.matching import filtering as matching
from skellamctl.methods.network.learned import matching_bins
from skellamctl.methods.plane import sky
from skellamctl.methods.plane.candidates import Candidate, effective_photons
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.plane.flux import reconcile
from skellamctl.methods.plane.tuning import Tuner
from skellamctl.methods.strategies import fit_axes, fit_spectra
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_PROBED_SAMPLES, _MOST_PROBES = 2**16, 8  # A short signal needs several probes to steady its fit.
_EMPTY_BLOCK = 1.5  # Photons.
_DOUBT = 8.0  # The gates know no error of their own; this many times the noise bounds it.
_MATCHING_SHARES = {1: 0.6, 2: 0.24, 4: 0.16}  # By its binning.
_FEW_PHOTONS = 0.5  # A pixel: in fewer the matches follow the noise, and mottle a dark sky.
_COARSEST_PHOTONS = 300  # Blocks that hold this many are left to the data.


def _mean(image: Counts, _: Workspace) -> Estimate:
    return Estimate(sky.weighted_mean(image))


# It has no part in most images. In an empty one, the gates leave much noise.
_MEAN = Candidate(
    "mean", _mean, Footprint.uniform(2, sky.MEAN_REACH, margin=sky.MEAN_REACH), 0, 0.0, spread=1.5
)


def _depth(sample: Sample, settings: Settings) -> int:
    """As deep as the counts need, and the image allows."""
    ndim = sample[0].counts.ndim
    mean = np.average([p.counts.mean() for p in sample], weights=[p.weight for p in sample])
    wanted = math.ceil(math.log2(_COARSEST_PHOTONS / max(float(mean), 1e-6)) / ndim)
    least, most = (7, 12) if ndim == 1 else (3, 3) if settings.is_large_stack else (5, 6)
    return min(max(wanted, least), most, settings.most_levels - 1)


def untuned_gates(sample: Sample, settings: Settings) -> Gating:
    return Gating.untuned(settings.levels or _depth(sample, settings), settings.correlation)


def _field(image: Counts) -> Field:
    if image.exposure is None:
        return Field(image.values, image.values)
    rates, noise = image.around(sky.weighted_mean(image))
    return Field(rates, noise * rates)


def tuned_gates(sample: Sample, settings: Settings, photons: float) -> Gating:
    probed = []
    for patch in sample:
        seen = patch.observation
        image = Counts.of(seen)
        thinned = _field(Counts.of(seen.thinned(patch.probe(seen.variance, seed=10), PROBE_SHARE)))
        weights = sky.fit_weights(patch) * (1 if image.exposure is None else image.exposure**2)
        probed.append(ProbedField(_field(image), thinned.scaled(1 + PROBE_SHARE), weights))
    gates = untuned_gates(sample, settings)
    # In nearly empty blocks, gates would join single photons into dashes.
    held = max(photons, 0) * 4.0 ** np.arange(1, len(gates.weights) + 1)
    return gates.tuned(probed, np.square(held / (held + _EMPTY_BLOCK)))


def _gate(gates: Gating, image: Counts, workspace: Workspace) -> Estimate:
    field = _field(image)
    rate = np.maximum(gates(workspace, field.values, field.variance), 0)
    level = np.maximum(rate, local_mean(rate, 2))
    return Estimate(rate, _DOUBT * level / image.usual_exposure())


def candidate(gates: Gating, share: float) -> Candidate:
    footprint = Footprint.uniform(2, gates.reach + sky.MEAN_REACH, margin=gates.reach)
    return Candidate("context", partial(_gate, gates), footprint, gating.BYTES_PER_THREAD, share)


def _matched(image: Counts, pilot: np.ndarray, workspace: Workspace) -> Estimate:
    change = matching.refine(matching.wiener, image, pilot, workspace).rate - pilot
    level = np.maximum(local_mean(image.expected(pilot), 2), 0)
    return Estimate(pilot + change * (level / (level + _FEW_PHOTONS)))


def refiner(binning: int, settings: Settings) -> Candidate:
    share = _MATCHING_SHARES[binning]
    return Candidate("matching", _matched, matching.FOOTPRINT, 0, share, binning)


def fit_plane(sample: Sample, settings: Settings) -> Fitted:
    photons = effective_photons(sample)
    gates = tuned_gates(sample, settings, photons)
    tuner = Tuner(candidate(gates, 1.0), sample[1::2] or sample)  # Two shares need less of it.
    after = [refiner(binning, settings) for binning in matching_bins(photons, settings)[:1]]
    return tuner.blend([_MEAN], after, settings.flux_levels).fitted(len(gates.weights))


def _fit_gating(sample: Sample, settings: Settings) -> Gating:
    probed = []
    for patch in sample:
        counts = patch.counts
        for seed in range(min(_PROBED_SAMPLES // counts.size + 1, _MOST_PROBES)):
            thinned = counts - patch.probe(counts, seed=10 + seed)
            probed.append(
                ProbedField(Field(counts, counts), Field(thinned, thinned), patch.weights)
            )
    return untuned_gates(sample, settings).tuned(probed)


def _shrink_signal(gates: Gating, counts: np.ndarray) -> np.ndarray:
    return reconcile(counts, gates(Workspace(), counts), len(gates.weights) + 1)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    if len(settings.shape) > 1:
        return fit_axes(fit_plane, sample, settings)
    gates = _fit_gating(sample, settings)
    levels = len(gates.weights)
    footprint = Footprint.uniform(1, gates.reach + 2 ** (levels + 1))
    return Fitted(
        OnEvenCounts(partial(_shrink_signal, gates)), footprint, levels, 24, gating.BYTES_PER_THREAD
    )


fit_cubes = partial(fit_spectra, fit_plane)
