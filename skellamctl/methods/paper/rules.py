"""The paper's shrinkage rules, each an estimate of a detail x from its own y and t.

Calling a rule gives the plain definition. `compiled` describes it to the fused kernels, for
the sums t that they will meet.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from skellamctl.core import fused
from skellamctl.core.haar import Band, Haar
from skellamctl.methods.bands import haar_fitted
from skellamctl.methods.interface import Fitted, OnEvenCounts, Settings

if TYPE_CHECKING:
    from skellamctl.core.prior import Prior

Compiled = tuple[int, tuple[float, float, float], np.ndarray]
_NO_TABLE = np.zeros((1, 1), np.float32)
_ROWS_AT_ONCE = 4  # Of a table, which grows as brighter tiles need more of it.


class ShrinkageRule(Protocol):
    def __call__(self, y: np.ndarray, t: np.ndarray) -> np.ndarray: ...

    def compiled(self, t: np.ndarray) -> Compiled: ...


def soft(y: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    return y - np.clip(y, -threshold, threshold)


@dataclass(frozen=True)
class SoftThreshold:
    """Shrink by ``factor * t ** power``. The power is 0 for ss, 1 for sh and sbt, 1/2 for hf."""

    factor: float
    power: float

    def __call__(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return soft(y, self.factor * np.maximum(t, 0) ** self.power)

    def compiled(self, t: np.ndarray) -> Compiled:
        a, b, c = (self.factor * (self.power == power) for power in (0, 1, 0.5))
        return fused.SOFT, (a, b, c), _NO_TABLE


@dataclass(frozen=True)
class Linear:
    """sbg: the best linear estimate."""

    prior: "Prior"

    def __call__(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return y * (self.prior.sigma**2 / (self.prior.sigma**2 + np.maximum(t, 1e-30)))

    def compiled(self, t: np.ndarray) -> Compiled:
        return fused.LINEAR, (self.prior.sigma**2, 0, 0), _NO_TABLE


def laplace_threshold(prior: "Prior") -> SoftThreshold:
    """sbt: where the posterior mean tends for large y."""
    return SoftThreshold(math.sqrt(2) / max(prior.sigma, 1e-9), 1)


@dataclass(frozen=True)
class PiecewiseLinear:
    """sbl: sbt, with the posterior mean's slope near the origin."""

    prior: "Prior"

    def __call__(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        slope = PosteriorMean(self.prior)(np.ones(()), t)
        return np.sign(y) * np.maximum(abs(laplace_threshold(self.prior)(y, t)), slope * abs(y))

    def compiled(self, t: np.ndarray) -> Compiled:
        table = _share_table(self.prior, t, slope_only=True)
        return fused.SLOPED, (0, laplace_threshold(self.prior).factor, 0), table


@dataclass(frozen=True)
class PosteriorMean:
    """sb: exact under the Skellam likelihood, with t standing for s."""

    prior: "Prior"

    def __call__(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        # Imported here to spare the threshold methods SciPy's start-up time.
        from skellamctl.core.posterior import odd_moment

        # Counts repeat, so integrate once for each distinct pair.
        pairs, places = np.unique(abs(y) + 1j * t, return_inverse=True)
        return np.sign(y) * odd_moment(pairs.real, pairs.imag, self.prior)[places]

    def compiled(self, t: np.ndarray) -> Compiled:
        return fused.TABLE, (0, 0, 0), _share_table(self.prior, t)


@lru_cache(maxsize=2048)
def _share_rows(prior: "Prior", first: int, slope_only: bool) -> np.ndarray:
    nodes = fused.table_nodes(first + _ROWS_AT_ONCE + 1)
    shares = np.zeros((_ROWS_AT_ONCE, 1 if slope_only else len(nodes)), np.float32)
    rows, columns = np.tril_indices(_ROWS_AT_ONCE, first + 1, shares.shape[1])
    y = np.maximum(nodes[columns], 1)
    shares[rows, columns] = PosteriorMean(prior)(y, nodes[first + rows]) / y
    return shares


def _share_table(prior: "Prior", t: np.ndarray, slope_only: bool = False) -> np.ndarray:
    """The posterior mean over y, at nodes of t (rows, as far as `t` needs) and of y (up to t)."""
    firsts = range(0, fused.rows_for(t), _ROWS_AT_ONCE)
    parts = [_share_rows(prior, first, slope_only) for first in firsts]
    table = np.zeros((len(parts) * _ROWS_AT_ONCE, parts[-1].shape[1]), np.float32)
    for first, part in zip(firsts, parts, strict=True):
        table[first : first + _ROWS_AT_ONCE, : part.shape[1]] = part
    return table


def band_rule(
    rules: Mapping[Band, ShrinkageRule], band: Band, y: np.ndarray, t: np.ndarray, _: np.ndarray
) -> np.ndarray:
    kind, parameters, table = rules[band].compiled(t)
    estimate = y.astype(np.float32).ravel()
    sums = t.astype(np.float32).ravel()
    fused.apply_rule(kind, np.array(parameters, np.float32), table, estimate, sums)
    return estimate.reshape(y.shape)


def shrink(haar: Haar, rules: Mapping[Band, ShrinkageRule], counts: np.ndarray) -> np.ndarray:
    if haar.kind != "undecimated":
        return haar.shrink(counts, partial(band_rule, rules))

    def rule_of(level: int, t: np.ndarray) -> fused.LevelRule:
        bands = sorted(band for band in rules if len(band) == level + 1)
        kinds, parameters, tables = zip(*(rules[b].compiled(t) for b in bands), strict=True)
        return fused.LevelRule(kinds[0], np.array(parameters, np.float32), np.array(tables))

    return fused.shrink(counts, max(map(len, rules)), rule_of)


def fitted(rules: Mapping[Band, ShrinkageRule], settings: Settings) -> Fitted:
    """The estimator that applies each band's rule."""
    haar = settings.haar
    apply = partial(shrink, haar, rules)
    if haar.kind != "undecimated":
        return haar_fitted(apply, settings)
    return Fitted(
        OnEvenCounts(apply),
        haar.receptive_field(len(settings.shape)),
        haar.levels,
        4 * (haar.levels + 4),
    )
