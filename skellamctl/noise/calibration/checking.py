"""Tests a detector against an image: whole counts, or what the user has stated."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from skellamctl.data.detector import Detector
from skellamctl.noise.calibration.blocks import Blocks
from skellamctl.noise.calibration.points import NoisePoints

_CHANCE = 4.0  # Standard errors.
# What the variance may be off by: in all blocks, in the darker half, and in the few brightest.
_SLACK, _DARK_SLACK, _BRIGHT_SLACK = 0.1, 0.2, 0.25
_FLATTEST = 0.03  # Of the blocks: even a busy scene leaves so many nearly plain.
_MOST_TEXTURE = 1.5  # Times the noise: what texture may add to those blocks' high frequencies.
_FROM_LOW = 0.05  # Of an edge's low-frequency power, which reaches the high frequencies.
_WHITE = 2.0  # Middle frequencies over the noise, in blocks that leave no doubt of it.
_MANY_PHOTONS = 8  # From which an offset and read noise can pass for a level of light.
_PEDESTAL = 50  # Photons in the darkest block, which may well be a camera's offset.
_CLEAR, _FEWEST_CLEAR = 6.0, 10  # Standard errors above that level, and blocks that lie there.
_FAR, _PLAIN = 1.8, 0.15  # Times the noise; and a share of texture that cannot explain as much.
_GOOD_PART = 0.15
_REACH = 1.8  # Deviations below the mean. The darkest pixels of Gaussian noise lie at 2.6.
_OFF_ZERO = 0.25  # Deviations.
_FEW_VALUES = 500  # Enough, as a rule, to show that integers share no divisor.
_LEAST, _MOST = 0.85, 1.25  # Measured over implied variance: a gain this near costs nothing.


class Verdict(IntEnum):
    """On the noise in an image, beside what a detector implies."""

    AGREES = 0
    TEXTURED = 1  # More, but no more than the texture beside it can explain.
    MORE = 2  # Fine structure, or another detector.
    LESS = 3  # No scene does that: it is another detector.


def _judge_group(blocks: Blocks, members: np.ndarray, noise: np.ndarray, slack: float) -> Verdict:
    def ratios(share: float) -> tuple[list[float], float]:
        flat = blocks.flat(members, noise[members], share)
        margin = slack + _CHANCE * math.sqrt(2 / (len(flat) * blocks.freedom))
        return ((1 / len(flat) / noise[flat]) @ blocks.bands.take(flat, 0)).tolist(), margin

    # Texture only adds to the noise: too little shows in most blocks, too much in the flattest.
    (low, middle, high, _), margin = ratios(0.5)
    if high < 1 - margin:
        return Verdict.LESS
    # No texture is white. Of all blocks, as among a few large photons the flat ones are the quiet.
    relative = blocks.bands.take(members, 0)[:, 1:3] / noise[members, None]
    usual_middle, usual_high = np.partition(relative, len(members) // 2, axis=0)[len(members) // 2]
    if usual_high > _MOST + margin and usual_middle < _MOST * usual_high:
        return Verdict.MORE
    if high > 1 + slack or middle > _WHITE:
        (low, middle, high, _), margin = ratios(_FLATTEST)
    if high < 1 + margin:
        return Verdict.AGREES if middle < _WHITE else Verdict.TEXTURED
    texture = min(max(middle - high, _FROM_LOW * (low - high), 0), _MOST_TEXTURE)
    return Verdict.TEXTURED if high - texture < 1 + margin else Verdict.MORE


def judge(blocks: Blocks, detector: Detector, beyond_doubt: bool = False) -> Verdict:
    """The worst verdict of dark and bright blocks.

    To agree `beyond_doubt`, they must be dim or differ in brightness.
    """
    noise = detector.variance_at(blocks.mean)
    lit = np.flatnonzero(noise > 0)
    if len(lit) < 0.5 * len(noise):
        return Verdict.LESS
    ranks = [0, len(lit) // 4, len(lit) // 2]
    least, low, level = np.partition(noise[lit], ranks)[ranks].tolist()
    # An offset shows most in the darkest blocks; but few photons there are hard to measure.
    dark, slack = (low, _SLACK) if least > _PEDESTAL * detector.gain**2 else (level, _DARK_SLACK)
    groups = [(lit, _SLACK), (lit[noise[lit] <= dark], slack)]
    if level > _MANY_PHOTONS * detector.gain**2:
        # A camera's offset can match its read noise by chance; what stands clear of it then does
        # not. Unresolved stars would not either, but they are no evidence against counts.
        clear = lit[noise[lit] > level + _CLEAR * detector.gain * math.sqrt(level / blocks.size)]
        clear = clear[~blocks.are_points(clear)]
        if len(clear) >= _FEWEST_CLEAR:
            groups.append((clear, _BRIGHT_SLACK))
        elif beyond_doubt:
            return Verdict.MORE
    return max(_judge_group(blocks, group, noise, slack) for group, slack in groups)


def explained_share(points: NoisePoints, detector: Detector, excess: float = 1.0) -> float:
    """Of the measured pixels, those on the detector's line, or up to `excess` times above it."""
    implied, chance = detector.variance_at(points.mean), 2 * np.sqrt(2 / points.freedom)
    near = points.variance > (_LEAST - chance) * implied
    near &= points.variance < (_MOST + chance + points.texture) * excess * implied
    return float(np.average(near, weights=points.freedom))


def is_near(points: NoisePoints, detector: Detector, excess: float) -> bool:
    """Whether all the points together have at most `excess` times the detector's noise."""
    implied = points.freedom @ detector.variance_at(points.mean)
    return bool(points.freedom @ points.variance < _MOST * excess * implied)


def has_level_excess(points: NoisePoints, detector: Detector) -> bool:
    """Whether there is more noise at most levels, or far more at some, that is no texture."""
    finest = points.at_finest
    least = finest.variance * (1 - 2 * np.sqrt(2 / finest.freedom))
    far = least > _FAR * detector.variance_at(points.mean)
    plain = np.broadcast_to(points.texture < _PLAIN, far.shape)
    more = plain & (finest.variance > _MOST * detector.variance_at(points.mean))
    return bool(np.count_nonzero(far & plain) > 1 or np.average(more, weights=points.freedom) > 0.5)


def falls_short(points: NoisePoints, detector: Detector) -> bool:
    """Whether a good part of the measured pixels has less noise than the detector must give."""
    least = (_LEAST - 2 * np.sqrt(2 / points.freedom)) * detector.variance_at(points.mean)
    return bool(np.average(points.variance < least, weights=points.freedom) > _GOOD_PART)


def only_adds(blocks: Blocks, darkest: float, detector: Detector) -> bool:
    """Whether the supposed noise stands on a level, as sources do on a sky.

    Noise takes pixels down as well as up, until zero stops it.
    """
    level = float(np.median(blocks.mean))
    deviation = math.sqrt(max(float(detector.variance_at(np.array(level))), 0))
    return level - darkest < _REACH * deviation and abs(darkest) > _OFF_ZERO * deviation


def lattice_step(patches: Sequence[np.ndarray]) -> int:
    """The common divisor of non-negative integers, as in 12 bits stored in 16; else 0."""
    values = patches[0].ravel() if len(patches) == 1 else np.concatenate(patches, axis=None)
    if ((values < 0) | (values > 2**53) | (values > np.floor(values))).any():
        return 0
    for some in (values[:: 1 + len(values) // _FEW_VALUES], values):
        if (divisor := int(np.gcd.reduce(some[some > 0].astype(np.int64)))) == 1:
            break
    return divisor or 1
