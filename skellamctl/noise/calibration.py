"""Finds a detector's gain, offset and read noise from the noise line,

    variance = gain * (mean - offset) + read_noise ** 2.

The line has only a slope and an intercept. Unless the offset or the read noise is known, the
intercept is put down to one of them alone; in a dim image, the noise's skew tells them apart.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.model.detector import Detector
from skellamctl.noise import measure
from skellamctl.noise.measure import Blocks, NoisePoints
from skellamctl.runtime.jit import kernel

_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class DetectorFit:
    detector: Detector
    points: NoisePoints | None = None  # None when the data agreed with what was assumed.
    cautions: tuple[str, ...] = ()


def _group_agrees(blocks: Blocks, members: np.ndarray, expected: np.ndarray, slack: float) -> bool:
    def ratios(share: float) -> tuple[list[float], float]:
        flat = blocks.flat(members, expected[members], share)
        margin = slack + 4 * math.sqrt(2 / (len(flat) * blocks.freedom))
        return ((1 / len(flat) / expected[flat]) @ blocks.bands.take(flat, 0)).tolist(), margin

    # Texture only adds to the noise: too little shows in most blocks, too much in the flattest.
    (low, middle, high, corner), margin = ratios(0.5)
    if high < 1 - margin or (corner > 1.7 + margin and middle < 3 * corner):
        return False
    if high > 1 + slack:
        (low, middle, high, corner), margin = ratios(0.03)
    # Texture that fills the lower frequencies reaches the high ones, but seldom the very highest.
    least = high - min(max(middle - high, 0.05 * (low - high), 0), 1.5)
    return min(least, corner - margin if middle > 1.3 * high else least) < 1 + margin


def _agrees(blocks: Blocks, detector: Detector) -> bool:
    """Whether dark and bright blocks alike have the noise that `detector` implies."""
    expected = detector.variance_at(blocks.mean)
    lit = np.flatnonzero(expected > 0)
    if len(lit) < 0.5 * len(expected):
        return False
    level = float(np.partition(expected[lit], len(lit) // 2)[len(lit) // 2])
    groups = [(lit, 0.1), (lit[expected[lit] <= level], 0.2)]
    if level > 8 * detector.gain**2:
        # A camera's offset can match its read noise by chance; what stands clear of it then does
        # not. Unresolved stars would not either, but they are no evidence against counts.
        clear = lit[expected[lit] > level + 6 * detector.gain * math.sqrt(level / blocks.size)]
        clear = clear[~blocks.are_points(clear)]
        groups += [(clear, 0.25)] * (len(clear) >= 20)
    return all(_group_agrees(blocks, group, expected, slack) for group, slack in groups)


@kernel
def _common_divisor(values: np.ndarray, divisor: int) -> int:
    """Of `divisor` and `values`, NaN aside; -1 unless all are non-negative integers."""
    odd_ones = False
    for i in range(len(values)):
        value = values[i]
        odd_ones |= (
            (value < np.float32(0)) | (value > np.float32(2**53)) | (value > np.floor(value))
        )
    for value in values:
        if odd_ones or divisor == 1:
            break
        rest = int(value) if value > 0 else 0
        while rest:
            divisor, rest = rest, divisor % rest
    return -1 if odd_ones else divisor


def _lattice_step(patches: Sequence[np.ndarray]) -> int:
    """The common divisor of non-negative integers, as in 12 bits stored in 16; else 0."""
    divisor = 0
    for patch in patches:
        if (divisor := _common_divisor(np.require(patch.ravel(), requirements="W"), divisor)) < 0:
            return 0
    return divisor or 1


def _regress(
    design: np.ndarray, target: np.ndarray, points: NoisePoints, slope: float | None = None
) -> np.ndarray:
    """Least squares on relative errors, discounting points that stray.

    `slope` is a guess at the first coefficient, which counts where the points say little.
    """
    spread = points.variance * np.sqrt(2 / points.freedom + 0.02**2 + np.square(points.texture))
    if slope is not None:
        design, target = np.vstack([design, np.eye(2)[0]]), np.append(target, slope)
        spread = np.append(spread, 0.3 * slope)
    trust, sizes = np.ones(len(target)), np.abs(design).max(0) + 1e-300
    for _ in range(8):
        weight = np.sqrt(trust) / spread
        solution = np.linalg.lstsq(design / sizes * weight[:, None], target * weight)[0] / sizes
        trust = 1 / (1 + ((design @ solution - target) / spread / 3) ** 2)
    return solution


def fit_line(
    points: NoisePoints, span: tuple[float, float], offset: float | None, read_noise: float | None
) -> Detector:
    """The detector that explains `points`, holding to an offset or read noise that is known.

    Where the points hardly differ in brightness, the darkest of the pixels' `span` is taken to
    hold few photons, as it does in a dim image.
    """
    mean, variance, (darkest, brightest) = points.mean, points.variance, span
    level, typical = float(np.median(mean)), float(np.median(variance))
    width = max(brightest - darkest, math.sqrt(typical))
    guess = typical / (max(level - darkest, 0) + 0.1 * width)
    slope, at_level = _regress(np.c_[mean - level, np.ones(len(mean))], variance, points, guess)
    at_level = max(at_level, 0.5 * typical)
    slope = max(slope, at_level / (abs(level - darkest) + 2 * width), width / 1e9)
    zero = level - at_level / slope  # Where the variance would vanish.
    if offset is not None and (read_noise is not None or zero > offset):
        read_noise = read_noise or 0.0
        through = _regress((mean - offset)[:, None], variance - read_noise**2, points)[0]
        slope = through if through > 0 else slope
    elif read_noise is not None:
        offset = zero + read_noise**2 / slope
    else:
        offset = max(min(zero, float(mean.min())), 0.0) if offset is None else offset
        read_noise = math.sqrt(slope * max(offset - zero, 0))
    return Detector(float(slope), float(offset), float(read_noise), "fit")


def _split_by_skew(detector: Detector, blocks: Blocks, unit: float) -> Detector:
    """The same line, with the read noise that shows in the dark, where only photons add skew."""
    mean, cubes, pixels = measure.dark_skew(blocks)
    gain = detector.gain
    variance = max(float(detector.variance_at(np.array(mean * unit))), 0) / gain**2
    photons = max(cubes * (unit / gain) ** 3, 0)
    steady = variance - photons
    if steady < max(0.3 * variance, 4 * math.sqrt(6 * variance**3 / pixels)):
        return detector
    more = max(steady - (detector.read_noise / gain) ** 2, 0)
    read_noise = math.sqrt(detector.read_noise**2 + more * gain**2)
    return replace(detector, offset=detector.offset + more * gain, read_noise=read_noise)


def _span(patches: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([patch.ravel()[::3] for patch in patches])
    darkest, brightest = np.nanquantile(values, (0.005, 0.995)).tolist()
    return darkest, brightest


def misfit(points: NoisePoints, detector: Detector) -> float:
    """The typical relative gap between the points and the detector's line, beyond chance."""
    line = detector.variance_at(points.mean)
    gaps = np.minimum(np.square(line / points.variance - 1), 1) - 2 / points.freedom
    return math.sqrt(max(np.average(gaps, weights=points.freedom), 0))


def _fit_cautions(points: NoisePoints, detector: Detector) -> tuple[str, ...]:
    gap = misfit(points, detector)
    if gap < 0.2 and points.freedom.sum() > 500:
        return ()
    cause = f"is off by {gap:.0%}" if gap >= 0.2 else "rests on few pixels"
    return (f"poor noise fit: the fitted gain {cause}; give --gain and --offset, or --calibration",)


def _saturation_caution(ceiling: float, share: float) -> tuple[str, ...]:
    if not share:
        return ()
    return (f"{share:.2%} of pixels are saturated at {ceiling:g}; values there are too low",)


def calibrate_image(
    patches: Sequence[np.ndarray],
    gain: float | None,
    offset: float | None,
    read_noise: float | None,
) -> DetectorFit:
    """Complete what is known from 1-D or 2-D patches of one channel, with NaN where missing."""
    ceiling, share = measure.saturation(patches)
    cautions = _saturation_caution(ceiling, share)
    # A power of two brings any units into single precision's range, and changes no digit.
    largest = max(float(np.fmax.reduce(abs(patch), axis=None, initial=0)) for patch in patches)
    unit = 1.0 if 1e-6 < largest < 1e12 or not largest else 2.0 ** math.frexp(largest)[1]
    scaled = patches if unit == 1 else [patch / unit for patch in patches]
    blocks = measure.cut_blocks(scaled, ceiling / unit)

    def rescaled(detector: Detector, factor: float) -> Detector:
        values = (detector.gain, detector.offset, detector.read_noise)
        gain, offset, read_noise = (factor * value for value in values)
        return replace(detector, gain=gain, offset=offset, read_noise=read_noise)

    assumed = Detector(gain or 1.0, offset or 0.0, read_noise or 0.0)
    step = 0 if gain else _lattice_step([p - offset for p in patches] if offset else patches)
    if len(blocks.mean) < _FEWEST_BLOCKS:
        if not gain and not step and largest:
            cautions += ("too little noise to find the gain, so it is taken as 1; give --gain",)
        return DetectorFit(assumed, None, cautions)
    options = [assumed] * bool(gain or step) + [replace(assumed, gain=step, source="fit")] * (
        step > 1
    )
    for option in options:
        if _agrees(blocks, rescaled(option, 1 / unit)):
            return DetectorFit(option, None, cautions)

    points = measure.spatial_points(blocks)
    correlation, boost = measure.neighbour_correlation(blocks, points)
    points = NoisePoints(
        points.mean * unit,
        points.variance * boost * unit**2,
        points.freedom,
        0.0 if any(correlation) else points.texture,
    )
    detector = replace(
        assumed if gain else fit_line(points, _span(patches), offset, read_noise),
        correlation=correlation,
    )
    if not gain and offset is None and read_noise is None:
        detector = _split_by_skew(detector, blocks, unit)
    if max(correlation) > 0.1:
        cautions += (
            f"noise is correlated between neighbours ({max(correlation):.2f}), as after "
            "resampling; "
            "only auto, context and learned allow for that, so prefer the raw data",
        )
    if not gain:
        cautions += _fit_cautions(points, detector)
    elif (gap := misfit(points, detector)) > 0.35:
        cautions += (
            f"poor noise fit: the noise is {gap:.0%} or more off what gain {gain:g} and offset "
            f"{detector.offset:g} imply; check them, or leave them out",
        )
    return DetectorFit(detector, points, cautions)


def calibrate_frames(
    stacks: Sequence[np.ndarray], offset: float | None, read_noise: float | None
) -> DetectorFit | None:
    """Fit from stacks of repeated frames; None if the frames do not differ."""
    ceiling, share = measure.saturation(stacks)
    points = measure.temporal_points(stacks, ceiling)
    noisy = points.variance > 0
    if not noisy.any():
        return None
    points = NoisePoints(points.mean[noisy], points.variance[noisy], points.freedom[noisy])
    detector = fit_line(points, _span(stacks), offset, read_noise)
    return DetectorFit(
        detector, points, _saturation_caution(ceiling, share) + _fit_cautions(points, detector)
    )


def measure_darks(frames: np.ndarray) -> tuple[float, float]:
    """Offset and read noise. Two or more frames keep fixed patterns out of the read noise."""
    differences = np.diff(frames.astype(float), axis=0 if len(frames) > 1 else -1)
    return float(np.nanmean(frames, dtype=float)), math.sqrt(np.nanmean(differences**2) / 2)
