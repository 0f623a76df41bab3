"""auto: the network with block matching, or `context` where the risk shows the network wrong."""

from dataclasses import replace
from functools import partial

from skellamctl.estimators.adaptive import context, learned, one_pass
from skellamctl.estimators.adaptive.candidates import effective_photons
from skellamctl.estimators.adaptive.strategies import fit_axes, fit_spectra
from skellamctl.estimators.adaptive.tuning import Tuner
from skellamctl.estimators.interface import Fitted, Sample, Settings

_MISFIT = 0.25  # Of the noise: an unexpected error so large shows the network's prior to be wrong.
_LEAST_GAIN = 0.05  # Of the error (0.2 dB), for which matching is worth its time on a large image.


def _fit_plane(sample: Sample, settings: Settings) -> Fitted:
    tuner = Tuner(learned.BASE, sample)
    if tuner.unexplained() > _MISFIT:
        fitted = context.fit_plane(sample, settings)
    else:
        photons, gates = effective_photons(sample), context.untuned_gates(sample, settings)
        others = learned.reruns(photons, settings, twice=True)
        if settings.levels:  # Else the gates add nothing to the network.
            others.append(context.candidate(gates, 0.0))
        refiner = context.refiner(photons, settings, 1.0) if photons > learned.DARK else None
        least_gain = 0.0 if learned.is_small(settings) else _LEAST_GAIN
        blend = tuner.blend(others, refiner, settings.flux_levels, least_gain)
        fitted = blend.fitted(len(gates.weights))
    return replace(fitted, weights={"learned": 0.0, "context": 0.0} | fitted.weights)


def _fit_plane_or_many(sample: Sample, settings: Settings) -> Fitted:
    return one_pass.FITTED if settings.in_bulk else _fit_plane(sample, settings)


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    if len(settings.shape) > 1:
        return fit_axes(_fit_plane_or_many, sample, settings)
    return context.fit(name, sample, settings)


fit_cubes = partial(fit_spectra, _fit_plane_or_many)
