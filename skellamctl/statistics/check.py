"""The Skellam check: where the counts prove a feature and an estimate falls short, it is restored.

What counts as proof follows from a false-discovery rate, by the rule of Benjamini and Hochberg
(J. R. Stat. Soc. B 57, 289, 1995), for each scale and sign apart. So an empty field stays empty,
and a field of spots earns a lower threshold for spots of that size.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from skellamctl.noise.observation import Observation
from skellamctl.statistics import features, ridges, scales
from skellamctl.statistics.features import Features, Screen
from skellamctl.statistics.scales import Scale
from skellamctl.statistics.tails import NARROWEST, log_peak_rate

FALSE_DISCOVERIES = 0.1  # The most that are expected, as a share of the features restored.
FALSE_ALARMS = 0.003  # The share of empty fields in which a lone feature is restored.
# By the number of axes: how many tests one scale's search over widths is worth, for one sign, as
# counted in pure noise.
_SHAPES_TRIED = {1: 0.8, 2: 2.0, 3: 3.0, 4: 4.0}
_FADE = 0.5  # Of `_log_rates`, over which a feature fades in, so that no result jumps.
_TOLERANCE = 0.03  # Of a feature's contrast: a smaller shortfall is not worth its noise.
_EXPLAINED = 0.25  # Of a feature's shortfall: if a stronger one accounts for more, it is that one.
_EXTENT = 3.5  # Widths, over which a Gaussian is drawn.
_DEEPEST = 0.6  # Of the mean that a hollow leaves in its core: no pixel is taken lower.
_EDGE = 3.0  # Times a hollow's level: light nearby that puts it at an edge.
_UNSEEN = 4.0  # Photons: a core that counted none may well expect this many.
_LEVELS, _PLANE_LEVELS = 4, 3  # For features up to 8 pixels wide; or 4, as planes lose no wider.
_SPARSE = 0.5  # Counts in a bin. With fewer, coarser bins see a feature nearly as well.
_ROUNDS = 4
_STRONG = 9.0  # Standard deviations: a weaker feature's first Gaussian leaves nothing to prove.


def _log_rates(found: Features) -> np.ndarray:
    """Of how many features as unlikely as each pure noise has, per pixel."""
    return log_peak_rate(found.score, found.widths) + math.log(_SHAPES_TRIED[found.widths.shape[1]])


def _distinct(found: Features) -> np.ndarray:
    """The numbers of those that are not a stronger one again, at another scale or beside it."""
    if not len(found):
        return np.zeros(0, int)
    axis = int(np.ptp(found.centres, axis=0).argmax())
    found = found[order := np.argsort(found.centres[:, axis], kind="stable")]
    place, radius = found.centres[:, axis], 2 * _EXTENT * found.widths[:, axis].max()
    # Ties, as between two fits of one Gaussian, go to the first.
    rank, kept = np.argsort(np.argsort(-found.shortfall, kind="stable")), []
    for start in range(0, len(found), 128):
        own = slice(start, start + 128)
        near = slice(*np.searchsorted(place, (place[start] - radius, place[own][-1] + radius)))
        a, b = found.widths[own, None], found.widths[near]
        apart = abs(found.centres[own, None] - found.centres[near])
        cosines = np.sqrt(2 * a * b / (a * a + b * b)) * np.exp(-(apart**2) / (2 * (a * a + b * b)))
        explained = (cosines * (apart < _EXTENT * np.hypot(a, b))).prod(2) * found.shortfall[near]
        stronger = rank[near] < rank[own, None]
        kept.append(~(stronger & (explained > _EXPLAINED * found.shortfall[own, None])).any(1))
    return order[np.concatenate(kept)]


def _log_allowed(count: np.ndarray, kinds: int) -> np.ndarray:
    """Of the false features that may be expected among `count` of one kind.

    For the first few it is less than their false-discovery rate allows: so little that noise gives
    that many, of any of the `kinds`, only in `FALSE_ALARMS` of all fields.
    """
    by_chance = (np.cumsum(np.log(count)) + math.log(FALSE_ALARMS / kinds)) / count
    return np.minimum(np.log(FALSE_DISCOVERIES * count), by_chance)


def _is_thin(found: Features) -> np.ndarray:
    return found.widths[:, -2:].min(1) < NARROWEST


@dataclass(frozen=True)
class Threshold:
    # By scale and whether they are bright: the logarithm of the false features allowed, per pixel.
    log_levels: dict[tuple[Scale, bool], float]
    # No optics draw a hollow one pixel thin, but noisy pixels and rows do, as often as spots. So
    # thin hollows are never restored, and thin spots only from this score, where they are the rule.
    thin_score: float = 0.0

    @classmethod
    def earned(cls, found: Mapping[Scale, Features], searched: int, pixels: int) -> Self:
        """By these discoveries in `searched` of an image's `pixels`, for the whole of it."""
        levels, kinds = {}, 2 * len(found)
        for (scale, own), bright in itertools.product(found.items(), (False, True)):
            rates = np.sort(_log_rates(own[((own.missing > 0) == bright) & ~_is_thin(own)]))
            allowed = _log_allowed(np.arange(1, len(rates) + 1), kinds) - math.log(searched)
            passed = np.flatnonzero(rates < allowed)
            # One discovery in a part proves no more than that the whole may have one.
            lone = math.log(FALSE_ALARMS / kinds / pixels)
            levels[scale, bright] = float(allowed[passed[-1]]) if passed.any() else lone
        passing = cls(levels)._passing(found)[0]
        thin = passing[_is_thin(passing)]
        thin = thin[np.argsort(-thin.score)]
        hollows = np.cumsum(thin.missing < 0)
        clean = hollows <= FALSE_DISCOVERIES * (np.arange(1, len(thin) + 1) - hollows)
        count = int(np.flatnonzero(clean).max(initial=-1)) + 1
        return cls(levels, float(thin.score[count]) if count < len(thin) else 0.0)

    def _passing(self, found: Mapping[Scale, Features]) -> tuple[Features, np.ndarray]:
        every, levels = (
            Features.joined(list(found.values()), len(next(iter(found)))),
            self.log_levels,
        )
        own = [np.where(f.missing > 0, levels[s, True], levels[s, False]) for s, f in found.items()]
        margins = np.concatenate(own) - _log_rates(every)
        passing = (margins > 0) & (every.shortfall > 0)
        return every[passing], margins[passing]

    def proved(self, found: Mapping[Scale, Features]) -> tuple[Features, np.ndarray]:
        """The distinct features that pass, and by how much."""
        passing, margins = self._passing(found)
        # A noisy pixel shows in a wider fit too, and so must first stand for that.
        chosen = _distinct(passing)
        own = passing[chosen]
        chosen = chosen[~_is_thin(own) | ((own.missing > 0) & (own.score > self.thin_score))]
        return passing[chosen], margins[chosen]


def _restored(
    seen: Observation, rate: np.ndarray, found: Features, margins: np.ndarray
) -> np.ndarray:
    """`rate` itself, if there is nothing to restore."""
    shares = np.minimum(margins / _FADE, 1)
    shares *= np.maximum(1 - _TOLERANCE * found.shown / found.shortfall, 0)
    if not shares.any():
        return rate
    rate, pedestal = rate.copy(), np.broadcast_to(np.asarray(seen.pedestal, np.float32), rate.shape)
    for centre, widths, height in zip(
        found.centres, found.widths, shares * found.missing, strict=True
    ):
        starts = np.maximum(np.ceil(centre - _EXTENT * widths), 0).astype(int)
        stops = np.minimum(np.floor(centre + _EXTENT * widths) + 1, rate.shape).astype(int)
        if (stops <= starts).any():  # It covers no pixel.
            continue
        window = tuple(map(slice, starts, stops))
        squares = sum(
            np.square((a - c) / w) for a, c, w in zip(np.ogrid[window], centre, widths, strict=True)
        )
        bell, level = np.exp(-squares / 2), np.maximum(rate[window] + pedestal[window], 0) + 1e-20
        # Across an edge, what is far darker than the feature's own place has no part in it.
        core = np.square(bell) / np.square(bell).sum()
        mean = float((level * core).sum())
        change = height * bell * np.square(np.minimum(2 * level / mean, 1))
        if height < 0:  # A hollow may be a blurred edge's foot, whose darkest part is right.
            exposure = np.square(bell).sum() * (
                1 if seen.weight is None else seen.weight[window].mean()
            )
            left = max(mean + height * float((bell * core).sum()), _UNSEEN / (exposure + 1e-9))
            foot = level.min() * (level.max() > _EDGE * mean)
            change = np.maximum(change, np.minimum(max(_DEEPEST * left, foot) - level, 0))
        rate[window] += change
    return rate


def discoveries(
    seen: Observation, rate: np.ndarray, pixels: int = 0, quickly: bool = False
) -> tuple[Features, np.ndarray]:
    """What the counts prove beyond `rate`, at the threshold that they earn; and by what margins.

    `pixels` are those of the whole, if this is one of several parts. To search `quickly` is to
    leave out the scales whose bins are mostly empty.
    """
    chosen = scales.scales_of(rate.shape, _LEVELS - 1)
    if quickly:
        mean = float(np.mean(seen.variance[..., ::3, ::3] if rate.ndim > 1 else seen.variance))
        least = min(_SPARSE / max(mean, 1e-9), 2 ** sum(chosen[-1]) / 8)
        chosen = [scale for scale in chosen if 2 ** sum(scale) >= least]
    found = features.find(seen, rate, dict.fromkeys(chosen))[0]
    return Threshold.earned(found, rate.size, max(pixels, rate.size)).proved(found)


def checked(seen: Observation, rate: np.ndarray, pixels: int = 0) -> np.ndarray:
    """The check, at the threshold that a block earns for itself. It is `rate`, if all is well."""
    for _ in range(_ROUNDS):
        proved, margins = discoveries(seen, rate, pixels)
        rate = _restored(seen, rate, proved, margins)
        if not (np.minimum(proved.score, proved.shortfall) > _STRONG).any():
            break
    if rate.ndim == 2:
        return ridges.restored(seen, rate, ridges.threshold(max(pixels, rate.size), FALSE_ALARMS))
    return rate


@dataclass(frozen=True)
class Check:
    """The check of a plane's blocks, with the threshold that a sample has earned."""

    screens: dict[Scale, Screen]
    threshold: Threshold
    pixels: int  # Of the whole image.

    @classmethod
    def fit(
        cls,
        sample: Sequence[tuple[Observation, np.ndarray]],
        shape: tuple[int, ...],
        levels: int | None = None,
    ) -> tuple[Self, dict[Scale, Features]]:
        """From parts of an image of `shape`, each with its estimate; and what was found there."""
        chosen = scales.scales_of(shape, (levels or _PLANE_LEVELS) - 1)
        searches = [features.find(seen, rate, dict.fromkeys(chosen)) for seen, rate in sample]
        parts, each = zip(*searches, strict=True)
        screens = {
            s: Screen(*np.mean([astuple(own[s]) for own in each], 0).tolist()) for s in chosen
        }
        found = {s: Features.joined([part[s] for part in parts], len(shape)) for s in chosen}
        searched = sum(rate.size for _, rate in sample)
        threshold = Threshold.earned(found, searched, max(math.prod(shape), searched))
        return cls(screens, threshold, math.prod(shape)), found

    @property
    def levels(self) -> int:
        return 1 + max(map(max, self.screens))

    def restored(
        self, seen: Observation, rate: np.ndarray, found: Mapping[Scale, Features]
    ) -> np.ndarray:
        """`rate`, with those of the features `found` that are proved, and with its lines."""
        rate = _restored(seen, rate, *self.threshold.proved(found))
        return ridges.restored(seen, rate, ridges.threshold(self.pixels, FALSE_ALARMS))

    def __call__(self, seen: Observation, rate: np.ndarray) -> np.ndarray:
        return self.restored(seen, rate, features.find(seen, rate, self.screens)[0])
