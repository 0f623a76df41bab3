"""Shares photons among the colours of a picture.

The axis is split into sums, which are brighter Poisson images for the 2-D estimator, and
differences, which are mostly noise and go to the context gates. Each plane is then reconciled
with its own counts, so that a spot of one colour stays in that colour.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from skellamctl.core.risk import Correlation
from skellamctl.estimators.adaptive import gating
from skellamctl.estimators.adaptive.fidelity import SOURCE_REACH, keep_fluxes, without_points
from skellamctl.estimators.adaptive.gating import Field, Gating, ProbedField
from skellamctl.estimators.interface import (
    Estimate,
    Estimator,
    Fit,
    Fitted,
    Patch,
    Sample,
    Settings,
)
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_TRIAL_PIXELS = 2**17  # Per band of differences.


class _Opponent:
    """Red, green and blue as their sum and two colour differences."""

    reach, grid = 3, 3

    def split(self, stack: np.ndarray) -> tuple[np.ndarray, list[Field]]:
        red, green, blue = stack[:, None]
        outer = red + blue
        return outer + green, [
            Field(red - blue, outer),
            Field(outer - 2 * green, outer + 4 * green),
        ]

    def merge(self, base: np.ndarray, bands: list[np.ndarray]) -> np.ndarray:
        outer = base / 3 + bands[1] / 6
        return np.concatenate([outer + bands[0] / 2, (base - bands[1]) / 3, outer - bands[0] / 2])


def _each_plane(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    return np.array(parallel_map(lambda planes: function(*planes), zip(*stacks, strict=True)))


@dataclass(frozen=True)
class _Pooled:
    frame: _Opponent
    plane: Estimator
    gatings: list[Gating]
    flux_levels: int
    correlation: Correlation

    def _keep_fluxes(self, counts: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        return keep_fluxes(counts, estimate, self.flux_levels, self.correlation)

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        def plane(sums: np.ndarray) -> np.ndarray:
            return self.plane(Observation(sums, correlation=self.correlation), workspace).rate

        counts = observation.evened(workspace)
        levelled = _each_plane(without_points, counts)
        base, bands = self.frame.split(levelled)
        details = [
            _each_plane(partial(g, workspace), bands[0].values, bands.pop(0).variance)
            for g in self.gatings
        ]
        estimate = self.frame.merge(_each_plane(plane, base), details)
        estimate = _each_plane(self._keep_fluxes, levelled, estimate) + (counts - levelled)
        return Estimate(observation.without_floor(estimate))


def spread_planes(stack: np.ndarray, pixels: float) -> np.ndarray:
    """Indices of evenly spaced planes that hold about `pixels`."""
    count = min(math.ceil(pixels / stack[0].size), len(stack))
    return ((np.arange(count) + 0.5) * len(stack) / count).astype(int)


def fit(fit_plane: Fit, sample: Sample, settings: Settings) -> Fitted:
    frame = _Opponent()
    levels = settings.levels or min(5, settings.most_levels - 1)
    bases, trials = [], dict[int, list[ProbedField]]()
    for patch in sample:
        # What holds for any mixture of its planes.
        valid = None if patch.valid is None else (patch.valid.mean(0) > 0.5).astype(np.float32)
        weights = patch.weight * (1.0 if valid is None else valid)
        counts = _each_plane(without_points, patch.counts)
        base, bands = frame.split(counts)
        _, disturbed = frame.split(counts - patch.probe(counts, seed=2))
        chosen = spread_planes(base, 2 * _TRIAL_PIXELS / len(sample))
        steady, _ = frame.split(np.full((len(counts), 1, 1), patch.read_variance))
        for sums, variance in zip(base[chosen], steady[chosen].ravel().tolist(), strict=True):
            seen = Observation(sums - variance, valid, variance, correlation=settings.correlation)
            bases.append(Patch(seen, sums, patch.weight))
        for number, pair in enumerate(zip(bands, disturbed, strict=True)):
            for plane in spread_planes(pair[0].values, _TRIAL_PIXELS / len(sample)):
                plain, probed = (Field(f.values[plane], f.variance[plane]) for f in pair)
                trials.setdefault(number, []).append(ProbedField(plain, probed, weights))
    untuned = Gating.untuned(levels, settings.correlation, signed=True)
    gatings = [untuned.tuned(band) for band in trials.values()]
    plane = fit_plane(bases, settings.rest)
    reach = max(plane.footprint.reach[0], untuned.reach) + 2**settings.flux_levels + SOURCE_REACH
    return Fitted(
        _Pooled(frame, plane.apply, gatings, settings.flux_levels, settings.correlation),
        Footprint(
            (frame.reach, reach, reach),
            (frame.grid, *plane.footprint.grid),
            (0, *plane.footprint.margin),
        ),
        plane.levels,
        bytes_per_pixel=44,
        bytes_per_thread=max(plane.bytes_per_thread, gating.BYTES_PER_THREAD),
        weights=plane.weights,
    )
