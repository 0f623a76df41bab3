"""The risk of an estimate, found without a clean image."""

import math
from dataclasses import dataclass, field, replace
from operator import add
from typing import Self

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.core.risk import PERTURBED_SHARE, ImageRisk, perturbation, risk_from_divergence
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.methods.interface import Estimate
from skellamctl.model.image import Window
from skellamctl.model.layout import smoothing_view
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.workspace import Workspace

RISK_METHOD = "thinning"
_GENTLE_SHARE = 0.02  # For the figure that is reported: a larger perturbation is biased.
_MAP_DRAWS = 3
_LEAST_LEVEL = 0.05  # Photons: keeps the share of noise that passes finite in the black.
_OWN_SHARE = 0.7  # Of its unsmoothed share, so that a lone point keeps its own noise.
_UNEXPOSED = np.float32(1e-12)
_FITTED_ERROR = 0.02  # Of a measured variance. The unbiased sum is off by that share of the noise.
_DIVERGENCE_ERROR = 0.1  # As it is measured on a sample. The unbiased sum holds it twice.
_MOST_CHANNELS = 16  # Of more, an even choice is looked at.


@dataclass(frozen=True)
class ErrorEstimate:
    """Sums over the image, in photons."""

    signal: float  # The true intensity's sum of squares.
    error: float
    noise: float  # The input's own squared error.
    scatter: float  # What `noise_passed` adds up to; the rest of the error is bias.
    predicted: float  # What the method's own errors add up to; 0 if it gives none.

    @property
    def widening(self) -> float:
        """Of the method's own standard errors, where the risk shows them to be too small."""
        return math.sqrt(max(self.error / self.predicted, 1)) if self.predicted else 1.0

    def squared_error(self, passed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Per pixel. Half of the bias is put where noise gets through, as it does at edges."""
        bias = max(self.error - self.scatter, 0)
        kept = (min(self.error, self.scatter) + bias / 2) / (self.scatter or 1)
        return kept * passed + bias / 2 / (self.noise or 1) * np.maximum(expected, 0)


@dataclass(frozen=True)
class ErrorSums:
    """What adds up over parts of an image to an `ErrorEstimate`."""

    risk: ImageRisk = field(default_factory=ImageRisk)
    explained: float = 0.0  # sum(2 f g - g²), for an estimate g of f.
    noise: float = 0.0
    scatter: float = 0.0
    margin: float = 0.0

    @classmethod
    def of(cls, seen: Observation, found: Estimate, weight: float = 1.0, crop: Window = ()) -> Self:
        """Within `crop`, for an estimate that has its divergence."""

        def in_counts(variance: np.ndarray | None) -> np.ndarray:
            assert variance is not None
            return (variance if seen.weight is None else variance * seen.weight**2)[crop]

        def total(values: np.ndarray) -> float:
            return weight * float(values.sum(dtype=float))

        counts, expected = seen.variance[crop], seen.expected(found.rate)[crop]
        risk = risk_from_divergence(counts, expected, in_counts(found.divergence), weight)
        if found.variance is not None:
            risk = replace(risk, predicted=total(in_counts(found.variance)))
        mean = seen.mean(found.rate)[crop]
        explained = total(mean * (2 * seen.counts[crop] - mean)) - 2 * risk.divergence
        margin = 0.0 if found.margin is None else total(in_counts(found.margin))
        return cls(risk, explained, total(counts), margin=margin)

    def __add__(self, other: "ErrorSums") -> "ErrorSums":
        return ErrorSums(*map(add, vars(self).values(), vars(other).values()))

    def estimate(self, plan: Plan) -> ErrorEstimate:
        risk, stated = self.risk, self.risk.predicted
        if stated:
            fitted = any(model.source == "fit" for model in plan.models)
            # Doubt favours the prediction, which is void as far as later stages have done the work.
            sampled = _DIVERGENCE_ERROR * risk.divergence * max(1 - self.margin / stated, 0)
            doubts = 2 * sampled, fitted * _FITTED_ERROR * self.noise
            risk = replace(risk, scatter=risk.scatter + math.hypot(*doubts) ** 2)
        error = replace(risk, predicted=max(stated - self.margin, stated / 3)).error
        # sum(f²) = sum(2 f g - g²) + sum((g - f)²).
        return ErrorEstimate(self.explained + error, error, self.noise, self.scatter, stated)


def _perturbed(
    plan: Plan, window: Window, seen: Observation, number: int, share: float, workspace: Workspace
) -> tuple[np.ndarray, Estimate]:
    """A perturbation fixed by the window's place in the image, and the estimate under it."""
    starts = [part.start for part in window]
    plane = hash(tuple(start for axis, start in enumerate(starts) if axis not in plan.along))
    removed = perturbation(
        seen.variance,
        seen.correlation,
        tuple(starts[axis] for axis in plan.along),
        100 + plane % 2**32 + number,
        share,
        float(np.mean(seen.read_variance)),
    )
    disturbed = plan.fit_at(window).apply(seen.thinned(removed, share), workspace)
    variance, margin = (
        None if own is None else (1 + share) ** 2 * own
        for own in (disturbed.variance, disturbed.margin)
    )
    return removed, Estimate((1 + share) * disturbed.rate, variance, margin=margin)


def noise_passed(
    plan: Plan, window: Window, seen: Observation, rate: np.ndarray, workspace: Workspace
) -> np.ndarray:
    """The variance of `rate`: the share of each pixel's noise that gets through, smoothed."""
    perturbed = (
        _perturbed(plan, window, seen, n, PERTURBED_SHARE, workspace) for n in range(_MAP_DRAWS)
    )
    changes = sum(np.square(disturbed.rate - rate) for _, disturbed in perturbed)
    level = np.maximum(rate + np.asarray(seen.pedestal, np.float32), 0) + _LEAST_LEVEL
    share = np.asarray(changes) / (_MAP_DRAWS * PERTURBED_SHARE * level)
    planes = share.reshape(-1, *share.shape[-2:])
    smoothed = np.reshape([local_mean(plane, 2) for plane in planes], share.shape)
    return level * np.maximum(smoothed, _OWN_SHARE * share)


def estimate_error(
    data: Acquisition, plan: Plan, result: np.ndarray | None, maps: bool, workspace: Workspace
) -> ErrorEstimate:
    """From a sample; with `maps`, also what uncertainty maps need. `result` saves a run."""
    layout = data.layout

    def sums_in(window: Window, weight: float) -> ErrorSums:
        seen, units = observe(data, plan.models, plan.along, window)
        # A part of a plane has mirrored borders of its own, so its estimate is not the result's.
        if result is not None and all(window[a] == layout.photons[a] for a in plan.along):
            rate = np.nan_to_num(units.rate(smoothing_view(result[window], plan.along)))
        else:
            found = plan.fit_at(window).apply(seen, workspace)
            if found.divergence is not None:
                return ErrorSums.of(seen, found, weight)
            rate = found.rate
        removed, disturbed = _perturbed(plan, window, seen, 0, _GENTLE_SHARE, workspace)
        exposure = 1.0 if seen.weight is None else seen.weight + _UNEXPOSED
        divergence = removed * (rate - disturbed.rate) / (_GENTLE_SHARE * exposure)
        sums = ErrorSums.of(seen, replace(disturbed, rate=rate, divergence=divergence), weight)
        if maps and disturbed.variance is None:
            passed = noise_passed(plan, window, seen, rate, workspace)
            sums = replace(sums, scatter=weight * float((passed * exposure**2).sum(dtype=float)))
        return sums

    regions = list(layout.regions(tuple(a for a in layout.channel_axes if a not in plan.along)))
    chosen = [
        pair
        for region in regions[:: -(-len(regions) // _MOST_CHANNELS)]
        for pair in sampling.choose(data, region, plan.along, plan.budget)
    ]
    return sum(parallel_map(lambda pair: sums_in(*pair), chosen), ErrorSums()).estimate(plan)
