"""The paper's mathematics, one coefficient at a time, for checking it and building on it.

A Haar detail ``y`` is Skellam with mean ``x`` and variance ``s``; its sum ``t`` is Poisson with
mean ``s``. All functions take arrays and broadcast.
"""

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.core.posterior import odd_moment
from skellamctl.core.prior import Prior
from skellamctl.core.risk import Rule, unbiased_risk
from skellamctl.core.skellam import logpmf, moments, pmf, pmf_by_recursion, pmf_derivatives, sample
from skellamctl.methods.paper import skellam_bayes, skellam_shrink
from skellamctl.methods.registry import prior_exponent
from skellamctl.model.errors import SkellamError, check_number

__all__ = [
    "bayes_rule",
    "fit_rule",
    "logpmf",
    "moments",
    "pmf",
    "pmf_by_recursion",
    "pmf_derivatives",
    "sample",
    "score_shrinkage",
    "shrinkage_bound",
    "unbiased_risk",
]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(400)


def _prior(prior: str | float, sigma: float) -> Prior:
    return Prior(prior_exponent(prior), check_number("sigma", sigma, above=0))


def fit_rule(method: str, y: ArrayLike, t: ArrayLike, *, prior: str | float = "laplace") -> Rule:
    """The rule ``(y, t) -> estimate of x`` that a Skellam method fits to one band.

    Parameters
    ----------
    method : {"ss", "sh", "hf", "sb", "sbg", "sbl", "sbt"}
    y : array_like
        The difference of two counts.
    t : array_like
        Their sum.
    prior : {"laplace", "gaussian"} or float
        A number is the exponent of a generalised Gaussian.

    Returns
    -------
    callable
        ``rule(y, t)``, on arrays.

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.
    """
    y, t = (array.astype(float).ravel() for array in np.broadcast_arrays(y, t))
    if method in skellam_shrink.POWERS:
        return skellam_shrink.fit_rule(method, y, t, np.ones_like(y))
    exponent = skellam_bayes.exponent_of(method, prior_exponent(prior))
    return _bayes(method, skellam_bayes.fit_prior(exponent, y, t, np.ones_like(y)))


def bayes_rule(method: str, sigma: float, *, prior: str | float = "laplace") -> Rule:
    """The rule of sb, sbg, sbl or sbt for a known prior, of deviation `sigma` before truncation.

    Parameters
    ----------
    method : {"sb", "sbg", "sbl", "sbt"}
    sigma : float
        The prior's standard deviation, before truncation to [-s, s].
    prior : {"laplace", "gaussian"} or float
        A number is the exponent of a generalised Gaussian.

    Returns
    -------
    callable
        ``rule(y, t)``, on arrays.

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.
    """
    return _bayes(method, _prior(skellam_bayes.exponent_of(method, prior_exponent(prior)), sigma))


def _bayes(method: str, prior: Prior) -> Rule:
    if method not in skellam_bayes.RULES:
        raise SkellamError(f"{method!r} has no such rule; choose {', '.join(skellam_bayes.RULES)}")
    return skellam_bayes.RULES[method](prior)


def _posterior_grid(y: ArrayLike, s: ArrayLike, prior: Prior) -> tuple[np.ndarray, ...]:
    """y, s, x and the prior's mass, at nodes over [-s, 0] and [0, s] on a new last axis."""
    y, s = (array[..., None] for array in np.broadcast_arrays(y, np.asarray(s, float)))
    x = s * np.concatenate([_NODES - 1, _NODES + 1]) / 2
    mass = s * np.tile(_WEIGHTS, 2) / 2 * np.exp(-((abs(x) / prior.width) ** prior.exponent))
    return y, s, x, mass


def score_shrinkage(
    y: ArrayLike,
    s: ArrayLike,
    sigma: float,
    *,
    prior: str | float = "laplace",
    implicit: bool = False,
) -> np.ndarray:
    """The Skellam shrinkage theorem's estimate, ``y - s E[d/dx log p(y | x; s) | y]``.

    With `implicit`, the expectation is moved onto the prior and the boundary term dropped, as the
    paper does. For the Laplace prior that is ``y - sqrt(2) s / sigma * E[sgn x | y]``.

    Parameters
    ----------
    y : array_like
        The difference of two counts.
    s : array_like
        Its variance, which is the mean of the sum.
    sigma : float
        The prior's standard deviation, before truncation to [-s, s].
    prior : {"laplace", "gaussian"} or float
        A number is the exponent of a generalised Gaussian.
    implicit : bool
        Whether to take the form that differentiates the prior.

    Returns
    -------
    ndarray
        In the shape to which the arguments broadcast.

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.
    """
    known = _prior(prior, sigma)
    if implicit:
        pull = known.exponent / known.width**known.exponent
        return y - pull * np.asarray(s) * odd_moment(y, s, known, known.exponent - 1)
    at, variance, x, mass = _posterior_grid(y, s, known)
    slope = (mass * pmf_derivatives(at, x, variance)[0]).sum(-1)
    return y - np.asarray(s) * slope / (mass * pmf(at, x, variance)).sum(-1)


def shrinkage_bound(
    y: ArrayLike, s: ArrayLike, sigma: float, *, prior: str | float = "laplace"
) -> np.ndarray:
    """The theorem's bound on the squared gap between `score_shrinkage` and the posterior mean.

    Parameters
    ----------
    y : array_like
        The difference of two counts.
    s : array_like
        Its variance, which is the mean of the sum.
    sigma : float
        The prior's standard deviation, before truncation to [-s, s].
    prior : {"laplace", "gaussian"} or float
        A number is the exponent of a generalised Gaussian.

    Returns
    -------
    ndarray
        In the shape to which the arguments broadcast.

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.
    """
    at, variance, x, mass = _posterior_grid(y, s, _prior(prior, sigma))
    logs = logpmf(at, x, variance)
    posterior = mass * np.exp(logs - logs.max(-1, keepdims=True))
    posterior /= posterior.sum(-1, keepdims=True)
    score = sum(np.exp(logpmf(at + step, x, variance) - logs) for step in (-1, 1)) / 2 - 1
    return (posterior * x**2).sum(-1) * (posterior * score**2).sum(-1)
