"""Shares photons among the planes of a stack.

The axis is split into sums, which are brighter Poisson images for the 2-D estimator, and
differences, which are mostly noise and go to the context gates. Each plane is then reconciled
with its own counts, so that an event in one frame stays in that frame.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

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


def _reduce(stack: np.ndarray) -> np.ndarray:
    padded = stack[np.clip(np.arange(-1, len(stack) + 1 + len(stack) % 2), 0, len(stack) - 1)]
    return (padded[:-3:2] + padded[3::2] + 3 * (padded[1:-2:2] + padded[2:-1:2])) / 8


def _expand(stack: np.ndarray, length: int) -> np.ndarray:
    near = np.arange(length) // 2
    far = np.clip(near + 2 * (np.arange(length) % 2) - 1, 0, len(stack) - 1)
    return 0.75 * stack[near] + 0.25 * stack[far]


@lru_cache(maxsize=32)
def _noise_gains(length: int, depth: int) -> list[np.ndarray]:
    """Per plane of each band and of the base: its variance, over that of one plane of counts."""
    # No plane depends on two inputs a period apart, so one comb per phase finds every tap.
    period = min(length, 2 ** (depth + 3))
    taps = (np.arange(length)[:, None] % period == np.arange(period)).astype(np.float32)
    gains = []
    for _ in range(depth):
        finer, taps = taps, _reduce(taps)
        gains.append(np.square(finer - _expand(taps, len(finer))).sum(1))
    return [gain[:, None, None] for gain in (*gains, np.square(taps).sum(1))]


@dataclass(frozen=True)
class _Pyramid:
    """A Laplacian pyramid along the first axis."""

    depth: int

    @property
    def reach(self) -> int:
        return 3 * 2**self.depth - 3

    @property
    def grid(self) -> int:
        return 2**self.depth

    def split(self, stack: np.ndarray) -> tuple[np.ndarray, list[Field]]:
        gains, bands = _noise_gains(len(stack), self.depth), []
        for gain in gains[:-1]:
            finer, stack = stack, _reduce(stack)
            detail = finer - _expand(stack, len(finer))
            bands.append(Field(detail, gain * (finer - 0.25 * detail)))
        return stack / gains[-1], bands

    def merge(self, base: np.ndarray, bands: list[np.ndarray]) -> np.ndarray:
        stack = base * _noise_gains(len(bands[0]), self.depth)[-1]
        for detail in reversed(bands):
            stack = detail + _expand(stack, len(detail))
        return stack


def _each_plane(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    return np.array(parallel_map(lambda planes: function(*planes), zip(*stacks, strict=True)))


@dataclass(frozen=True)
class _Pooled:
    frame: _Pyramid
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
    depth = min((settings.shape[0] - 1).bit_length(), 2 if settings.is_large_stack else 5)
    frame = _Pyramid(depth)
    levels = settings.levels or min(3 if settings.is_large_stack else 5, settings.most_levels - 1)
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
