"""sb, sbg, sbl and sbt: Bayes rules, with each band's prior variance found by moments."""

from collections.abc import Callable
from functools import partial
from operator import call

import numpy as np

from skellamctl.core.haar import Band
from skellamctl.core.prior import Prior, match_variance
from skellamctl.methods.interface import Fitted, Sample, Settings
from skellamctl.methods.paper import rules
from skellamctl.methods.paper.exposed import fit_rules
from skellamctl.runtime.threads import parallel_map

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
    exponent, tabulations = exponent_of(name, settings.prior), []

    def fit_band(_: Band, y: np.ndarray, t: np.ndarray, weight: np.ndarray) -> rules.ShrinkageRule:
        rule = RULES[name](fit_prior(exponent, y, t, weight))
        tabulations.append(partial(rule.compiled, t))
        return rule

    fitted = fit_rules(fit_band, sample, settings)
    if name == "sb":  # Band by band on all threads; tiles would each work out the same rows.
        parallel_map(call, tabulations[::-1])
    return fitted
