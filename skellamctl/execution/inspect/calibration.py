"""Calibrates each channel of an image, from a sample of all its planes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.data.detector import FIELDS, Detector, DetectorOptions, SensorMaps, per_channel
from skellamctl.data.errors import SkellamError
from skellamctl.data.image import Window
from skellamctl.data.layout import smoothing_view
from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition, Overlay, read_values
from skellamctl.execution.inspect import sensor
from skellamctl.noise.calibration.blocks import FEWEST, block_points, cut_blocks
from skellamctl.noise.calibration.fitting import (
    DetectorFit,
    are_plain_counts,
    calibrate_frames,
    calibrate_image,
)
from skellamctl.noise.calibration.frames import measure_darks, temporal_points
from skellamctl.noise.calibration.line import misfit
from skellamctl.noise.flaws.clipping import value_of_zeros
from skellamctl.noise.mosaic import sites

_BUDGET = sampling.Budget(2**18, 64)
_GLANCE = sampling.Budget(2**16, 64)
_FRAME_BUDGET = sampling.Budget(2**22, 128)
_BACKGROUND_LEVELS = 3  # Its mean over about a block of the noise's measurement stays.
_MOST_COLOURS = 4
_OWN_DETECTOR = 0.15  # Misfit that a plane is spared by a detector of its own.
_OTHER_SCENES = 1.5  # Variance between frames over that within one, from which they are no repeats.


def _channels(data: Acquisition) -> list[Window]:
    return list(data.layout.regions(data.layout.channel_axes))


def _measurable(data: Acquisition, window: Window, along: tuple[int, ...]) -> list[np.ndarray]:
    """A window's values, or each colour's of a mosaic, with NaN where missing or saturated."""
    values = data.read_with_gaps(window)
    if data.flaws.markers.saturated:
        saturated = read_values(data.pixels, window) == data.flaws.markers.ceiling
        values = np.where(saturated, np.nan, values)
    view = smoothing_view(values, along)
    return [view[(slice(None),) * (view.ndim - len(at)) + at] for at in sites(data.flaws.mosaic)]


def _patches(
    data: Acquisition, region: Window, along: tuple[int, ...], budget: sampling.Budget = _BUDGET
) -> list[np.ndarray]:
    budget = replace(budget, side=budget.side * (1 + data.flaws.mosaic))
    chosen = sampling.choose(data, region, along, budget, bright=False)
    return [patch for window, _ in chosen for patch in _measurable(data, window, along)]


def _pairs(data: Acquisition, region: Window) -> list[np.ndarray]:
    """Patches of two successive frames, if `region` has several."""
    layout, pairs = data.layout, []
    for time in [a for a in layout.repeat_axes if region[a].stop - region[a].start > 1][:1]:
        for window, _ in sampling.choose(data, region, layout.plane, _BUDGET, bright=False):
            first = min(window[time].start, region[time].stop - 2)
            both = (*window[:time], slice(first, first + 2), *window[time + 1 :])
            pairs += _measurable(data, both, (time, *layout.plane))
    return pairs


def _across_spectrum(data: Acquisition, region: Window) -> Window:
    axis = data.layout.spectral_axis
    return tuple(data.layout.photons[a] if a == axis else part for a, part in enumerate(region))


def _without_roughness(data: Acquisition, region: Window) -> list[np.ndarray]:
    """Patches less the background's fine detail, which is known, and would pass for noise."""
    assert data.background is not None
    plane, patches = data.layout.plane, []
    for window, _ in sampling.choose(data, region, plane, _BUDGET, bright=False):
        values = smoothing_view(data.read_with_gaps(window), plane)
        known = np.nan_to_num(smoothing_view(data.background.read(window), plane), nan=0.0)
        known = np.broadcast_to(known, values.shape).astype(np.float32)
        patches.append(values - known + local_mean(known, _BACKGROUND_LEVELS))
    return patches


def _calibrated(
    data: Acquisition,
    region: Window,
    gain: float | None,
    offset: float | None,
    read_noise: float | None,
) -> DetectorFit:
    unstated = gain is None and offset is None and read_noise is None
    if unstated and are_plain_counts(_patches(data, region, data.layout.plane, _GLANCE)):
        return DetectorFit(Detector())
    patches = _patches(data, region, data.layout.plane)
    fit = calibrate_image(patches, gain, offset, read_noise, partial(_pairs, data, region))
    if data.background is None or data.flaws.mosaic or fit.points is None:
        return fit
    smoothed = _without_roughness(data, region)
    # They are no longer whole numbers, so counts must be tried by name.
    if gain is None and not any(np.any(patch % 1 > 0) for patch in patches):
        counting = calibrate_image(smoothed, 1.0, offset, read_noise)
        if counting.points is None:
            return counting
    return calibrate_image(smoothed, gain, offset, read_noise)


def calibrate_channels(
    data: Acquisition, stated: DetectorOptions, one_spectrometer: bool = False
) -> list[DetectorFit]:
    """With `one_spectrometer`, the channels along E share a fit, unless `stated` parts them."""
    detector_fits, channels, done = [], _channels(data), dict[object, DetectorFit]()
    shared = one_spectrometer and not any(isinstance(v, tuple) for v in vars(stated).values())
    for number, own in enumerate(channels):
        region = _across_spectrum(data, own) if shared else own
        if (key := tuple(part.start for part in region)) not in done:
            fit = _calibrated(data, region, *stated.of_channel(number, len(channels)))
            if stated.gain is not None:
                fit = replace(fit, detector=replace(fit.detector, source=stated.source))
            done[key] = fit
        detector_fits.append(done[key])
    return detector_fits


def with_zeros_unclipped(data: Acquisition, detector_fits: Sequence[DetectorFit]) -> Acquisition:
    """With what the zeros stand for, in each channel whose read noise was cut off there."""
    layout = data.layout
    if len(detector_fits) > _MOST_COLOURS or layout.alpha:
        return data
    shape = [n if axis in layout.channel_axes else 1 for axis, n in enumerate(layout.shape)]
    values = [
        0 if fit.detector.source == "counts" else value_of_zeros(_patches(data, own, layout.plane))
        for own, fit in zip(_channels(data), detector_fits, strict=True)
    ]
    if not any(values):
        return data
    below = np.array(values, np.float32).reshape(shape)
    return replace(data, clipped=Overlay(below, tuple(range(below.ndim))))


def with_points(data: Acquisition, detector_fits: Sequence[DetectorFit]) -> list[DetectorFit]:
    """Add the measured noise line, for a plot, where the calibration had no need of it."""
    completed = []
    for region, fit in zip(_channels(data), detector_fits, strict=False):
        if fit.points is None:
            blocks = cut_blocks(_patches(data, region, data.layout.plane))
            fit = replace(fit, points=block_points(blocks) if len(blocks) else None)
        completed.append(fit)
    return completed


def with_planes_as_channels(data: Acquisition, stated: DetectorOptions) -> Acquisition:
    """A few planes along an unnamed axis are colours, if no one detector explains them all."""
    layout, axis = data.layout, data.layout.axes.find("Q")
    if layout.stack_axes != (axis,) or layout.channel_axes or layout.shape[axis] > _MOST_COLOURS:
        return data
    apart = replace(data, layout=replace(layout, axes=layout.axes.replace("Q", "C", 1)))
    own = calibrate_channels(apart, stated)
    if len({fit.detector for fit in own}) == 1:
        return data
    shared = calibrate_channels(data, stated)[0].detector
    spared = (
        misfit(fit.points, shared) - misfit(fit.points, fit.detector)
        for fit in with_points(apart, own)
        if fit.points is not None and fit.holds
    )
    return apart if max(spared, default=0) > _OWN_DETECTOR else data


def _frames(data: Acquisition, region: Window) -> list[np.ndarray]:
    """Patches with repeats along their first axis; a depth axis does not repeat."""
    layout, repeats = data.layout, data.layout.repeat_axes
    if not repeats:
        return [patch[None] for patch in _patches(data, region, layout.plane, _FRAME_BUDGET)]
    return _patches(data, region, (repeats[0], *layout.plane), _FRAME_BUDGET)


def _repeated(patches: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Stacks of frames: those in each input, or else one frame from each of several inputs."""
    stacks = [patch for data in patches for patch in data if len(patch) > 1]
    if stacks or len({tuple(patch.shape for patch in data) for data in patches}) > 1:
        return stacks
    return [np.concatenate(same) for same in zip(*patches, strict=True) if len(same) > 1]


@dataclass(frozen=True)
class Measurement:
    """What `calibrate` finds."""

    detector_fits: Sequence[DetectorFit]  # One for each channel.
    method: str  # From "frames" or from an "image", perhaps "+darks".
    maps: SensorMaps | None = None
    notes: tuple[str, ...] = ()

    @property
    def values(self) -> DetectorOptions:
        detectors = [fit.detector for fit in self.detector_fits]
        gain, offset, read_noise = (per_channel(detectors, name) for name in FIELDS)
        return DetectorOptions(gain, offset, read_noise, detectors[0].source, self.maps)

    @property
    def cautions(self) -> list[str]:
        texts = (text for fit in self.detector_fits for text in fit.cautions)
        return [*dict.fromkeys((*self.notes, *texts))]


def calibrate_detector(
    acquisitions: Sequence[Acquisition], dark: Acquisition | None
) -> Measurement:
    channels = [_channels(data) for data in acquisitions]
    dark_channels = [] if dark is None else _channels(dark)
    if len({len(regions) for regions in channels} | ({len(dark_channels)} - {0, 1})) > 1:
        raise SkellamError("the files differ in their number of channels; calibrate them apart")
    results = []
    for number, regions in enumerate(zip(*channels, strict=True)):
        offset = read_noise = None
        if dark is not None:
            darks = [*map(measure_darks, _frames(dark, dark_channels[number % len(dark_channels)]))]
            offset, read_noise = np.mean(darks, axis=0).tolist()
        pairs = list(zip(acquisitions, regions, strict=True))
        planes = [p for data, region in pairs for p in _patches(data, region, data.layout.plane)]
        single = calibrate_image(planes, None, offset, read_noise)
        stacks = _repeated([_frames(*pair) for pair in pairs])
        repeated = calibrate_frames(stacks, offset, read_noise) if stacks else None
        if repeated is not None and _are_repeats(stacks, planes, single):
            results.append((repeated, "frames"))
        elif len(cut_blocks(planes)) < FEWEST:
            raise SkellamError("there is too little noise to measure; give a larger, raw image")
        else:
            results.append((single, "image"))
    fits, methods = zip(*results, strict=True)
    notes = tuple(note for data in acquisitions for note in data.flaws.notes)
    detectors = [fit.detector for fit in fits]
    maps = None if dark is None else sensor.measure_maps(acquisitions, dark, detectors)
    return Measurement(fits, methods[0] + "+darks" * (dark is not None), maps, notes)


def _are_repeats(stacks: list[np.ndarray], planes: list[np.ndarray], single: DetectorFit) -> bool:
    """False where frames differ by far more than the noise within one: they show other scenes."""
    detector, points = single.detector, temporal_points(stacks)
    within = detector.variance_at(points.mean)
    unmeasured = len(cut_blocks(planes)) < FEWEST
    return unmeasured or float(points.variance @ points.freedom) < _OTHER_SCENES * float(
        within @ points.freedom
    )
