"""Posterior expectations of a Haar coefficient under the Skellam likelihood, by quadrature."""

import math

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.core.prior import Prior
from skellamctl.core.skellam import scalar_logpmf
from skellamctl.runtime.jit import kernel

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# Panel edges: in standard deviations of the prior from 0, and in posterior widths from a peak.
_FROM_ZERO = np.array([0.0, 0.003, 0.03, 0.2, 0.8, 2.0, 4.5, 9.0, 18.0, 40.0])
_FROM_PEAK = np.array([-7.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0])
_NEGLIGIBLE = 18.0  # In log density, below the peak.


@kernel
def _log_density(x: float, y: float, s: float, exponent: float, width: float) -> float:
    penalty = x / width if exponent == 1 else (x / width) ** exponent
    return scalar_logpmf(y, x, s) - penalty


@kernel
def _peak(y: float, s: float, exponent: float, width: float) -> float:
    """Golden-section search for the posterior's mode on [0, s]."""
    low, high, shrink = 0.0, min(y + 1, s), 0.6180339887498949
    left, right = high - shrink * high, shrink * high
    at_left = _log_density(left, y, s, exponent, width)
    at_right = _log_density(right, y, s, exponent, width)
    tolerance = 0.3 * min(width, math.sqrt(s)) + 1e-12 * high
    while high - low > tolerance:
        if at_left > at_right:
            high, right, at_right = right, left, at_left
            left = high - shrink * (high - low)
            at_left = _log_density(left, y, s, exponent, width)
        else:
            low, left, at_left = left, right, at_right
            right = low + shrink * (high - low)
            at_right = _log_density(right, y, s, exponent, width)
    return (low + high) / 2


@kernel
def _panel_edges(y: float, s: float, exponent: float, width: float, sigma: float) -> np.ndarray:
    peak = _peak(y, s, exponent, width)
    curvature = 0.0
    if exponent > 1:
        curvature = exponent * (exponent - 1) * max(peak / width, 1) ** (exponent - 2) / width**2
    spread = 1 / math.sqrt(1 / s + curvature)
    edges = np.empty(len(_FROM_ZERO) + 2 * len(_FROM_PEAK))
    for i, step in enumerate(_FROM_ZERO):
        # Only a fractional exponent has a cusp that needs the finest panels.
        edges[i] = 0.0 if step < 0.5 and exponent % 1 == 0 else sigma * step
    for i, step in enumerate(_FROM_PEAK):
        edges[len(_FROM_ZERO) + i] = peak + spread * step
        # Below exponent 1 there can be a second peak, near the data.
        edges[-1 - i] = y + spread * step if exponent < 1 else 0.0
    for i in range(len(edges)):  # Insertion sort: short, and much quicker to compile.
        edge, j = min(max(edges[i], 0.0), s), i
        while j > 0 and edges[j - 1] > edge:
            edges[j] = edges[j - 1]
            j -= 1
        edges[j] = edge
    return edges


@kernel
def _odd_moments(
    y: np.ndarray, s: np.ndarray, exponent: float, width: float, sigma: float, power: float
) -> np.ndarray:
    result = np.zeros(len(y))
    for i in range(len(y)):
        if y[i] == 0 or s[i] <= 0:
            continue
        edges = _panel_edges(y[i], s[i], exponent, width, sigma)
        heights, top = np.empty_like(edges), -math.inf
        for j, edge in enumerate(edges):
            repeated = j > 0 and edge == edges[j - 1]
            heights[j] = (
                heights[j - 1] if repeated else _log_density(edge, y[i], s[i], exponent, width)
            )
            top = max(top, heights[j])
        moment = mass = 0.0
        for j in range(len(edges) - 1):
            half = (edges[j + 1] - edges[j]) / 2
            if half == 0 or max(heights[j], heights[j + 1]) < top - _NEGLIGIBLE:
                continue
            for k in range(len(_NODES)):
                x = edges[j] + half * (1 + _NODES[k])
                height = _log_density(x, y[i], s[i], exponent, width) - top
                weight = half * _WEIGHTS[k] * math.exp(min(height, 600.0))
                # The density at -x is that at x times ((s - x) / (s + x)) ** y.
                gap, lost = 2 * x / (s[i] + x), 1.0
                if y[i] * gap < _NEGLIGIBLE:
                    lost = -math.expm1(y[i] * math.log1p(-gap))
                moment += weight * lost * (x if power == 1 else x**power)
                mass += weight * (2 - lost)
        result[i] = moment / mass
    return result


def odd_moment(y: ArrayLike, s: ArrayLike, prior: Prior, power: float = 1) -> np.ndarray:
    """E[sgn(X) |X| ** power | Y = y; s]. Power 1 is the posterior mean."""
    y, s = np.broadcast_arrays(np.asarray(y, float), np.asarray(s, float))
    if prior.sigma == 0:
        return np.zeros(y.shape)
    parameters = map(float, (prior.exponent, prior.width, prior.sigma, power))
    return np.sign(y) * _odd_moments(np.abs(y).flatten(), s.flatten(), *parameters).reshape(y.shape)
