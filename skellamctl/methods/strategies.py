"""Each axis beyond a plane's two has one strategy for sharing photons along it.

A strategy is ``fit(fit_rest, sample, settings) -> Fitted``, for the first of ``settings.axes``.
`fit_rest` fits an estimator for the remaining axes, given a sample of what the strategy will hand
to it and ``settings.rest``. So strategies nest, and the innermost is given a plane's estimator.
Beside it stands ``widest_field(of_rest, settings)``, for planning ahead of a fit.
"""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import ModuleType

from skellamctl.methods import blocks
from skellamctl.methods.cube import Cube
from skellamctl.methods.interface import Fit, Fitted, Sample, Settings
from skellamctl.runtime.tiling import ReceptiveField

# Each is loaded when it is needed: together they take longer to load than a plane to denoise.
_STRATEGIES = {
    "C": "channels.sharing",
    "S": "channels.sharing",
    "T": "time.movies",
    "Z": "depth",
    "Q": "depth",
    "E": "spectral.fitting",
}


def _strategy(axis: str) -> ModuleType:
    return import_module(f"{__package__}.{_STRATEGIES[axis]}")


def fit_spectra(fit_plane: Fit, cubes: Sequence[Cube], settings: Settings) -> Fitted:
    """A spectrum is too deep for a sample of patches, so its strategy reads whole cubes."""
    return _strategy("E").fit(fit_plane, cubes, settings)


def _letter(settings: Settings) -> str:
    letter = settings.axes[:1] or "Q"
    return "T" if letter in "QZ" and len(settings.shape) > 3 else letter  # A volume has three axes.


def fit_axes(fit_plane: Fit, sample: Sample, settings: Settings) -> Fitted:
    """An estimator for two axes or more."""
    if len(settings.shape) == 2:
        return fit_plane(sample, settings)
    return _strategy(_letter(settings)).fit(partial(fit_axes, fit_plane), sample, settings)


def widest_field(settings: Settings) -> ReceptiveField:
    """Enough for whatever `fit_axes` will choose."""
    if len(settings.shape) == 2:
        return blocks.of_plane(settings.shape)
    return _strategy(_letter(settings)).widest_field(widest_field(settings.rest), settings)
