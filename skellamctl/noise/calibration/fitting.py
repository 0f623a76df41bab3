"""Chooses among the explanations of an image's noise, the plainest first.

A scene can only add to a measurement of the noise, so of several the least is believed. Where no
explanation fits, the one that removes less is taken, with a caution that names the cause.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.data.detector import Detector
from skellamctl.noise.calibration import checking, frames, line
from skellamctl.noise.calibration.blocks import (
    FEWEST,
    Blocks,
    block_points,
    cut_blocks,
    dark_skew,
    gain_by_skew,
)
from skellamctl.noise.calibration.checking import Verdict, explained_share
from skellamctl.noise.calibration.correlation import (
    STRONG,
    Correlation,
    measure_resampled,
    neighbour_correlation,
)
from skellamctl.noise.calibration.periodic import measure_under_peaks
from skellamctl.noise.calibration.points import NoisePoints, quantile
from skellamctl.noise.calibration.sky import Sky, may_be_counted_on_black, measure_sky

Patches = Sequence[np.ndarray]

_CLEARLY_LESS = 0.85  # Of the blocks' variance, to which two measurements agree by chance.
_NOTABLE_CORRELATION = 0.1
_POOR_FIT, _WRONG_STATEMENT = 0.2, 0.35  # Misfits; a user's own figures get more room.
_FEW_PIXELS = 500  # Degrees of freedom, which give a variance to 6%.
_PLAINLY_FILTERED = 0.45  # A correlation that would show in the darkest gaps as well.
_NEARLY_ALL, _MOST, _HALF, _FEW = 0.95, 0.8, 0.5, 1 / 3
_SOME = 0.25  # Of the pixels: where the line is kept below the noise, or counts explain it.
_NEAR = 2.0  # Times the noise of counts: where nothing else fits, that is near enough.
_FAINT_SOURCES = 1.3  # What the sources that are too faint to avoid add to the sky's variance.
_GRAIN = 1.25  # An error in the gain that costs nothing.
_DIM_SKY = 25  # Photons. No camera's offset is this small and equal to its read variance too.
_SKY_PHOTONS = 6, 20  # At least, and as a rule: a crowded sky has one level, and shows no gain.


@dataclass(frozen=True)
class DetectorFit:
    detector: Detector
    points: NoisePoints | None = None  # None when the data agreed with what was assumed.
    cautions: tuple[str, ...] = ()
    holds: bool = True  # The detector explains the noise, so errors can be estimated from it.


@dataclass(frozen=True)
class _Evidence:
    points: NoisePoints
    correlation: Correlation = (0.0, 0.0)
    ignores_scene: bool = False  # No fine structure can have entered it.
    floor: NoisePoints | None = None  # Under noise that seems resampled: what is surely white.
    even_share: float = 1.0  # Of the levels. Noise is even, and sources come in patches.


def _from_blocks(blocks: Blocks) -> _Evidence:
    points = block_points(blocks)
    correlation, boost = neighbour_correlation(blocks, points)
    finest = points.at_finest
    if min(correlation) > STRONG:
        points, correlation = measure_resampled(blocks, points)
        kept = points if points.even_share < _FEW else points.where_even
        return _Evidence(kept, correlation, floor=finest, even_share=points.even_share)
    if any(correlation):
        points = replace(points, variance=points.variance * boost, texture=0)
    else:
        # White noise is level, so whatever falls towards the highest frequencies is texture.
        falls = finest.variance < points.variance * (1 - 3 * np.sqrt(2 / finest.freedom))
        points = replace(points, variance=np.where(falls, finest.variance, points.variance))
    return _Evidence(points, correlation, even_share=points.even_share)


def _least_noise(patches: Patches, blocks: Blocks, pairs: Patches) -> _Evidence:
    best = _from_blocks(blocks)
    if pairs and len(differences := frames.difference_blocks(pairs)) >= max(
        len(blocks) / 8, FEWEST
    ):
        between = _from_blocks(differences)
        if between.points.over(best.points) < 1 / _CLEARLY_LESS:
            best = replace(between, ignores_scene=True)
    if (periodic := measure_under_peaks(patches)) is None:
        return best
    # Pixel by pixel, the lattice gives the line a range of brightness that blocks average away.
    points, rest = periodic
    under = _from_blocks(rest) if len(rest) >= FEWEST else best
    if max(under.correlation) <= STRONG:
        under = _Evidence(points, ignores_scene=True)
    return under if under.points.over(best.points) < 1 / _CLEARLY_LESS else best


def _is_crowded(evidence: _Evidence, sky: Sky | None) -> bool:
    """Sparse events that are wider than the noise between them have come through the optics."""
    wide = min(evidence.correlation) > _NOTABLE_CORRELATION and not evidence.ignores_scene
    # Dim noise that is slightly filtered has quiet, white gaps too, but is even.
    sources = evidence.even_share < _MOST or min(evidence.correlation) > _PLAINLY_FILTERED
    return sky is not None and sky.is_bare and wide and sources


def _explains(detector: Detector, verdict: Verdict, evidence: _Evidence, sky: Sky | None) -> bool:
    """Whether the noise is this detector's, and whatever the blocks show besides is the scene."""
    if sky is not None and sky.is_quiet and not evidence.ignores_scene:
        dim, crowded = sky.points.typical < _DIM_SKY * detector.gain**2, _is_crowded(evidence, sky)
        room = _FAINT_SOURCES if crowded else 1
        if (dim or crowded) and checking.is_near(sky.points, detector, room):
            return True
    if max(evidence.correlation) > STRONG:  # Or a smooth texture, over this noise as a floor.
        floor = evidence.floor or evidence.points.at_finest
        room = _GRAIN if verdict == Verdict.TEXTURED else 1
        return explained_share(floor, detector, room) > _NEARLY_ALL
    if verdict == Verdict.TEXTURED and not evidence.ignores_scene:
        return not checking.has_level_excess(evidence.points, detector)
    return explained_share(evidence.points, detector) > _NEARLY_ALL


def _correlation_caution(evidence: _Evidence) -> tuple[str, ...]:
    if (most := max(evidence.correlation)) <= _NOTABLE_CORRELATION:
        return ()
    return (
        f"noise is correlated between neighbours ({most:.2f}), as after resampling; only auto, "
        "context and learned allow for that, so prefer the raw data"
        + "; if this is raw, fine texture was taken for noise: give --gain and --offset"
        * (not evidence.ignores_scene),
    )


def _poor_fit(cause: str) -> tuple[str, ...]:
    return (f"poor noise fit: {cause}; give --gain and --offset, or --calibration",)


def _checked(detector: Detector, points: NoisePoints, lowered: bool) -> DetectorFit:
    """A fitted detector with its cautions; if it fits badly and is to be `lowered`, less of it."""
    if (gap := line.misfit(points, detector)) < _POOR_FIT:
        few = points.freedom.sum() <= _FEW_PIXELS
        return DetectorFit(
            detector, points, _poor_fit("the fitted gain rests on few pixels") * int(few)
        )
    if lowered:
        implied = np.maximum(detector.variance_at(points.mean), points.variance / 2)
        share = min(quantile(points.variance / implied, points.freedom, _SOME), 1)
        read_noise = detector.read_noise * math.sqrt(share)
        detector = replace(detector, gain=detector.gain * share, read_noise=read_noise)
    cause = (
        f"the noise does not rise in step with the light, and the fitted gain is off by {gap:.0%}"
    )
    return DetectorFit(detector, points, _poor_fit(cause), holds=False)


def _stated(given: Detector, evidence: _Evidence, unit: float) -> DetectorFit:
    detector = _in_units(given, 1 / unit)
    gap, cautions = line.misfit(evidence.points, detector), _correlation_caution(evidence)
    if gap > _WRONG_STATEMENT:
        cautions += (
            f"poor noise fit: the noise is {gap:.0%} or more off what gain {given.gain:g} "
            f"and offset {given.offset:g} imply; check them, or leave them out",
        )
    detector = replace(detector, correlation=evidence.correlation)
    return DetectorFit(detector, evidence.points, cautions, gap <= _WRONG_STATEMENT)


def _between_sources(
    sky: Sky, span: line.Span, offset: float | None, read_noise: float | None
) -> DetectorFit:
    steepest, guess = (math.sqrt(sky.points.typical / photons) for photons in _SKY_PHOTONS)
    detector = line.fit_line(sky.points, span, offset, read_noise, steepest, guess=guess)
    cause = "sources crowd the image, so only the noise between them is measured and removed"
    return DetectorFit(detector, sky.points, _poor_fit(cause), holds=False)


def _fitted(
    patches: Patches,
    blocks: Blocks,
    evidence: _Evidence,
    sky: Sky | None,
    offset: float | None,
    read_noise: float | None,
) -> DetectorFit:
    span = line.span_of(patches)
    if sky is not None and _is_crowded(evidence, sky):
        return _between_sources(sky, span, offset, read_noise)
    detector = line.fit_line(
        evidence.points, span, offset, read_noise, by_skew=gain_by_skew(blocks)
    )
    if offset is None and read_noise is None:
        if not any(evidence.correlation):
            detector = line.split_by_skew(detector, *dark_skew(blocks))
        detector = line.split_by_darkest(detector, span[0], float(evidence.points.mean.min()))
    fit = _checked(replace(detector, correlation=evidence.correlation), evidence.points, True)
    if not fit.holds and sky and sky.is_bare and evidence.even_share < _MOST:
        return _between_sources(sky, span, offset, read_noise)  # However narrow they are.
    if (finest := evidence.floor) is not None and (
        evidence.even_share < _FEW or not fit.holds or checking.only_adds(blocks, span[0], detector)
    ):
        # Then the scene has likely passed for noise. Only the very finest detail surely is noise.
        cause = "fine structure hides the noise, so little of it is removed"
        least = line.fit_line(finest, span, offset, read_noise)
        return DetectorFit(_checked(least, finest, True).detector, finest, _poor_fit(cause), False)
    return replace(fit, cautions=_correlation_caution(evidence) + fit.cautions)


def _bridged(patch: np.ndarray) -> np.ndarray:
    """Scattered gaps leave no block whole. A pixel nearby has the same noise, and stands in."""
    for step in (2, -3):
        patch = np.where(np.isnan(patch), np.roll(patch, step, axis=-1), patch)
    return patch


def _in_units(detector: Detector, unit: float) -> Detector:
    gain, offset, noise = (unit * v for v in (detector.gain, detector.offset, detector.read_noise))
    return replace(detector, gain=gain, offset=offset, read_noise=noise)


def are_plain_counts(patches: Patches) -> bool:
    """True only where a small sample leaves no doubt, which spares reading a larger one."""
    if checking.lattice_step(patches) != 1:
        return False
    blocks = cut_blocks(patches)
    enough = len(blocks) >= max(_SOME * len(blocks.usable), FEWEST)
    return enough and checking.judge(blocks, Detector(), beyond_doubt=True) == Verdict.AGREES


def calibrate_image(
    patches: Patches,
    gain: float | None,
    offset: float | None,
    read_noise: float | None,
    pairs: Callable[[], Patches] = tuple,
) -> DetectorFit:
    """Complete what is known from 1-D or 2-D patches of one channel, with NaN where unusable.

    `pairs` gives patches of two successive frames each, and is called only if they are needed.
    """
    # A power of two brings any units into single precision's range, and changes no digit.
    largest = max(float(np.fmax.reduce(abs(patch), axis=None, initial=0)) for patch in patches)
    unit = 1.0 if 1e-6 < largest < 1e12 or not largest else 2.0 ** math.frexp(largest)[1]
    assumed = Detector(gain or 1.0, offset or 0.0, read_noise or 0.0)
    step = (
        0 if gain else checking.lattice_step([p - offset for p in patches] if offset else patches)
    )
    patches = patches if unit == 1 else [patch / unit for patch in patches]
    blocks = cut_blocks(patches)
    if len(blocks) < _SOME * len(blocks.usable):
        blocks = cut_blocks(patches := [*map(_bridged, patches)])
    if len(blocks) < FEWEST:
        if gain or step or not largest:
            return DetectorFit(assumed)
        caution = "too little noise to find the gain, so it is taken as 1; give --gain"
        return DetectorFit(assumed, None, (caution,), holds=False)

    plain = [assumed] if gain or step else []
    plain += [replace(assumed, gain=step, source="fit")] * (step > 1)
    verdicts = {}
    for detector in plain:
        verdicts[detector] = checking.judge(blocks, _in_units(detector, 1 / unit))
        if verdicts[detector] == Verdict.AGREES:
            return DetectorFit(detector)
    evidence, sky = _least_noise(patches, blocks, [p / unit for p in pairs()]), measure_sky(blocks)
    measured = [evidence.points, *([sky.points] if sky else [])]
    verdicts = {
        detector: verdict
        for detector, verdict in verdicts.items()
        if verdict != Verdict.LESS
        and not any(checking.falls_short(p, _in_units(detector, 1 / unit)) for p in measured)
    }
    for detector, verdict in verdicts.items():
        if _explains(_in_units(detector, 1 / unit), verdict, evidence, sky):
            return DetectorFit(detector)

    known = (None if value is None else value / unit for value in (offset, read_noise))
    fit = _fitted(patches, blocks, evidence, sky, *known)
    if gain:  # Where the fit takes the correlation for the scene's, so it is with any gain.
        fit = _stated(assumed, replace(evidence, correlation=fit.detector.correlation), unit)
    assert fit.points is not None
    fit = replace(fit, detector=_in_units(fit.detector, unit), points=fit.points.in_units(unit))
    for detector in verdicts if not gain else ():
        # No steeper than counts, and not far above them: the rest is the scene's own grain.
        level = fit.detector.gain < _GRAIN * detector.gain and max(evidence.correlation) <= STRONG
        if level and checking.is_near(evidence.points.in_units(unit), detector, _GRAIN):
            return DetectorFit(detector)
    if not gain and not fit.holds:
        # True black rules out an offset and read noise, and whole numbers then any other gain.
        unmeasured = evidence.even_share < _HALF and step and not (offset or read_noise)
        if unmeasured and may_be_counted_on_black(patches, blocks, step / unit):
            return DetectorFit(plain[-1])
        for detector in verdicts:
            near = any(explained_share(p.in_units(unit), detector, _NEAR) for p in measured)
            if sky is not None and sky.is_bare:
                near = checking.is_near(sky.points.in_units(unit), detector, _NEAR)
            if near or fit.detector.gain < detector.gain:
                cause = "fine structure hides the noise, which is taken for that of plain counts"
                return DetectorFit(detector, fit.points, _poor_fit(cause), holds=False)
    return fit


def calibrate_frames(
    stacks: Patches, offset: float | None, read_noise: float | None
) -> DetectorFit | None:
    """Fit from stacks of repeated frames; None if the frames do not differ."""
    points = frames.temporal_points(stacks)
    if not len(points.mean):
        return None
    return _checked(line.fit_line(points, line.span_of(stacks), offset, read_noise), points, False)
