"""Mixes estimates of a movie, region by region, by their estimated risk.

That needs each one's divergence: how far it follows the noise. Estimates that pool frames have
little, which their number tells well enough. Only where frames' own estimates join them is it
measured, by a second run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage

from skellamctl.core.binning import bin_sums
from skellamctl.core.risk import PERTURBED_SHARE, perturbation
from skellamctl.methods.time import motion, resampling
from skellamctl.methods.time.registration import Events
from skellamctl.methods.time.tree import Footage, piled
from skellamctl.runtime.threads import parallel_map

_CELL = 8
_REGION = 1.2  # Cells: the deviation of the Gaussian window in which risks are compared.
_LEEWAY = 0.05  # By how much a region's shares are expected to differ from the whole plane's.
_STEADYING = 0.35  # The same for the whole plane's, from taking the pooled estimate alone.
# Of the noise in the sum of all frames: what pooling passes, as Monte Carlo finds it. It passes as
# much again where it has to follow events, once they are this many times what it misses of them.
_POOLED_PASSES, _STRONG_EVENTS = 0.5, 3.0
# Below the other estimates. Events of a bright point ring in the dark round it.
_DEEPEST_DIP = 0.3
_TRIAL_FRAMES, _SURE = 3, 1.5  # Frames, and standard deviations.
_LEAST_SAVING = 5e-4  # Of the noise: a fortieth of what pooling leaves.


def _in_cells(values: np.ndarray) -> np.ndarray:
    return bin_sums(values.sum(0), _CELL).astype(float)


def _around(cells: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(cells, _REGION, axes=(-2, -1))


def _in_regions(cells: np.ndarray) -> np.ndarray:
    return 4 * np.pi * _REGION**2 * _around(cells)


def _solved(
    gram: np.ndarray, slope: np.ndarray, usual: np.ndarray, firmness: np.ndarray
) -> np.ndarray:
    """Least squares, drawn to `usual`. No share is negative, and they add up to at most 1."""
    shares = np.broadcast_to(usual, slope.shape).copy()
    for _ in range(20):  # One share at a time, which makes the bounds easy to keep.
        for k in range(len(shares)):
            pull = slope[k] - (gram[k] * shares).sum(0) + firmness * (usual[k] - shares[k])
            room = 1 - shares.sum(0) + shares[k]
            shares[k] = np.clip(shares[k] + pull / (gram[k, k] + firmness), 0, room)
    return shares


@dataclass(frozen=True)
class _Risk:
    """In each cell, as a quadratic in the shares."""

    gram: np.ndarray
    slope: np.ndarray
    noise: np.ndarray  # The counts' variances, summed.
    per_pixel: float  # What turns that into `variance`.

    @property
    def variance(self) -> np.ndarray:
        """Of a pixel, at coarse scales. It says how sure the sums are."""
        return self.per_pixel * self.noise

    def shares(self) -> np.ndarray:
        variance = self.variance
        weight = 1 / np.maximum(variance / np.median(variance), 1)  # Or a star would decide.
        gram, slope = ((weight * a).sum((-2, -1), keepdims=True) for a in (self.gram, self.slope))
        usual = _solved(gram, slope, 0 * slope, (weight * variance).mean() / _STEADYING**2)
        regions = _in_regions(self.gram), _in_regions(self.slope)
        return _solved(*regions, usual, _around(variance) / _LEEWAY**2).astype(np.float32)


@dataclass(frozen=True)
class _Mix:
    footage: Footage
    pooled: np.ndarray
    others: Sequence[Callable[[int], np.ndarray]]  # Each gives its estimate of a frame.

    @classmethod
    def of(cls, footage: Footage, pooled: np.ndarray, events: Events | None, alone: bool) -> Self:
        others = [footage.alone] * alone + ([events.rate.__getitem__] if events else [])
        return cls(footage, pooled, others)

    def changes(self, frame: int) -> np.ndarray:
        return np.array([other(frame) for other in self.others]) - self.pooled[frame]

    def risk(self, frames: Sequence[int], divergence: Callable[[int], np.ndarray | int]) -> _Risk:
        """In these frames, given the `divergence` of each one's `changes`."""

        def sums(frame: int) -> np.ndarray:
            photons = self.footage.photons(frame)
            changes = photons.exposure * self.changes(frame)
            residual = photons.light - photons.exposure * self.pooled[frame]
            terms = changes * residual - photons.exposure * divergence(frame)
            products = (a * b for a in changes for b in changes)
            return np.array(
                [*map(_in_cells, (photons.light + photons.pedestal, *terms, *products))]
            )

        count, totals = len(self.others), np.sum(parallel_map(sums, frames), 0)
        noise, slope = np.maximum(totals[0], 0) + 1e-12, totals[1 : 1 + count]
        spread = motion.noise_spread(self.footage.seen.correlation)
        pixels = len(frames) * self.pooled[0].size / noise.size
        return _Risk(
            totals[1 + count :].reshape(count, *slope.shape), slope, noise, spread / pixels
        )

    def rate(self, risk: _Risk) -> np.ndarray:
        shares = resampling.enlarge(risk.shares(), _CELL, *self.pooled.shape[-2:])[:, None]
        rate, estimated = np.empty_like(self.pooled), self.footage.estimated

        def mix(frame: int) -> None:
            pooled = self.pooled[frame]
            least = np.minimum(pooled, self.footage.alone(frame)) if frame in estimated else pooled
            mixed = pooled + (shares * self.changes(frame)).sum(0)
            np.maximum(mixed, least - _DEEPEST_DIP * abs(least), out=rate[frame])

        parallel_map(mix, range(len(rate)))
        return rate


def pays_alone(footage: Footage, pooled: np.ndarray) -> bool:
    """Whether frames' own estimates, which cost the most, may have something to add; by a few."""
    frames = sorted({int((n + 0.5) * len(footage) / _TRIAL_FRAMES) for n in range(_TRIAL_FRAMES)})
    parallel_map(footage.alone, frames)
    variances = {n: own for n in frames if (own := footage.estimated[n].variance) is not None}
    if not variances:
        return True

    def divergence(frame: int) -> np.ndarray:
        """A posterior mean's is its variance."""
        photons = footage.photons(frame)
        of_sum = (pooled[frame] + photons.pedestal) / len(footage)
        return photons.exposure * piled(variances[frame]) - _POOLED_PASSES * of_sum

    risk = _Mix.of(footage, pooled, None, True).risk(frames, divergence)
    curvature = _in_regions(risk.gram[0, 0]) + 1e-30
    sure = _in_regions(risk.slope[0]) - _SURE * np.sqrt(curvature * _around(risk.variance))
    saved = np.square(np.clip(sure / curvature, 0, 1)) * risk.gram[0, 0]
    return bool(saved.sum() > _LEAST_SAVING * risk.noise.sum())


def with_events(footage: Footage, pooled: np.ndarray, events: Events) -> np.ndarray:
    mix = _Mix.of(footage, pooled, events, False)
    risk, energy = mix.risk(range(len(footage)), lambda _: 0), _in_cells(events.energy)
    missed, strong = risk.gram[0], energy / (energy + _STRONG_EVENTS * risk.gram[0] + 1e-30)
    passed = _POOLED_PASSES * np.minimum(risk.noise / len(footage), missed) * strong
    return mix.rate(replace(risk, slope=risk.slope + passed))


def with_frames(
    footage: Footage,
    pooled: np.ndarray,
    events: Events | None,
    again: Callable[[Footage], tuple[np.ndarray, Events | None]],
) -> np.ndarray:
    """`again` makes the same estimates of other footage, to see how they follow its noise."""
    seen, mix = footage.seen, _Mix.of(footage, pooled, events, True)
    draw = partial(perturbation, read_variance=float(np.mean(seen.read_variance)))
    planes = enumerate(seen.variance)
    removed = np.array([draw(plane, seen.correlation, seed=1000 + n) for n, plane in planes])
    other = replace(footage, seen=seen.thinned(removed, PERTURBED_SHARE), estimated={})
    disturbed = _Mix.of(other, *again(other), True)

    def divergence(frame: int) -> np.ndarray:
        response = mix.changes(frame) - (1 + PERTURBED_SHARE) * disturbed.changes(frame)
        return response * piled(removed[frame]) / PERTURBED_SHARE

    return mix.rate(mix.risk(range(len(footage)), divergence))
