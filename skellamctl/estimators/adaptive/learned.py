"""learned: a small network supplies the prior."""

import math
from functools import partial

from skellamctl.estimators.adaptive import network, tuning
from skellamctl.estimators.adaptive.blend import Blend
from skellamctl.estimators.adaptive.candidates import Candidate, effective_photons
from skellamctl.estimators.interface import Fitted, Sample, Settings

DIM, DARK = 3.0, 0.4  # Photons a pixel, below which bins of 2x2, and then of 4x4, pay.
_SMALL_PIXELS = 2**20  # Up to here, a tenth of a decibel is worth another run's time.
_CHECKED_PATCHES = 2  # Enough to know the noise to 2%.

_run = partial(
    Candidate, "learned", network.estimate, network.FOOTPRINT, network.BYTES_PER_THREAD, spread=0
)
BASE = _run(1.0, own_error=True)


def is_small(settings: Settings) -> bool:
    return math.prod(settings.shape) <= _SMALL_PIXELS


def reruns(photons: float, settings: Settings, twice: bool) -> list[Candidate]:
    """The shares are the best on the training corpus's held-out pictures."""
    runs = []
    if twice and is_small(settings) and photons > DARK:
        runs.append(_run(0.5 if photons > DIM else 0.38, turned=True))
    if photons <= DARK and not settings.is_large:
        runs += [_run(0.33, 2), _run(0.28, 2, turned=True), _run(0.13, 4)]
    elif photons <= DIM and not settings.is_large:
        runs.append(_run(0.15, 2, turned=True))
    return runs


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    runs = reruns(effective_photons(sample), settings, twice=False)
    dispersion = tuning.dispersion(BASE, sample[-_CHECKED_PATCHES:])
    return Blend(BASE, tuple(runs), None, settings.flux_levels, dispersion).fitted(None)
