"""learned: a small network supplies the prior."""

import math
from functools import partial

from skellamctl.estimators.adaptive import network, sky
from skellamctl.estimators.adaptive.blend import fit_blend
from skellamctl.estimators.adaptive.candidates import Candidate, effective_photons
from skellamctl.estimators.interface import Fitted, Sample, Settings

DIM, DARK = 3.0, 0.4  # Photons a pixel, below which bins of 2x2, and then of 4x4, pay.
_TWICE_PIXELS = 2**20  # Up to here, a second full run of the network is worth its time.

_run = partial(Candidate, "learned", network.estimate, network.FOOTPRINT, network.BYTES_PER_THREAD)


def candidates(photons: float, settings: Settings, twice: bool) -> list[Candidate]:
    """The usual shares are the best on the training corpus's held-out pictures."""
    runs = [_run(1.0)]
    if twice and math.prod(settings.shape) <= _TWICE_PIXELS and photons > DARK:
        runs.append(_run(0.5 if photons > DIM else 0.4, turned=True))
    if photons <= DARK and not settings.is_large:
        runs += [_run(0.3, 2), _run(0.4, 2, turned=True), _run(0.1, 4)]
    elif photons <= DIM and not settings.is_large:
        runs.append(_run(0.25, 2, turned=True))
    return [*runs, sky.MEAN]


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    runs = candidates(effective_photons(sample), settings, twice=False)
    return fit_blend(runs, (), sample, settings, own_error=True)
