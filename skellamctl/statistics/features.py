"""Finds the spots and hollows that the counts hold and an estimate falls short of.

At each scale, a quick screen picks the peaks of what the estimate leaves of the counts. Each is
fitted with a Gaussian, and scored against the estimate *without* any peak of its own in that place.
So a spot that the estimate half shows is judged on all of its photons, but an edge is no spot.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, reduce

import numpy as np

from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import parallel_map
from skellamctl.statistics import scales
from skellamctl.statistics.scales import SMOOTHED_WIDTH, Binned, Scale
from skellamctl.statistics.tails import NARROWEST, photon_step, z_score

# In bins of the scale that found it: where a feature's centre is sought, and its widths.
_OFFSETS, _WIDTHS = np.linspace(-0.75, 0.75, 7), SMOOTHED_WIDTH * 2 ** (np.arange(-3, 2) / 2)
_WINDOW = 3  # Bins to each side, which hold the widest.
_FLANK = 3  # Bins: where the widest has faded, and the estimate shows its surroundings.
_LEAST_SHORTFALL = 0.8  # Standard deviations, by which an estimate must miss to be looked at.
# Standard deviations, from which an estimate's own peak counts towards a feature. Lower ones are
# its texture, whose every crest would otherwise be a step nearer to a discovery.
_PROMINENT = 1.2
# By the number of axes: the share of the noise that may come back with features that the estimate
# had right. It is a few per cent (0.1 to 0.2 dB) of what a good estimate leaves.
_NEEDLESS = {1: 1e-3, 2: 1e-3, 3: 4.5e-4, 4: 4.5e-4}
_SAMPLED_BINS = 2**11, 2**15  # Between these, enough to see a few peaks where they begin to cost.
_SKEW_ROOM = 0.8  # Of a score: Pearson's statistic is lower than the deviance in a hollow.
_SCREEN = 2.7, 0.3  # The score that earns a fit, and more for each axis, as noise has more peaks.
_PROVEN = 0.95  # More than that, at which a field of features has its threshold.
_ROUNDNESS = 1.0  # Minus the log of the prior odds for a feature twice as long as it is wide.
_LEAST_VARIANCE = 0.03  # Photons: no estimate is so sure of darkness that two photons refute it.
_MOST_DISPERSION = 3.0  # Any more is the estimate's failure, and not the noise model's.
# An estimate misplaces an edge by about this share of its step, until that error is this much of
# the noise's variance. Without room for it, the foot and shoulder of an edge pass for features.
_EDGE_ERROR, _MOST_EDGE_ERROR = 0.3, 1.0
_BATCH_VOXELS = 2**18


@dataclass(frozen=True)
class Features:
    """Gaussians, one to a row."""

    centres: np.ndarray  # (features, axes), in pixels.
    widths: np.ndarray  # The same, as standard deviations.
    missing: np.ndarray  # The height, as a rate, that the estimate lacks; negative for a hollow.
    shortfall: np.ndarray  # That, in standard deviations.
    shown: np.ndarray  # What the estimate has of it, likewise.
    score: np.ndarray  # The whole feature, in standard deviations.

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Features":
        return Features(*(column[chosen] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Features"], ndim: int) -> "Features":
        none = cls(*np.zeros((2, 0, ndim)), *np.zeros((4, 0)))
        return cls(
            *map(np.concatenate, zip(*(vars(p).values() for p in (none, *parts)), strict=True))
        )


@dataclass(frozen=True)
class Screen:
    """How one scale is searched."""

    dispersion: float = 1.0  # The noise's variance over the model's.
    shortfall: float = _LEAST_SHORTFALL


def _least_score(ndim: int) -> float:
    return _SCREEN[0] + _SCREEN[1] * ndim


def _scattered(variance: np.ndarray, count: int) -> np.ndarray:
    """Flat indices of bins that have data. The golden ratio falls evenly on any lattice."""
    index = np.sort(
        (np.arange(min(count, variance.size)) * 0.6180339887 % 1 * variance.size).astype(int)
    )
    return index[variance.take(index) > 0]


def _dispersion(residual: np.ndarray, variance: np.ndarray, independent: float) -> float:
    """By how much these sums surely vary more than the noise model says."""
    # Squares are clipped, so that features do not raise their own threshold.
    mean = np.minimum(np.square(residual) / variance, 9).sum(dtype=float) / max(len(residual), 1)
    return float(np.clip(mean * (1 - 2 * math.sqrt(2 / max(independent, 1))), 1, _MOST_DISPERSION))


@dataclass(frozen=True)
class _Smoothed:
    """One scale's sums under the kernel of `scales.smoothed`."""

    seen: Observation
    level: Binned
    scale: Scale
    residual: np.ndarray
    variance: np.ndarray
    rate: np.ndarray  # Less its flanks along each axis before the plane's: what does not last.

    @classmethod
    def of(cls, seen: Observation, level: Binned, scale: Scale) -> "_Smoothed":
        widths = tuple(SMOOTHED_WIDTH * 2**halvings for halvings in scale)
        variance = scales.smoothed(level.variance)
        variance *= 1.5 ** len(scale) * scales.inflation(widths, seen.correlation, seen.lag)
        rate = reduce(
            _less_flanks, range(len(scale) - 2), scales.smoothed(level.rate, extended=True)
        )
        return cls(seen, level, scale, scales.smoothed(level.residual), variance, rate)

    @property
    def height(self) -> float:
        return 2.0 ** len(self.scale)

    def noise(self, index: np.ndarray) -> np.ndarray:
        return self.variance.take(index) + _LEAST_VARIANCE * self.height**2

    def own(self, index: np.ndarray, sign: np.ndarray | None = None) -> np.ndarray:
        """The estimate's own peak in these sums: towards `sign`, or either way."""
        above, below = _prominence(self.rate, index)
        own = above + below if sign is None else np.where(sign > 0, above, below)
        return self._exposed(own, index)

    def _exposed(self, rate: np.ndarray, index: np.ndarray) -> np.ndarray:
        weight = self.level.weight
        return rate if weight is None else rate * weight.take(index) / 2 ** sum(self.scale)

    def at_edges(self, index: np.ndarray) -> np.ndarray:
        """The variance of these sums' residuals over their noise's, for the estimate's error."""
        step = self._exposed(np.ptp(_flanks(self.rate, index), axis=1).max(0), index)
        error = np.square(_EDGE_ERROR * step)
        return 1 + error / (self.noise(index) + error / _MOST_EDGE_ERROR)

    def screen(self, scale_count: int, least_dispersion: float) -> Screen:
        """The screen that suits this estimate, as one of so many scales."""
        size, volume = self.rate.size, 2 ** sum(self.scale)
        budget = _NEEDLESS[len(self.scale)] / scale_count
        count = min(int(np.clip(0.3 / (budget * volume), *_SAMPLED_BINS)), size)
        index = _scattered(self.variance, count)
        if not len(index):
            return Screen()
        independent = min(len(index), size / 2 ** (len(self.scale) + 1))
        own = _dispersion(self.residual.take(index), self.noise(index), independent)
        dispersion = max(own, least_dispersion)
        # On a peak of the estimate's own, noise needs that much less to pass for a feature.
        heights, tried = np.arange(0, 4.01, 0.25), np.linspace(_LEAST_SHORTFALL, 6, 91)
        peaks = np.minimum(abs(self.own(index)) / np.sqrt(self.noise(index)), heights[-2])
        least = _least_score(len(self.scale)) + _PROVEN - heights[:-1, None]
        passing = np.maximum(tried, least)
        # Noise over t has a mean square of about t pdf(t).
        squares = passing * np.exp(-(passing**2) / 2) / math.sqrt(2 * math.pi)
        costs = np.histogram(peaks, heights)[0] @ (squares - squares[0]) / (len(index) * volume)
        return Screen(dispersion, float(tried[(costs < budget).argmax()]))

    def candidates(self, screen: Screen) -> tuple[np.ndarray, ...]:
        """Places (axes, n), their signs, the score of the estimate's own peak, and dispersions."""
        residual, ndim, level = self.residual, len(self.scale), self.level
        least_score = _least_score(ndim)
        # First a bound on the score that is quick to take everywhere, with room for the skew.
        most = np.abs(_less_flanks(self.rate, ndim - 1))
        most += np.abs(residual)
        most *= most
        most *= np.float32(1 / (screen.dispersion * (_SKEW_ROOM * least_score) ** 2))
        index = np.flatnonzero(most > self.variance)
        sums, least = residual.take(index), screen.dispersion * screen.shortfall**2
        # The second term rules out a lone photon, however dark its surroundings.
        index = index[(sums - self.height) * sums > least * self.variance.take(index)]
        sign, peak = np.sign(residual.take(index)), abs(residual.take(index))
        for axis, direction in itertools.product(range(ndim), (-1, 1)):
            step, extent = math.prod(residual.shape[axis + 1 :]), residual.shape[axis]
            border = index // step % extent == (extent - 1 if direction > 0 else 0)
            kept = border | (peak >= sign * residual.take(index + direction * step, mode="clip"))
            index, sign, peak = index[kept], sign[kept], peak[kept]
        own, photons = self.own(index, sign), 1
        dispersion = screen.dispersion * self.at_edges(index)
        noise = dispersion * self.noise(index)
        if level.read_variance is not None:
            photons -= level.read_variance.take(index) / (level.variance.take(index) + 1e-30)
        step = self.height * photon_step(sign, photons * (5 / 6) ** ndim, self.seen.tail)
        score = abs(z_score(sign * (peak + own), _without(noise, sign * own, step), step))
        kept = score > least_score
        places = np.array(np.unravel_index(index[kept], residual.shape))
        return places, sign[kept], (own / np.sqrt(noise))[kept], dispersion[kept]


@lru_cache(maxsize=256)
def _flank(extent: int, step: int) -> np.ndarray:
    """For each place on an axis, that `step` further on; or as far back, if that is outside."""
    places = np.arange(extent)
    inside = (places + step >= 0) & (places + step < extent)
    return np.where(inside, places + step, places - step).clip(0, extent - 1)


def _less_flanks(values: np.ndarray, axis: int) -> np.ndarray:
    extent, step = values.shape[axis], _FLANK * math.prod(values.shape[axis + 1 :])
    flanks: np.ndarray = np.zeros(values.shape, np.float32)
    if extent > 2 * _FLANK:  # Quickest along the flat array; the borders are then made again.
        np.add(
            values.ravel()[: -2 * step], values.ravel()[2 * step :], out=flanks.ravel()[step:-step]
        )
    borders = np.unique(np.r_[:_FLANK, extent - _FLANK : extent].clip(0, extent - 1))
    sides = (values.take(_flank(extent, way)[borders], axis) for way in (-_FLANK, _FLANK))
    flanks.swapaxes(0, axis)[borders] = np.add(*sides).swapaxes(0, axis)
    flanks *= -0.5
    return np.add(flanks, values, out=flanks)


def _flanks(rate: np.ndarray, index: np.ndarray) -> np.ndarray:
    """On either side of each place in the plane, as (directions, 2, places)."""
    rows, columns = np.atleast_2d(rate).shape[-2:]
    row, column, slant = index // columns % rows, index % columns, round(_FLANK / 2**0.5)
    corner = index - row * columns - column
    directions = (0, _FLANK), (_FLANK, 0), (slant, slant), (slant, -slant)

    def at(down: int, across: int) -> np.ndarray:
        return rate.take(
            corner + _flank(rows, down)[row] * columns + _flank(columns, across)[column]
        )

    return np.array([(at(y, x), at(-y, -x)) for y, x in directions[: 1 if rows == 1 else 4]])


def _prominence(rate: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far it stands above, and below, its flanks in every direction of the plane.

    An edge or a ridge does neither.
    """
    flanks = _flanks(rate, index)
    # One bright flank must not make a hollow of the dark beside it.
    above, below = rate.take(index) - flanks.mean(1).max(0), flanks.min((0, 1)) - rate.take(index)
    return np.maximum(above, 0), np.maximum(below, 0)


def _without(variance: np.ndarray, own: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A sum's variance, if the estimate's `own` part of the sum were not there."""
    return np.maximum(variance - step * own, variance / 4)


@dataclass(frozen=True)
class _Shapes:
    """The Gaussians that are tried along one axis, on a window of the next finer bins."""

    window: np.ndarray  # Its bins, from the first that lies within the peak's own.
    offsets: np.ndarray
    widths: np.ndarray
    taps: np.ndarray  # (shapes, window)

    @cached_property
    def skews(self) -> np.ndarray:
        return (self.taps**3).sum(1) / np.square(self.taps).sum(1) / self.taps.max(1)

    @cached_property
    def cosines(self) -> np.ndarray:
        """With the usual shape, under which the estimate's own peak was taken."""
        units = self.taps / np.linalg.norm(self.taps, axis=1, keepdims=True)
        return units @ units[0]


@cache
def _shapes(parts: int) -> _Shapes:
    """For bins that hold so many `parts`."""
    window = np.arange(-(_WINDOW * parts) + parts - 1, _WINDOW * parts + 1)
    # The usual shape comes first, as each fit starts from it.
    pairs = sorted(
        itertools.product(_OFFSETS, _WIDTHS), key=lambda p: math.dist(p, (0, SMOOTHED_WIDTH))
    )
    offsets, widths = np.array([p for p in pairs if p[1] * parts > 0.5 or not p[0]]).T
    distances = ((window + 0.5) / parts - 0.5 - offsets[:, None]) / widths[:, None]
    return _Shapes(window, offsets, widths, np.exp(-np.square(distances) / 2).astype(np.float32))


def _profiles(windows: np.ndarray, taps: list[np.ndarray], axis: int) -> np.ndarray:
    """Each of (n, ...) `windows`, summed under its own `taps` along all axes but one."""
    count = len(windows)
    for own in taps[:axis]:
        windows = own[:, None] @ windows.reshape(count, own.shape[1], -1)
    for own in taps[:axis:-1]:
        windows = windows.reshape(count, -1, own.shape[1]) @ own[..., None]
    return windows.reshape(count, -1)


def _fitted(
    seen: Observation,
    fine: Binned,
    scale: Scale,
    places: np.ndarray,
    sign: np.ndarray,
    own: np.ndarray,
    dispersion: np.ndarray,
) -> Features:
    """The Gaussian of the highest score at each place, found one axis at a time."""
    ndim, count = len(scale), len(sign)
    if ndim < 3:  # In a stack, the texture has gone with all else that lasts.
        own = own**5 / (own**4 + _PROMINENT**4)
    shapes = [_shapes(min(2**halvings, 2)) for halvings in scale]
    index, inside = np.zeros(count, int), []
    for axis, (place, shape, extent) in enumerate(
        zip(places, shapes, fine.rate.shape, strict=True)
    ):
        bins = place[:, None] * min(2 ** scale[axis], 2) + shape.window
        inside.append((bins >= 0) & (bins < extent))
        index = index[..., None] * extent + bins.clip(0, extent - 1).reshape(count, *[1] * axis, -1)
    residual, variance = fine.residual.take(index), fine.variance.take(index)
    taps = [shape.taps[0] * mask for shape, mask in zip(shapes, inside, strict=True)]

    def under_squares(windows: np.ndarray) -> np.ndarray:
        return (_profiles(windows, [*map(np.square, taps)], 0) * np.square(taps[0])).sum(1)

    photons = np.ones(count)
    if fine.read_variance is not None:
        photons -= under_squares(fine.read_variance.take(index)) / (under_squares(variance) + 1e-30)
    best, rows = np.zeros((ndim, count), int), np.arange(count)
    for axis in [*range(ndim)][::-1] * 2:
        shape, others = shapes[axis], [a for a in range(ndim) if a != axis]
        excess = (_profiles(residual, taps, axis) * inside[axis]) @ shape.taps.T
        noise = (_profiles(variance, [*map(np.square, taps)], axis) * inside[axis]) @ np.square(
            shape.taps.T
        )
        skew = (
            math.prod((shapes[a].skews[best[a]] for a in others), start=photons)[:, None]
            * shape.skews
        )
        height = math.prod((taps[a].max(1) for a in others), start=np.ones(count))[
            :, None
        ] * shape.taps.max(1)
        noise = noise + _LEAST_VARIANCE * height**2
        step = height * photon_step(sign[:, None], skew, seen.tail)
        scores = np.maximum(sign[:, None] * z_score(excess, noise, step), 0)
        other = 2 * ndim - 3 - axis  # Of the plane's two axes, if this is one of them.
        if ndim == 2:  # On a plane's texture, the residual's outline alone is that of its noise.
            scores += (abs(own) * shapes[other].cosines[best[other]])[:, None] * shape.cosines
        # Noise has more narrow peaks than wide ones, so a narrow one must score more.
        widths = shape.widths * 2 ** scale[axis]
        odds = np.log(np.maximum(widths, NARROWEST))
        if ndim > 1 and axis >= ndim - 2:
            across = shapes[other].widths[best[other]] * 2 ** scale[other]
            odds = odds - _ROUNDNESS * np.square(np.log2(widths / across[:, None]))
        best[axis] = (odds + scores**2 / 2).argmax(1)
        taps[axis] = shape.taps[best[axis]] * inside[axis]
    excess, noise, step = (table[rows, best[0]] for table in (excess, noise, step))

    bins = 2.0 ** np.array(scale)
    offsets, widths = (
        np.array([getattr(s, name)[b] for s, b in zip(shapes, best, strict=True)]).T
        for name in ("offsets", "widths")
    )
    inflation = dispersion.astype(float)
    if seen.correlation or seen.lag:
        inflation *= [
            scales.inflation(tuple(w), seen.correlation, seen.lag) for w in (widths * bins).tolist()
        ]
    exposure = math.prod(np.square(own).sum(1) for own in taps) * 2.0 ** sum(scales.finer(scale))
    if fine.weight is not None:
        exposure = under_squares(fine.weight.take(index)) + 1e-30
    # Correlated noise may be that much more skewed, or no more: take what is safe for each sign.
    noise, step = (
        inflation * noise,
        np.where(sign > 0, np.maximum(inflation, 1), np.minimum(inflation, 1)) * step,
    )
    own = sign * own * np.sqrt(noise)
    return Features(
        (places.T + 0.5 + offsets) * bins - 0.5,
        widths * bins,
        excess / exposure,
        sign * excess / np.sqrt(noise),
        abs(own) / np.sqrt(noise),
        sign * z_score(excess + own, _without(noise, own, step), step),
    )


def find(
    seen: Observation, rate: np.ndarray, screens: Mapping[Scale, Screen | None]
) -> tuple[dict[Scale, Features], dict[Scale, Screen]]:
    """At the scales given, and by which screens: one with none gets what suits this estimate."""
    levels = scales.pyramid(seen, rate, list(screens))
    size = max(_BATCH_VOXELS // (4 * _WINDOW) ** rate.ndim, 1)
    # Coarse scales have too few bins to show a wrong gain, and single pixels have plenty.
    pixels = levels[(0,) * rate.ndim]
    index = _scattered(pixels.variance, _SAMPLED_BINS[1] // 4)
    of_pixels = _dispersion(pixels.residual.take(index), pixels.variance.take(index), len(index))

    def at_scale(scale: Scale) -> tuple[Features, Screen]:
        smoothed, fine = _Smoothed.of(seen, levels[scale], scale), levels[scales.finer(scale)]
        screen = screens[scale] or smoothed.screen(len(screens), of_pixels)
        places, sign, own, dispersion = smoothed.candidates(screen)
        batches = (slice(start, start + size) for start in range(0, len(sign), size))
        parts = [
            _fitted(seen, fine, scale, places[:, b], sign[b], own[b], dispersion[b])
            for b in batches
        ]
        return Features.joined(parts, rate.ndim), screen

    found, used = zip(*parallel_map(at_scale, screens), strict=True)
    return dict(zip(screens, found, strict=True)), dict(zip(screens, used, strict=True))
