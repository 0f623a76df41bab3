"""The check for long, faint lines in a plane, which no round kernel can prove.

A fast discrete Radon transform (M. L. Brady, SIAM J. Comput. 27, 107, 1998) sums what an estimate
leaves of the counts along segments of every slope. The few that stand out are tested exactly.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skellamctl.noise.observation import Observation
from skellamctl.statistics.scales import Binned, inflation
from skellamctl.statistics.tails import photon_step, z_score

LENGTHS = (32, 64, 128)  # Pixels, along the axis to which a segment is nearer.
_WIDTHS = (0.6, 1.0, 1.8)  # Pixels: standard deviations across it.
_RADIUS = 5  # Pixels across, to each side.
_BESIDE = np.r_[-36:-5:2, 6:37:2]  # Parallel segments, whose scatter shows stripes and texture.
_GRID = LENGTHS[-1] // 2
_SCREEN = 1.7  # Standard deviations under the threshold, from which a segment is tested.
_DARK = 0.02  # Photons, added to a pixel's variance in the screen.
_EVEN = 0.4  # Of a line's mean, which three of its quarters must have, or it is a spot on a line.
_MOST_SHOWN = 0.2  # Of what the estimate lacks.
_EDGE = 3.0  # The ratio of its two sides, from which it is a blurred edge and no line.
_TESTS = 6.0  # Independent segments for each pixel, as counted in pure noise.


def _radon(scores: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """By length: sums along downward segments, as (start, slope, column).

    Segments start every half length. Slope number s runs ``2 * s - length`` columns sideways.
    """
    rows, columns = scores.shape
    sums = np.pad(scores, ((0, -rows % _GRID), (0, 0)))
    sums, length = np.repeat((sums[::2] + sums[1::2])[:, None], 3, 1), 2
    while length < LENGTHS[-1] and len(sums) > 1:
        step = 1 if 2 * length in LENGTHS else 2
        first, second = sums[:-1:step], sums[1::step]
        longer = np.empty((len(first), 2 * length + 1, columns), np.float32)
        for slope in range(2 * length + 1):
            run = slope - length  # Of each half, which has only even ones.
            half = length // 2 + int(run / 2)
            shift = 2 * run - 2 * int(run / 2)
            kept = max(columns - abs(shift), 0)
            here, there = (slice(max(s * shift, 0), max(s * shift, 0) + kept) for s in (-1, 1))
            np.add(first[:, half, here], second[:, half, there], out=longer[:, slope, here])
            beyond = slice(kept, None) if shift > 0 else slice(columns - kept)
            longer[:, slope, beyond] = first[:, half, beyond]
        length *= 2
        if step == 1:
            yield length, longer
        sums = longer[:: 3 - step]


def _screened(
    scores: np.ndarray, noise: float, least: float
) -> Iterator[tuple[int, int, int, int, float]]:
    """Each peak's length, first row, first column and run; and its neighbours' scatter."""
    pairs = scores.copy()  # Taps (1, 2, 2, 1) across, centred half a pixel to the right.
    pairs[:, :-1] += scores[:, 1:]
    smooth = pairs.copy()
    smooth[:, 1:] += pairs[:, :-1]
    smooth[:, :-1] += pairs[:, 1:]
    for length, sums in _radon(smooth):
        unit = math.sqrt(10 * length * noise)
        # Few rows of sums hold a peak, and their extremes take no copy to find.
        lively = np.maximum(sums.max(2), -sums.min(2)) > least * unit
        rows, columns = np.nonzero(abs(sums[lively]) > least * unit)
        for start, slope, column in np.column_stack([np.argwhere(lively)[rows], columns]).tolist():
            own = sums[start, slope, column]
            near = sums[start, max(slope - 1, 0) : slope + 2, max(column - 2, 0) : column + 3]
            if (np.sign(own) * near).max() > abs(own):
                continue
            # A segment that is nearly upright crosses few stripes, and so takes their scatter.
            slopes = [slope, length // 2] if abs(2 * slope - length) <= length / 3 else [slope]
            beside = sums[start, slopes].take(column + _BESIDE, 1, mode="clip")
            scatter = float(np.sqrt(np.square(beside).mean(1).max())) / unit
            # So few segments scatter by a third by chance.
            scatter = max(min(scatter, 3 * (scatter - 1)), 1)
            if abs(own) > least * unit * scatter:
                yield length, start * length // 2, column, 2 * slope - length, scatter


@dataclass(frozen=True)
class _Line:
    score: float
    rows: np.ndarray  # These two index its pixels.
    columns: np.ndarray
    change: np.ndarray


def _tested(
    seen: Observation, level: Binned, transposed: bool, peak: tuple[int, int, int, int, float]
) -> _Line | None:
    """With the width and the offset that score best."""
    length, top, left, run, scatter = peak
    shape = level.rate.shape[::-1] if transposed else level.rate.shape
    rows = np.arange(top, min(top + length, shape[0]))[:, None]
    centres = left + 0.5 + run * (rows - top - 0.5) / length
    columns = np.rint(centres).astype(int) + np.arange(-_RADIUS, _RADIUS + 1)
    inside = (columns >= 0) & (columns < shape[1])
    across = (columns - centres) / math.hypot(1, run / length)
    index = (rows + 0 * columns, columns.clip(0, shape[1] - 1))[:: -1 if transposed else 1]
    residual, variance, rate = (own[index] for own in (level.residual, level.variance, level.rate))
    shapes = [(offset, width) for offset in (-1, -0.5, 0, 0.5, 1) for width in _WIDTHS]
    bells = np.array([inside * np.exp(-np.square((across - o) / w) / 2) for o, w in shapes])
    excess, noise = (bells * residual).sum((1, 2)), (bells**2 * variance).sum((1, 2)) + _DARK
    best = int((excess**2 / noise).argmax())
    bell, excess, noise = bells[best], excess[best], noise[best]
    quarters = np.array([part.sum() for part in np.array_split(bell * residual, 4)])
    if not excess or np.sort(4 * quarters / excess)[1] < _EVEN:
        return None
    weight = 1 if level.weight is None else level.weight[index]
    exposure = (bell**2 * weight).sum() + 1e-30
    flanks = (rate[:, :1] + rate[:, -1:]) / 2
    # What the estimate shows of it all along counts too, but for little: a texture has such lines.
    parts = np.array_split(bell * weight * (rate - flanks), 4)
    shown = np.clip(min(4 * part.sum() / excess for part in parts), 0, _MOST_SHOWN) * excess
    photons = 1.0
    if level.read_variance is not None:
        photons -= (bell**2 * level.read_variance[index]).sum() / noise
    step = photon_step(excess, photons * (2 / 3) ** 0.5, seen.tail)
    factor = _inflation(seen, transposed, shapes[best][1]) * scatter**2
    score = abs(z_score(excess + shown, max(noise - step * shown, noise / 4), step)) / factor**0.5
    room = np.maximum(rate + np.broadcast_to(seen.pedestal, level.rate.shape)[index], 0)
    sides = room[:, 0].sum(), room[:, -1].sum()
    if max(sides) > _EDGE * min(sides):
        return None
    change = np.maximum(excess / exposure * bell, -room / 2)
    return _Line(float(score), index[0][inside], index[1][inside], change[inside])


def _inflation(seen: Observation, transposed: bool, width: float) -> float:
    widths = (LENGTHS[0] / 3, width)
    return inflation(widths[::-1] if transposed else widths, seen.correlation, 0)


def threshold(pixels: int, false_alarms: float) -> float:
    """What pure noise passes in that share of images."""
    logarithm = math.log(2 * _TESTS * pixels / false_alarms)
    return math.sqrt(2 * logarithm - math.log(4 * math.pi * logarithm))


def restored(seen: Observation, rate: np.ndarray, least: float) -> np.ndarray:
    """With the lines that score over `least`. It is `rate` itself, if there is none."""
    level, lines = Binned.of(seen, rate), []
    scores = level.residual / np.sqrt(level.variance + np.float32(_DARK))
    for transposed in (False, True):
        own = np.ascontiguousarray(scores.T if transposed else scores, np.float32)
        peaks = _screened(own, _inflation(seen, transposed, _WIDTHS[1]), least - _SCREEN)
        tested = (_tested(seen, level, transposed, peak) for peak in peaks)
        lines += [line for line in tested if line and line.score > least]
    if not lines:
        return rate
    best, change = np.zeros((2, *rate.shape))
    for line in lines:
        np.maximum.at(best, (line.rows, line.columns), line.score)
    for line in lines:  # Where segments overlap, the strongest stands for all.
        won = best[line.rows, line.columns] == line.score
        if won.mean() > 1 / 3:
            share = min(4 * (line.score - least), 1)
            change[line.rows[won], line.columns[won]] = share * line.change[won]
    return rate + change.astype(np.float32)
