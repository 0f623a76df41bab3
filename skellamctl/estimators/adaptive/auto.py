"""auto: `context` and `learned`, weighed against each other on each image."""

import math

from skellamctl.estimators.adaptive import context, learned
from skellamctl.estimators.adaptive.strategies import fit_axes
from skellamctl.estimators.interface import Fitted, Sample, Settings

_TWICE_PIXELS = 2**20  # Up to here, a second run of the network is worth its time.


def _fit_plane(sample: Sample, settings: Settings) -> Fitted:
    twice = math.prod(settings.shape) <= _TWICE_PIXELS
    return context.fit_plane(sample, settings, tuple(learned.candidates(sample, settings, twice)))


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    if len(settings.shape) > 1:
        return fit_axes(_fit_plane, sample, settings)
    return context.fit(name, sample, settings)
