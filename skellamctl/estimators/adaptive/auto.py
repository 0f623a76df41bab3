"""auto: `learned` and the stages of `context`, weighed against each other on each image."""

from dataclasses import replace
from functools import partial

from skellamctl.estimators.adaptive import context, learned, one_pass
from skellamctl.estimators.adaptive.blend import fit_blend
from skellamctl.estimators.adaptive.candidates import effective_photons
from skellamctl.estimators.adaptive.spectra import fitting as spectra
from skellamctl.estimators.adaptive.strategies import fit_axes
from skellamctl.estimators.interface import Fitted, Sample, Settings


def _fit_plane(sample: Sample, settings: Settings) -> Fitted:
    photons, gates = effective_photons(sample), context.untuned_gates(sample, settings)
    # The gates have no part as a rule, and take over where the network's prior is wrong.
    first = [*learned.candidates(photons, settings, twice=True), context.candidate(gates, 0.0)]
    settings = replace(settings, levels=len(gates.weights))
    return fit_blend(first, context.refiners(photons, settings, 1.0), sample, settings, True)


def _fit_plane_or_many(sample: Sample, settings: Settings) -> Fitted:
    return one_pass.FITTED if settings.in_bulk else _fit_plane(sample, settings)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    if len(settings.shape) > 1:
        return fit_axes(_fit_plane_or_many, sample, settings)
    return context.fit(name, sample, settings)


fit_cubes = partial(spectra.fit, _fit_plane_or_many)
