"""Calibrates each channel of an image, from a sample of all its planes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.engine import sampling
from skellamctl.engine.acquisition import Acquisition
from skellamctl.model.detector import FIELDS, DetectorOptions, per_channel
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window
from skellamctl.model.layout import smoothing_view
from skellamctl.noise import measure
from skellamctl.noise.calibration import (
    DetectorFit,
    calibrate_frames,
    calibrate_image,
    measure_darks,
)

_BUDGET = sampling.Budget(2**18, 64)
_FRAME_BUDGET = sampling.Budget(2**22, 128)


def _channels(data: Acquisition) -> list[Window]:
    return list(data.layout.regions(data.layout.channel_axes))


def _patches(
    data: Acquisition, region: Window, along: tuple[int, ...], budget: sampling.Budget = _BUDGET
) -> list[np.ndarray]:
    chosen = sampling.choose(data, region, along, budget, bright=False)
    return [smoothing_view(data.read_with_gaps(window), along) for window, _ in chosen]


def calibrate_channels(data: Acquisition, stated: DetectorOptions) -> list[DetectorFit]:
    detector_fits, channels = [], _channels(data)
    for number, region in enumerate(channels):
        values = stated.of_channel(number, len(channels))
        fit = calibrate_image(_patches(data, region, data.layout.plane), *values)
        if stated.gain is not None:
            fit = replace(fit, detector=replace(fit.detector, source=stated.source))
        detector_fits.append(fit)
    return detector_fits


def with_points(data: Acquisition, detector_fits: Sequence[DetectorFit]) -> list[DetectorFit]:
    """Add the measured noise line, for a plot, where the calibration had no need of it."""
    completed = []
    for region, fit in zip(_channels(data), detector_fits, strict=False):
        if fit.points is None:
            blocks = measure.cut_blocks(_patches(data, region, data.layout.plane))
            fit = replace(fit, points=measure.spatial_points(blocks) if len(blocks.mean) else None)
        completed.append(fit)
    return completed


def _frames(data: Acquisition, region: Window) -> list[np.ndarray]:
    """Patches with repeats along their first axis; a depth axis does not repeat."""
    layout = data.layout
    repeats = [axis for axis in layout.stack_axes if layout.axes[axis] != "Z"]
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

    @property
    def values(self) -> DetectorOptions:
        detectors = [fit.detector for fit in self.detector_fits]
        gain, offset, read_noise = (per_channel(detectors, name) for name in FIELDS)
        return DetectorOptions(gain, offset, read_noise, detectors[0].source)

    @property
    def cautions(self) -> list[str]:
        return [*dict.fromkeys(text for fit in self.detector_fits for text in fit.cautions)]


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
        elif len(measure.cut_blocks(planes).mean) < 4:
            raise SkellamError("there is too little noise to measure; give a larger, raw image")
        else:
            results.append((single, "image"))
    fits, methods = zip(*results, strict=True)
    return Measurement(fits, methods[0] + "+darks" * (dark is not None))


def _are_repeats(stacks: list[np.ndarray], planes: list[np.ndarray], single: DetectorFit) -> bool:
    """False where frames differ by far more than the noise within one: they show other scenes."""
    detector, points = single.detector, measure.temporal_points(stacks)
    within = detector.variance_at(points.mean)
    unmeasured = len(measure.cut_blocks(planes).mean) < 4
    return unmeasured or float(points.variance @ points.freedom) < 1.5 * float(
        within @ points.freedom
    )
