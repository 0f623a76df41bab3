"""The Skellam distribution: the difference of two Poisson counts, with mean x and variance s.

The two counts have means (s + x) / 2 and (s - x) / 2, so ``|x| <= s``.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.model.errors import SkellamError
from skellamctl.runtime.jit import kernel

# Above this, four terms of Debye's expansion of the Bessel function are good to 1e-9.
_DEBYE_RADIUS = 50.0


@kernel
def scalar_logpmf(y: float, x: float, s: float) -> float:
    """No Bessel function is formed, as it overflows and underflows long before its logarithm."""
    if y < 0:
        y, x = -y, -x
    if s + x <= 0 and y > 0:
        return -math.inf
    product = (s - x) * (s + x)
    radius = math.sqrt(y * y + product)
    if radius < _DEBYE_RADIUS:
        total = term = 1.0
        k = 0
        while term > 1e-16 * total:
            k += 1
            term *= product / (4 * k * (k + y))
            total += term
        leading = y * math.log((s + x) / 2) - math.lgamma(y + 1) if y > 0 else 0.0
        return leading + math.log(total) - s
    excess = (y - x) * (y + x) / (radius + s)  # radius - s, without the cancellation.
    ratio = (x - y - excess) / (y + radius)
    tilt = math.log1p(ratio) if ratio > -0.5 else math.log((s + x) / (y + radius))
    q, inverse = (y / radius) ** 2, 1 / radius
    u1 = (3 - 5 * q) / 24
    u2 = (81 + q * (-462 + q * 385)) / 1152
    u3 = (30375 + q * (-369603 + q * (765765 - q * 425425))) / 414720
    u4 = 4465125 + q * (-94121676 + q * (349922430 + q * (-446185740 + q * 185910725)))
    series = 1 + inverse * (u1 + inverse * (u2 + inverse * (u3 + inverse * u4 / 39813120)))
    return excess + (y * tilt if y > 0 else 0.0) + math.log(series / math.sqrt(math.tau * radius))


@kernel
def _logpmf(y: np.ndarray, x: np.ndarray, s: np.ndarray) -> np.ndarray:
    result = np.empty(len(y))
    for i in range(len(y)):
        result[i] = scalar_logpmf(y[i], x[i], s[i]) if y[i] == math.floor(y[i]) else -math.inf
    return result


def _parameters(x: ArrayLike, s: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, s = np.asarray(x, float), np.asarray(s, float)
    if not np.all((abs(x) <= s) & np.isfinite(s)):
        raise SkellamError("a Skellam distribution needs a finite variance s with |x| <= s")
    return x, s


def logpmf(y: ArrayLike, x: ArrayLike, s: ArrayLike) -> np.ndarray:
    """Log probability of the difference `y`. The arguments broadcast.

    Parameters
    ----------
    y : array_like
        The difference of two counts.
    x : array_like
        The mean of the difference, at most `s` in size.
    s : array_like
        Its variance, which is the mean of the sum.

    Returns
    -------
    ndarray
        In the shape to which the arguments broadcast.
    """
    arrays = np.broadcast_arrays(np.asarray(y, float), *_parameters(x, s))
    return _logpmf(*(array.flatten() for array in arrays)).reshape(arrays[0].shape)[()]


def pmf(y: ArrayLike, x: ArrayLike, s: ArrayLike) -> np.ndarray:
    """Probability of the difference `y`. The arguments broadcast.

    Parameters
    ----------
    y : array_like
        The difference of two counts.
    x : array_like
        The mean of the difference, at most `s` in size.
    s : array_like
        Its variance, which is the mean of the sum.

    Returns
    -------
    ndarray
        In the shape to which the arguments broadcast.
    """
    return np.exp(logpmf(y, x, s))


def moments(x: ArrayLike, s: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Mean, variance, skewness and excess kurtosis.

    Parameters
    ----------
    x : array_like
        The mean of the difference, at most `s` in size.
    s : array_like
        Its variance, which is the mean of the sum.

    Returns
    -------
    tuple of four ndarrays
    """
    x, s = _parameters(x, s)
    return x, s, x / s**1.5, 1 / s


def sample(
    x: ArrayLike, s: ArrayLike, *, seed: int | np.random.Generator = 0
) -> tuple[np.ndarray, np.ndarray]:
    """One draw for each (x, s): the difference y and the sum t of the two counts.

    Parameters
    ----------
    x : array_like
        The mean of the difference, at most `s` in size.
    s : array_like
        Its variance, which is the mean of the sum.
    seed : int or Generator
        The same seed gives the same draws.

    Returns
    -------
    y, t : ndarray
    """
    x, s = _parameters(x, s)
    rng = np.random.default_rng(seed)
    plus, minus = rng.poisson((s + x) / 2), rng.poisson((s - x) / 2)
    return plus - minus, plus + minus


def pmf_derivatives(y: ArrayLike, x: ArrayLike, s: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the pmf in x and in s, which are its central differences in y.

    Parameters
    ----------
    y : array_like
        The difference of two counts.
    x : array_like
        The mean of the difference, at most `s` in size.
    s : array_like
        Its variance, which is the mean of the sum.

    Returns
    -------
    by_x, by_s : ndarray

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.
    """
    below, at, above = (pmf(np.add(y, step), x, s) for step in (-1, 0, 1))
    return (below - above) / 2, (below + above) / 2 - at


def pmf_by_recursion(largest: int, x: float, s: float) -> np.ndarray:
    """The pmf at y = -largest ... largest, by the paper's three-term recursion.

    It runs from the tails inwards, on ratios of neighbours: outwards it is unstable.

    Parameters
    ----------
    largest : int
        The largest difference wanted.
    x : float
        The mean of the difference, at most `s` in size.
    s : float
        Its variance, which is the mean of the sum.

    Returns
    -------
    ndarray
        ``2 * largest + 1`` probabilities.

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.
    """
    _parameters(x, s)
    far = int(max(largest, abs(x)) + 12 * math.sqrt(s) + 40)

    def log_tail(mean: float) -> np.ndarray:
        ratios = np.zeros(far + 2)  # p(y) / p(y - 1)
        for y in range(far, 0, -1):
            ratios[y] = (s + mean) / (2 * y + (s - mean) * ratios[y + 1])
        with np.errstate(divide="ignore"):  # One tail is empty when |x| = s.
            return np.cumsum(np.log(ratios[1:-1]))

    logs = np.concatenate([log_tail(-x)[::-1], [0], log_tail(x)])
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum())[far - largest : far + largest + 1]
