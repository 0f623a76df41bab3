"""Each axis beyond a plane's two has one strategy for sharing photons along it.

A strategy is ``fit(fit_rest, sample, settings) -> Fitted``, for the first of ``settings.axes``.
`fit_rest` fits an estimator for the remaining axes, given a sample of what the strategy will hand
to it and ``settings.rest``. So strategies nest, and the innermost is given a plane's estimator.
"""

from collections.abc import Callable
from functools import partial

from skellamctl.estimators.adaptive.channels import sharing
from skellamctl.estimators.adaptive.stacks import movies, volumes
from skellamctl.estimators.interface import Fit, Fitted, Sample, Settings

Strategy = Callable[[Fit, Sample, Settings], Fitted]

_STRATEGIES: dict[str, Strategy] = {
    "C": sharing.fit,
    "S": sharing.fit,
    "T": movies.fit,
    "Z": volumes.fit,
    "Q": volumes.fit,
}


def fit_axes(fit_plane: Fit, sample: Sample, settings: Settings) -> Fitted:
    """An estimator for two axes or more."""
    if len(settings.shape) == 2:
        return fit_plane(sample, settings)
    strategy = _STRATEGIES[settings.axes[:1] or "Q"]
    return strategy(partial(fit_axes, fit_plane), sample, settings)
