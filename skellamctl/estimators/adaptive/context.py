"""context: training-free shrinkage that uses neighbours, parents, edges and repeats."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from skellamctl.core.risk import Correlation
from skellamctl.estimators.adaptive import gating, matching
from skellamctl.estimators.adaptive.blend import (
    Candidate,
    Recipe,
    brightness,
    effective_photons,
    fit_blend,
)
from skellamctl.estimators.adaptive.fidelity import reconcile, without_points
from skellamctl.estimators.adaptive.gating import Field, Gating, ProbedField
from skellamctl.estimators.adaptive.strategies import fit_axes
from skellamctl.estimators.interface import Fitted, OnEvenCounts, Sample, Settings
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_COARSEST_PHOTONS = 300  # Blocks that hold this many are left to the data.


def _depth(sample: Sample, settings: Settings) -> int:
    """As deep as the counts need, and the image allows."""
    ndim = sample[0].counts.ndim
    mean = np.average([p.counts.mean() for p in sample], weights=[p.weight for p in sample])
    wanted = math.ceil(math.log2(_COARSEST_PHOTONS / max(float(mean), 1e-6)) / ndim)
    least, most = (7, 12) if ndim == 1 else (3, 3) if settings.is_large_stack else (5, 6)
    return min(max(wanted, least), most, settings.most_levels - 1)


def _fit_gating(sample: Sample, settings: Settings) -> Gating:
    trials = []
    for patch in sample:
        counts = without_points(patch.counts) if patch.counts.ndim == 2 else patch.counts
        # A short signal is cheap, and needs several probes to steady its weights.
        for seed in range(1 if counts.ndim == 2 else min(2**16 // counts.size + 1, 8)):
            thinned = counts - patch.probe(counts, seed=10 + seed)
            trials.append(
                ProbedField(Field(counts, counts), Field(thinned, thinned), patch.weights)
            )
    levels = settings.levels or _depth(sample, settings)
    return Gating.untuned(levels, settings.correlation).tuned(trials)


def _gate(gates: Gating, counts: np.ndarray, _: Correlation, workspace: Workspace) -> np.ndarray:
    return gates(workspace, counts)


def fit_plane(sample: Sample, settings: Settings, others: tuple[Candidate, ...] = ()) -> Fitted:
    """Blend the gates, any `others`, and block matching that they guide."""
    gates = _fit_gating(sample, settings)
    footprint = Footprint.uniform(2, gates.reach, margin=gates.reach)
    # In three dimensions any other candidate's halo would outweigh a tile of a large stack.
    if settings.is_large_stack:
        return Fitted(
            OnEvenCounts(partial(gates, Workspace())),
            footprint,
            len(gates.weights),
            24,
            gating.BYTES_PER_THREAD,
        )
    share = 0.0 if others else 1.0
    first = Candidate("context", partial(_gate, gates), footprint, gating.BYTES_PER_THREAD, share)
    photons = effective_photons(sample, brightness(sample))
    if photons > 4:
        shares = {1: 0.45}
    else:
        shares = {2: 0.3} if photons > 0.4 or settings.is_large else {2: 0.0, 4: 0.15}
    refiners = [
        Candidate(
            "matching",
            matching.refine,
            matching.FOOTPRINT,
            0,
            share * (1 if others else 1.6),
            factor,
        )
        for factor, share in shares.items()
    ]
    recipe = Recipe([*others[:1], first, *others[1:]], refiners)
    return fit_blend(recipe, sample, replace(settings, levels=len(gates.weights)))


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
