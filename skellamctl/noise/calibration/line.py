"""Fits a detector to the noise line,

    variance = gain * (mean - offset) + read_noise ** 2.

The line has only a slope and an intercept. Unless the offset or the read noise is known, the
intercept is put down to one of them alone; in a dim image, the noise's skew tells them apart.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skellamctl.data.detector import Detector
from skellamctl.noise.calibration.points import NoisePoints

Span = tuple[float, float]  # The darkest and the brightest pixels, but for a few.

_OUTSIDE, _DARKEST_DEVIATIONS = 0.005, 2.58  # Of the pixels, at each end of a span.
_STRAIGHTNESS = 0.02  # No real detector follows a line more closely.
_NEGLIGIBLE = 0.02  # Of the image's mean variance: an error that costs nothing, however dark.
_STRAY = 3.0  # Standard errors, at which a point counts half.
_ROUNDS = 8
_DOUBT = 0.5  # Of a slope that is guessed from the darkest pixels.
_BELOW_DARKEST = 0.1  # Of the span: where that guess puts the level of no light.
_EXCESS_SKEW = 1.5  # That of an EMCCD, over that of counts. No detector has more.
_LIGHT_SHARE = 0.7  # Of the variance, as a rule. The rest is read noise, which has no skew.
_LEAST_GUESS = 1 / 3  # No skew may also mean that read noise swamps the photons.
_STEADY_SHARE = 0.3  # Of the dark's variance, from which the skew's evidence of read noise counts.
_SCENE = 1.3  # Times the noise's variance, from which the skew is the scene's.
_SKY_NEAR_ZERO = 0.5  # Deviations.
_CHANCE = 4.0  # Standard errors.


def span_of(patches: Sequence[np.ndarray]) -> Span:
    values = np.concatenate([patch.ravel()[::3] for patch in patches])
    darkest, brightest = np.nanquantile(values, (_OUTSIDE, 1 - _OUTSIDE)).tolist()
    return darkest, brightest


def _floor(points: NoisePoints) -> float:
    """Capped, as the noise of a few bright places says nothing of what matters elsewhere."""
    variance = np.minimum(points.variance, np.quantile(points.variance, 0.5))
    return _NEGLIGIBLE * float(np.average(variance, weights=points.freedom))


def _regress(
    design: np.ndarray, target: np.ndarray, points: NoisePoints, slope: float | None = None
) -> np.ndarray:
    """Least squares on relative errors, discounting points that stray.

    `slope` is a guess at the first coefficient, which counts where the points say little.
    """
    relative = np.sqrt(2 / points.freedom + _STRAIGHTNESS**2 + np.square(points.texture))
    spread = np.hypot(points.variance * relative, _floor(points))
    if slope is not None:
        design, target = np.vstack([design, np.eye(2)[0]]), np.append(target, slope)
        spread = np.append(spread, _DOUBT * slope)
    trust, sizes = np.ones(len(target)), np.abs(design).max(0) + 1e-300
    for _ in range(_ROUNDS):
        weight = np.sqrt(trust) / spread
        solution = np.linalg.lstsq(design / sizes * weight[:, None], target * weight)[0] / sizes
        trust = 1 / (1 + ((design @ solution - target) / spread / _STRAY) ** 2)
    return solution


def fit_line(
    points: NoisePoints,
    span: Span,
    offset: float | None,
    read_noise: float | None,
    steepest: float = math.inf,
    by_skew: tuple[float, float] = (0.0, math.inf),
    guess: float | None = None,
) -> Detector:
    """The detector that explains `points`, holding to an offset or read noise that is known.

    Where the points hardly differ in brightness, a `guess` gives the slope. Without one, the
    darkest pixels are taken to hold few photons, unless the gain's bounds `by_skew` say otherwise.
    """
    mean, variance, (darkest, brightest) = points.mean, points.variance, span
    level, typical = float(np.median(mean)), float(np.median(variance))
    width = max(brightest - darkest, math.sqrt(typical))
    if guess is None:
        guess = typical / (max(level - darkest, 0) + _BELOW_DARKEST * width)
        most = max(by_skew[1] / _LIGHT_SHARE, guess * _LEAST_GUESS)
        guess = min(max(guess, by_skew[0] / _EXCESS_SKEW), most)
    slope, at_level = _regress(np.c_[mean - level, np.ones(len(mean))], variance, points, guess)
    at_level = max(at_level, 0.5 * typical)
    # A level line would mean endless photons; this one is as good within the image's range.
    slope = max(min(slope, steepest), at_level / (abs(level - darkest) + 2 * width), width / 1e9)
    zero = level - at_level / slope  # Where the variance would vanish.
    if offset is not None and (read_noise is not None or zero > offset):
        read_noise = read_noise or 0.0
        through = _regress((mean - offset)[:, None], variance - read_noise**2, points)[0]
        slope = through if through > 0 else slope
    elif read_noise is not None:
        offset = zero + read_noise**2 / slope
    else:
        if offset is None:
            # An offset is negative only where the image is, or its sky was taken off. To put it
            # higher would say that the scene is nowhere darker.
            negative = mean.min() < _SKY_NEAR_ZERO * math.sqrt(at_level) and darkest < 0
            offset = min(zero if negative else max(zero, 0.0), float(mean.min()))
        read_noise = math.sqrt(slope * max(offset - zero, 0))
    return Detector(float(slope), float(offset), float(read_noise), "fit")


def split_by_skew(
    detector: Detector, mean: float, squares: float, cubes: float, pixels: int
) -> Detector:
    """The same line, with the read noise that shows in the dark, where only photons add skew."""
    gain = detector.gain
    variance = max(float(detector.variance_at(np.array(mean))), 0) / gain**2
    if squares > _SCENE * variance * gain**2:
        return detector
    steady = variance - max(cubes / gain**3, 0)
    if steady < max(_STEADY_SHARE * variance, _CHANCE * math.sqrt(6 * variance**3 / pixels)):
        return detector
    more = max(float(steady) - (detector.read_noise / gain) ** 2, 0)
    read_noise = math.sqrt(detector.read_noise**2 + more * gain**2)
    return replace(detector, offset=detector.offset + more * gain, read_noise=read_noise)


def split_by_darkest(detector: Detector, darkest: float, dimmest_mean: float) -> Detector:
    """The same line, with at least the read noise that takes the `darkest` pixels below the offset.

    Photons only add, so nothing else can.
    """
    gain, offset, read_noise = detector.gain, detector.offset, detector.read_noise
    zero = offset - read_noise**2 / gain
    for _ in range(_ROUNDS):
        read_noise = max(read_noise, (offset - darkest) / _DARKEST_DEVIATIONS)
        offset = max(min(zero + read_noise**2 / gain, dimmest_mean), offset)
    if offset == detector.offset:
        return detector
    return replace(detector, offset=offset, read_noise=math.sqrt(gain * (offset - zero)))


def misfit(points: NoisePoints, detector: Detector) -> float:
    """The typical relative gap between the points and the detector's line, beyond chance."""
    gaps = (detector.variance_at(points.mean) - points.variance) / (
        points.variance + _floor(points) / _STRAIGHTNESS**0.5
    )
    beyond = np.minimum(np.square(gaps), 1) - 2 / points.freedom
    if points.even_share > 0.5:  # A few levels that only edges or sources have are no misfit.
        beyond = np.where(points.even | (gaps > 0), beyond, 0)
    return math.sqrt(max(np.average(beyond, weights=points.freedom), 0))
