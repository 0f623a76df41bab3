"""Estimates how each pixel's photons split: one map of shares for each component.

Shares are ratios to the pixel's own photons, so neither the total's noise nor its texture enters
them. Several estimates of each map are weighed against each other by their risk.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from skellamctl.core.binning import halved, unbin
from skellamctl.core.correlation import Correlation
from skellamctl.core.ratios import blur, pooled_ratio, pyramid, sums_among_the_like
from skellamctl.core.risk import PERTURBED_SHARE, WeightSystem
from skellamctl.methods.context.expansion import LinearExpansion
from skellamctl.methods.interface import Estimator
from skellamctl.methods.spectral.basis import Basis
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics import ridges
from skellamctl.statistics.check import FALSE_DISCOVERIES

# Photons that the smooth estimates draw on. The others estimate what the first leaves.
_POOL, _SMALL_POOL, _LARGE_POOL = 400.0, 30.0, 4000.0
_DARK = 0.1  # Photons, added to what divides: a share means nothing where there are none.
_GATE_LEVELS = 4
_LEAST_VARIANCE = 0.1  # Of a vote, whose mean over the whole cube is 1.
_LEADING = 8  # Components that get the plane's expensive estimator, and that guide the rest.
_NEARLY_NORMAL = 0.4  # Photons that carry a bin's vote, from which it may be taken as Gaussian.
_MOST_HALVINGS = 3
_LEAST_ROOT = 6.0  # Of the counts that stand for a map: bright enough for their noise to be normal.
_RADIUS = 9  # Pixels; the cost goes with its square.
_LIKE_SHARES = 1.1  # Times the root of the photons: the strictness with which shares are compared,
_LIKE_TOTALS = 0.3  # and that for totals, in units of a pixel's noise.
# Where the solves start: for no share at all, the small and the large pool, the gates and the
# plane's estimator; then for neighbours of like shares, and of like totals.
_USUAL, _USUAL_REFINED = np.array([0.0, 0.0, 0.0, 0.3, 0.6]), np.array([0.6, 0.1])
_SPREAD = 0.3

Candidates = np.ndarray  # Of one component: a smooth estimate, and then what may be added to it.


@dataclass(frozen=True)
class Votes:
    """For each pixel: its photons, and by component the sum of their scores and of the squares."""

    photons: np.ndarray
    noise: np.ndarray  # The variance of `photons`.
    total: np.ndarray  # Their estimate.
    sums: np.ndarray
    squares: np.ndarray

    @cached_property
    def pyramids(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return pyramid(self.photons), pyramid(self.total)


class _Departure:
    """A component's votes, less what a smooth estimate of its shares predicts."""

    def __init__(self, votes: Votes, number: int) -> None:
        sums, self._votes = votes.sums[number], votes
        self._pyramid = pyramid(sums)
        self.base = base = self.smooth(_POOL)
        self.values = sums - base * votes.photons
        squares = votes.squares[number] - 2 * base * sums + base**2 * votes.noise
        self.variance = np.maximum(squares, 0)

    def smooth(self, pool: float) -> np.ndarray:
        return pooled_ratio(self._pyramid, self._votes.pyramids[0], pool)

    def whitened(self, halvings: int) -> tuple[np.ndarray, np.ndarray]:
        """Binned, and over its noise; and the share that 1 of that stands for."""
        votes = self._votes
        each = pooled_ratio(pyramid(self.variance), votes.pyramids[1], _SMALL_POOL)
        values, variance, total = (
            halved(image, *(0, 1) * halvings)
            for image in (self.values, each * votes.total, votes.total)
        )
        deviation = np.sqrt(np.maximum(variance, 0) + _DARK)
        return values / deviation, deviation / (total + _DARK)


def _as_counts(scores: np.ndarray, root: float, correlation: Correlation) -> Observation:
    """Anscombe's transform backwards: counts whose noise is that of `scores`."""
    counts = np.square(np.maximum(root + scores / 2, 1), dtype=np.float32)
    return Observation(counts, correlation=correlation)


def _refinements(votes: Votes, pilot: np.ndarray) -> np.ndarray:
    """By component, what pooling like neighbours adds: edges are shared, also with the total."""
    layers = np.concatenate([votes.photons[None], votes.sums])
    guidance = (
        (pilot[:_LEADING], _LIKE_SHARES * np.sqrt(blur(votes.total, 2))),
        (2 * np.sqrt(votes.total[None]), np.full_like(votes.total, _LIKE_TOTALS)),
    )

    def change(guides: np.ndarray, strictness: np.ndarray) -> np.ndarray:
        pooled = sums_among_the_like(layers, guides, strictness, _RADIUS)
        return (pooled[1:] - pooled[0] * pilot) / (np.maximum(pooled[0], 0) + 1)

    return np.stack(parallel_map(lambda pair: change(*pair), guidance), 1)


def _combined(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("n,nyx->yx", weights.astype(np.float32), images)


@dataclass(frozen=True)
class Shares:
    """The fitted estimator. Its weights have a row for each component."""

    plane: Estimator
    root: float
    halvings: Sequence[int]  # For each leading component.
    steps: Sequence[float]  # For each component: the third moment of a photon's vote.
    correlation: Correlation
    pilot_weights: np.ndarray
    final_weights: np.ndarray

    def candidates(self, votes: Votes, number: int, workspace: Workspace) -> Candidates:
        departure = _Departure(votes, number)
        base, gates = (
            departure.base,
            LinearExpansion.untuned(_GATE_LEVELS, self.correlation, signed=True),
        )
        gated = gates(workspace, departure.values, departure.variance)
        gated = learned = gated / (blur(votes.total, 1) + _DARK)
        if number < len(self.halvings):
            scores, unit = departure.whitened(self.halvings[number])
            seen = _as_counts(scores, self.root, self.correlation)
            change = np.sqrt(np.maximum(self.plane(seen, workspace).rate, 0)) - np.sqrt(seen.counts)
            factor = 2 ** self.halvings[number]
            learned = unbin((scores + 2 * change) * unit * factor**2, factor, base.shape)
        others = (departure.smooth(pool) - base for pool in (_SMALL_POOL, _LARGE_POOL))
        return np.array([base, -base, *others, gated, learned], np.float32)

    def _checked(self, votes: Votes, number: int, share: np.ndarray) -> np.ndarray:
        """For long lines, which the cube's own check does not seek.

        The votes are taken as counts, in the unit that gives them their skew.
        """
        unit, most = self.steps[number], float(votes.total.max()) + _DARK
        squares = votes.squares[number] - 2 * share * votes.sums[number] + share**2 * votes.noise
        pool = _POOL * unit**2  # A rare line's variance takes many photons to know.
        each = pooled_ratio(pyramid(np.maximum(squares, 0)), votes.pyramids[1], pool)
        variance = np.maximum(each, _LEAST_VARIANCE) * votes.total / unit**2
        counts = variance + (votes.sums[number] - share * votes.photons) / unit
        weight, rate = votes.total / most, share * (most / unit)
        seen = Observation(counts, weight, 0.0, variance - weight * rate, self.correlation)
        # Each component is a discovery already, so the field is not empty.
        least = ridges.threshold(rate.size, FALSE_DISCOVERIES / len(self.steps))
        return ridges.restored(seen, rate, least) * (unit / most)

    def __call__(self, votes: Votes, workspace: Workspace) -> np.ndarray:
        pilot, shares = np.empty((2, *votes.sums.shape), np.float32)

        def blend(number: int) -> None:
            images = self.candidates(votes, number, workspace)
            pilot[number] = _combined(images, np.r_[1, self.pilot_weights[number]])
            shares[number] = _combined(images, np.r_[1, self.final_weights[number, : len(_USUAL)]])

        parallel_map(blend, range(len(pilot)))
        for number, images in enumerate(_refinements(votes, pilot)):
            shares[number] += _combined(images, self.final_weights[number, len(_USUAL) :])
        return np.array(
            parallel_map(lambda n: self._checked(votes, n, shares[n]), range(len(shares)))
        )


def _system(
    plain: Votes, thinned: Votes, number: int, first: Candidates, second: Candidates
) -> WeightSystem:
    # The total's noise is taken out of the votes: no choice of shares can change it.
    base, undimmed = first[0], 1 + PERTURBED_SHARE
    values = plain.sums[number] + (plain.total - plain.photons) * base
    removed = plain.sums[number] - undimmed * thinned.sums[number]
    removed -= (plain.photons - undimmed * thinned.photons) * base
    return WeightSystem.of(
        values, plain.squares[number], removed, first * plain.total, second * plain.total, 1.0
    )


def _solve(votes: Sequence[Votes], bases: list[list[Candidates]], usual: np.ndarray) -> np.ndarray:
    """`votes` and `bases` alternate between a patch and the same patch thinned."""
    weights = []
    for number, default in enumerate(usual):
        systems = (
            _system(votes[n], votes[n + 1], number, bases[n][number], bases[n + 1][number])
            for n in range(0, len(votes), 2)
        )
        weights.append(reduce(add, systems).solve(default, _SPREAD))
    return np.array(weights)


def _halvings(patches: Sequence[Votes], basis: Basis) -> list[int]:
    """A rare line's map is a few large votes among zeros, until it is binned."""
    totals = np.concatenate([votes.total.ravel() for votes in patches]).astype(float)
    # The brightness where the photons are, unless a few sources hold them all.
    level = min(totals @ totals / (totals.sum() + 1e-30), 4 * totals.mean())
    carriers = level / (basis.scores[:_LEADING].astype(float) ** 4 @ basis.mean)
    wanted = np.ceil(np.log2(_NEARLY_NORMAL / (carriers + 1e-30)) / 2)
    return np.clip(wanted, 0, _MOST_HALVINGS).astype(int).tolist()


def fit_shares(
    fit_plane: Callable[[list[Observation]], Estimator],
    votes: Sequence[Votes],
    basis: Basis,
    correlation: Correlation,
) -> Shares:
    """`votes` alternate between a patch and the same patch thinned."""
    halvings, numbers = _halvings(votes[::2], basis), range(len(basis.directions))
    maps = [_Departure(patch, 0).whitened(halvings[0])[0] for patch in votes[::2]]
    root = max(_LEAST_ROOT, 1 + 0.6 * max(float(abs(scores).max()) for scores in maps))
    plane = fit_plane([_as_counts(scores, root, correlation) for scores in maps])
    usual = np.tile(_USUAL, (len(numbers), 1))
    moments = basis.scores.astype(float) ** 3 @ basis.mean
    steps = np.copysign(np.maximum(abs(moments), 1), moments).tolist()
    shares = Shares(plane, root, halvings, steps, correlation, usual, usual)
    bases = parallel_map(
        lambda patch: [shares.candidates(patch, n, Workspace()) for n in numbers], votes
    )
    weights = _solve(votes, bases, usual)
    for patch, basis_images in zip(votes, bases, strict=True):
        pilot = np.array([_combined(basis_images[n], np.r_[1, weights[n]]) for n in numbers])
        refined = _refinements(patch, pilot)
        basis_images[:] = [np.concatenate([basis_images[n], refined[n]]) for n in numbers]
    final = _solve(votes, bases, np.c_[weights, np.tile(_USUAL_REFINED, (len(numbers), 1))])
    return replace(shares, pilot_weights=weights, final_weights=final)
