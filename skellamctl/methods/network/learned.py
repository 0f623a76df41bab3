"""learned: a small network supplies the prior."""

from functools import partial

from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.network import running as network
from skellamctl.methods.plane import tuning
from skellamctl.methods.plane.blend import Blend
from skellamctl.methods.plane.candidates import Candidate, effective_photons

DIM, DARK = 3.0, 0.4  # Photons a pixel, below which bins of 2x2, and then of 4x4, pay.
_CHECKED_PATCHES = 2  # Enough to know the noise to 2%.

_run = partial(
    Candidate, "learned", network.estimate, network.FOOTPRINT, network.BYTES_PER_THREAD, spread=0
)
BASE = _run(1.0, own_error=True)


def reruns(photons: float, twice: bool, binned: bool) -> list[Candidate]:
    """The shares are the best on the training corpus's held-out pictures."""
    runs = []
    if twice and photons > DARK:
        runs.append(_run(0.5 if photons > DIM else 0.38, turned=True))
    if binned and photons <= DARK:
        runs += [_run(0.33, 2), _run(0.28, 2, turned=True), _run(0.13, 4)]
    elif binned and photons <= DIM:
        runs.append(_run(0.15, 2, turned=True))
    return runs


def matching_bins(photons: float, settings: Settings) -> list[int]:
    """Coarse to fine: faint repeats show only in bins. But bins widen a large image's halo."""
    wanted = (1,) if photons > DIM else (2, 1) if photons > DARK else (4, 2)
    widest = 1 if settings.is_large else 4 if settings.is_small else 2
    return [binning for binning in wanted if binning <= widest]


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    runs = reruns(effective_photons(sample), twice=False, binned=not settings.is_large)
    dispersion = tuning.dispersion(BASE, sample[-_CHECKED_PATCHES:])
    return Blend(BASE, tuple(runs), (), settings.flux_levels, dispersion).fitted(None)
