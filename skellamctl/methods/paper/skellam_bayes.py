"""sb, sbg, sbl and sbt: Bayes rules, with each band's prior variance found by moments."""

from collections.abc import Callable

import numpy as np

from skellamctl.core.prior import Prior, match_variance
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.paper import rules
from skellamctl.methods.paper.exposed import fit_rules

RULES: dict[str, Callable[[Prior], rules.ShrinkageRule]] = {
    "sb": rules.PosteriorMean,
    "sbg": rules.Linear,
    "sbl": rules.PiecewiseLinear,
    "sbt": rules.laplace_threshold,
}
_SUPPORTS = 256  # Quantiles of t, over which the truncated variance is averaged.


def exponent_of(name: str, chosen: float) -> float:
    return {"sb": chosen, "sbg": 2.0}.get(name, 1.0)


def fit_prior(exponent: float, y: np.ndarray, t: np.ndarray, weight: np.ndarray) -> Prior:
    """E[y² - t] = x². In a flat band the average may fall below 0: the prior is then a point."""
    variance = float(np.average(np.square(y, dtype=float) - t, weights=weight))
    order = np.argsort(t)
    mass = np.cumsum(weight[order], dtype=float)
    quantiles = t[order[np.searchsorted(mass, (np.arange(_SUPPORTS) + 0.5) / _SUPPORTS * mass[-1])]]
    # Sparse photons may all lie above the last quantile.
    supports = quantiles if quantiles[-1] > 0 else t
    return match_variance(exponent, variance, supports.astype(float))


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    exponent = exponent_of(name, settings.prior)
    return fit_rules(lambda _, *data: RULES[name](fit_prior(exponent, *data)), sample, settings)
