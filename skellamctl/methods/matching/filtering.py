"""Block matching: patches that look alike in a first estimate, the pilot, are filtered together.

Each group is transformed across its patches and within them. A coefficient that is large in the
pilot then moves towards the counts', and a small one towards zero. A `Rule` says how far. All this
is done on twice the pilot's root, where the noise has one size in bright and in faint parts.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial, reduce
from importlib import resources

import numpy as np

from skellamctl.core.correlation import Correlation
from skellamctl.core.cosines import block_cosines
from skellamctl.core.haar import cut, local_mean
from skellamctl.methods.interface import Estimate
from skellamctl.methods.matching import grouping
from skellamctl.methods.matching.grouping import GROUP, MARGIN, SEARCH, SIDE, STEP
from skellamctl.methods.plane.counts import Counts
from skellamctl.runtime.jit import kernel
from skellamctl.runtime.threads import parallel_map, thread_count
from skellamctl.runtime.workspace import Workspace

AREA = SIDE * SIDE
TAPER = np.kaiser(SIDE, 2).astype(np.float32)
_STRIP = 8 * STEP  # Rows of pixels to a task.
_BATCH = 32  # Groups filtered at a time: they stay in the cache.
_BLACK = 0.25  # Photons, under the root: keeps a lone photon in the black from counting for much.
_LEAST_NOISE = 0.03  # Of the mean power: a weaker band's is too uncertain to trust.
_CAUTION = 2.0  # The pilot holds some of this same noise, so trust its spectrum less.

# From `describe`'s features to nine rows, with a column for each group. Four are for what its
# patches share, and four for how they differ: the pull towards the counts, the power (over the
# noise's) at which that is halved, and the same for the pull towards zero. The last is its weight.
Rule = Callable[[np.ndarray], np.ndarray]
MOST_PULLS = np.array([3, 0, 2, 0, 3, 0, 2, 0, 0], np.float32)[:, None]  # 0 for no bound.
# These centre the features, and give them about one spread.
_USUAL = np.array([1, 2, 0.02, 1, 1, 1, 1], np.float32)[:, None]
_SCALES = np.array([1, 0.5, 1, 4, 5, 0.5, 2], np.float32)[:, None]


def wiener(features: np.ndarray) -> np.ndarray:
    """Wiener's filter. A group counts for less the more its patches differ."""
    settings = np.ones((len(MOST_PULLS), features.shape[1]), np.float32)
    settings[1:-1:2], settings[-1] = _CAUTION, 1 / (1 + np.exp(features[2]))
    return settings


@cache
def table() -> np.ndarray:
    with (resources.files(__package__) / "rule.txt").open("rb") as table:
        return np.loadtxt(table, np.float32)


def learned(features: np.ndarray) -> np.ndarray:
    """What suits the network's estimates. ``training/matching.py`` makes its table."""
    odds = np.exp(table() @ features)
    return np.where(MOST_PULLS > 0, MOST_PULLS * odds / (1 + odds), odds)


@cache
def bases() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cosines along a patch's rows and columns, and Haar's basis across a group."""
    haar = np.ones((1, 1))
    while len(haar) < GROUP:
        haar = np.vstack([np.kron(haar, [1, 1]), np.kron(np.eye(len(haar)), [1, -1])]) / 2**0.5
    return block_cosines(SIDE, 1), block_cosines(SIDE, 1), haar.astype(np.float32)


@kernel
def _gather(image: np.ndarray, corners: np.ndarray, width: int, patches: np.ndarray) -> None:
    for n in range(len(corners)):
        for y in range(SIDE):
            start = np.uint64(corners[n] + y * width)
            for x in range(SIDE):
                patches[(n * SIDE + y) * SIDE + x] = image[start + np.uint64(x)]


def spectra(image: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The groups' coefficients, as (GROUP, AREA, groups)."""
    values = np.empty(corners.size * AREA, np.float32)
    _gather(image.ravel(), corners.ravel(), image.shape[1], values)
    for basis in bases():  # Each product also brings its axis to the front.
        values = basis @ values.reshape(-1, len(basis)).T
    return values.reshape(GROUP, AREA, -1)


@lru_cache(maxsize=16)
def noise_spectrum(correlation: Correlation) -> np.ndarray:
    """The noise's variance in each of a patch's cosines, with a mean of 1."""
    spectrum = np.maximum(correlation.inflations(*bases()[:2]), _LEAST_NOISE).ravel()
    return (spectrum / spectrum.mean()).astype(np.float32)


def photons(pilot: np.ndarray) -> np.ndarray:
    """In a pixel of each group, from the spectra of its roots."""
    return np.maximum(np.square(pilot[0, 0]) / (4 * GROUP * AREA) - _BLACK, 1e-4)


def noise_levels(pilot: np.ndarray, excess: np.ndarray | None, corners: np.ndarray) -> np.ndarray:
    """Each group's variance in a pixel: 1, unless it is dark or its patches' exposure is low."""
    level = 1 - _BLACK / (photons(pilot) + _BLACK)
    if excess is None:
        return level
    return level * excess.ravel()[corners + SIDE // 2 * (excess.shape[1] + 1)].mean(1)


@kernel
def _add_powers(values: np.ndarray, first: int, powers: np.ndarray) -> None:
    """Mean squares: of what patches share, and of how they differ."""
    for k in range(GROUP):
        total = powers[min(k, 1)]
        for a in range(0 if k else first, AREA):
            row, factor = values[k, a], np.float32(1 / (AREA * (GROUP - 1 if k else 1)))
            for n in range(len(row)):
                total[n] += factor * row[n] * row[n]


def describe(
    pilot: np.ndarray, residual: np.ndarray, level: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """What a rule knows of each group: 1, and logarithms of powers in units of the noise.

    They are the pilot's structure and how its patches differ, the same two of the residual, the
    photons a pixel, and how far the noise is from white.
    """
    features = np.zeros((len(_USUAL), len(level)), np.float32)
    _add_powers(pilot, 1, features[1:3])
    _add_powers(residual, 0, features[3:5])
    features[1:5] /= level
    features[0], features[5], features[6] = np.e, photons(pilot), shape[0]
    return np.clip(np.log(features / _USUAL + 0.003) * _SCALES, -6, 6)


@kernel
def _pull(pilot: np.ndarray, change: np.ndarray, noise: np.ndarray, settings: np.ndarray) -> None:
    """Turn the residual's coefficients, in `change`, into the change to the pilot's."""
    for k in range(GROUP):
        first = 4 if k else 0
        to_counts, counts_from = settings[first], settings[first + 1]
        to_zero, zero_until = settings[first + 2], settings[first + 3]
        for a in range(AREA):
            guess, out, variance = pilot[k, a], change[k, a], noise[a]
            for n in range(len(out)):
                power = guess[n] * guess[n] / variance[n]
                kept = to_counts[n] * power / (power + counts_from[n]) * out[n]
                out[n] = kept - to_zero[n] * zero_until[n] / (power + zero_until[n]) * guess[n]


@kernel
def _aggregate(
    patches: np.ndarray,
    corners: np.ndarray,
    width: int,
    weights: np.ndarray,
    taper: np.ndarray,
    total: np.ndarray,
    mass: np.ndarray,
) -> None:
    for n in range(len(corners)):
        weight = weights[n // GROUP]
        mass[corners[n]] += weight
        for y in range(SIDE):
            start = np.uint64(corners[n] + y * width)
            for x in range(SIDE):
                k = y * SIDE + x
                total[start + np.uint64(x)] += weight * taper[k] * patches[n * AREA + k]


def slope(pilot: np.ndarray) -> np.ndarray:
    """Of the rate against twice its root."""
    return np.sqrt(np.maximum(pilot, 0) + _BLACK)


def planes(image: Counts, pilot: np.ndarray) -> list[np.ndarray]:
    """Padded: the pilot's roots, its residual and, if exposure is uneven, the excess noise."""
    counts, excess = (image.values, None) if image.exposure is None else image.around(pilot)
    steep = slope(pilot)
    rest = [(counts - pilot) / steep] + ([] if excess is None else [local_mean(excess, 3)])
    return [grouping.padded(2 * steep, np.inf), *map(grouping.padded, rest)]


def _filter_strip(
    rule: Rule,
    correlation: Correlation,
    pilot: np.ndarray,
    residual: np.ndarray,
    excess: np.ndarray | None = None,
) -> np.ndarray:
    """Weighted sums of the patches' changes, and the weight at each patch's corner."""
    groups, shape = grouping.groups(pilot), noise_spectrum(correlation)
    sums, window = np.zeros((2, pilot.size), np.float32), np.outer(TAPER, TAPER).ravel()
    for start in range(0, len(groups), _BATCH):
        real = groups[start : start + _BATCH]
        corners = np.resize(real, (_BATCH, GROUP))  # Products of one size round alike.
        first, change = spectra(pilot, corners), spectra(residual, corners)
        level = noise_levels(first, excess, corners)
        settings = rule(describe(first, change, level, shape))
        _pull(first, change, np.outer(shape, level), settings)
        for basis in reversed(bases()):
            change = change.reshape(len(basis), -1).T @ basis
        _aggregate(change.ravel(), real.ravel(), pilot.shape[1], settings[-1], window, *sums)
    return sums.reshape(2, *pilot.shape)


def _spread(mass: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each corner's weight over its patch, within the image."""
    for axis, extent in enumerate(shape):
        shifted = (
            t * cut(mass, axis, MARGIN - n, MARGIN - n + extent) for n, t in enumerate(TAPER)
        )
        mass = reduce(np.add, shifted)
    return mass


def refine(rule: Rule, image: Counts, pilot: np.ndarray, workspace: Workspace) -> Estimate:
    """A second estimate of a 2-D image, guided by the first."""
    given = planes(image, pilot)
    strips = [
        slice(top, top + _STRIP + STEP + 2 * SEARCH)
        for top in range(0, len(given[0]) - 2 * SEARCH - STEP, _STRIP)
    ]
    total, mass = sums = np.zeros((2, *given[0].shape), np.float32)
    run, at_once = partial(_filter_strip, rule, image.correlation), 6 * thread_count()
    for batch in (strips[n : n + at_once] for n in range(0, len(strips), at_once)):
        workspace.checkpoint()
        parts = parallel_map(lambda strip: run(*(plane[strip] for plane in given)), batch)
        for strip, part in zip(batch, parts, strict=True):
            sums[:, strip] += part
    inner = tuple(slice(MARGIN, MARGIN + extent) for extent in pilot.shape)
    return Estimate(pilot + slope(pilot) * total[inner] / _spread(mass, pilot.shape))
