"""Each axis beyond a plane's two has one strategy for sharing photons along it.

A strategy is ``fit(fit_rest, sample, settings) -> Fitted``, for the first of ``settings.axes``.
`fit_rest` fits an estimator for the remaining axes, given a sample of what the strategy will hand
to it and ``settings.rest``. So strategies nest, and the innermost is given a plane's estimator.
"""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module

from skellamctl.methods.cube import Cube
from skellamctl.methods.interface import Fit, Fitted, Sample, Settings

# Each is loaded when it is needed: together they take longer to load than a plane to denoise.
_STRATEGIES = {
    "C": "channels.sharing",
    "S": "channels.sharing",
    "T": "time.movies",
    "Z": "depth",
    "Q": "depth",
    "E": "spectral.fitting",
}


def _strategy(axis: str) -> Callable[..., Fitted]:
    return import_module(f"{__package__}.{_STRATEGIES[axis]}").fit


def fit_spectra(fit_plane: Fit, cubes: Sequence[Cube], settings: Settings) -> Fitted:
    """A spectrum is too deep for a sample of patches, so its strategy reads whole cubes."""
    return _strategy("E")(fit_plane, cubes, settings)


def fit_axes(fit_plane: Fit, sample: Sample, settings: Settings) -> Fitted:
    """An estimator for two axes or more."""
    if len(settings.shape) == 2:
        return fit_plane(sample, settings)
    return _strategy(settings.axes[:1] or "Q")(partial(fit_axes, fit_plane), sample, settings)
