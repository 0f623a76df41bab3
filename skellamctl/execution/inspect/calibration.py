"""Calibrates a detector from several inputs, with repeated frames and darks if there are any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.inspect import sensor
from skellamctl.execution.inspect.measuring import Channel, parts
from skellamctl.model.detector import FIELDS, DetectorOptions, SensorMaps
from skellamctl.model.errors import SkellamError
from skellamctl.noise.measuring import fitting, readings
from skellamctl.noise.measuring.fitting import NoiseFit
from skellamctl.noise.model import per_channel

_FRAME_SAMPLE = sampling.Budget(2**22, 128)
_OTHER_SCENES = 1.5  # Variance between frames over that within one, from which they are no repeats.


@dataclass(frozen=True)
class Measurement:
    """What `calibrate` finds."""

    fits: Sequence[NoiseFit]  # One for each channel.
    method: str  # From "frames" or from an "image", perhaps "+darks".
    maps: SensorMaps | None = None
    notes: tuple[str, ...] = ()

    @property
    def values(self) -> DetectorOptions:
        models = [fit.model for fit in self.fits]
        gain, offset, read_noise = (per_channel(models, name) for name in FIELDS)
        return DetectorOptions(gain, offset, read_noise, models[0].source, self.maps)

    @property
    def warnings(self) -> list[str]:
        texts = [text for fit in self.fits for text in fit.warnings]
        if not all(fit.model.is_even for fit in self.fits):
            texts.append(
                "poor noise fit: the variance is no one line in the light, and a calibration holds "
                "only that; calibrate on raw frames, or denoise without one"
            )
        return [*dict.fromkeys((*self.notes, *texts))]


def _channels(data: Acquisition) -> list[Channel]:
    return [Channel(data, region) for region in data.layout.regions(data.layout.channel_axes)]


def _frames(channel: Channel) -> list[np.ndarray]:
    """Patches with repeats along their first axis; a depth axis does not repeat."""
    data, layout = channel.data, channel.data.layout
    along = (*layout.repeat_axes[:1], *layout.plane)
    chosen = sampling.choose(data, channel.region, along, _FRAME_SAMPLE, bright=False)
    found = [part for window, _ in chosen for part in parts(data, window, along)]
    return found if layout.repeat_axes else [part[None] for part in found]


def _repeated(patches: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Stacks of frames: those in each input, or else one frame from each of several inputs."""
    stacks = [patch for data in patches for patch in data if len(patch) > 1]
    if stacks or len({tuple(patch.shape for patch in data) for data in patches}) > 1:
        return stacks
    return [np.concatenate(same) for same in zip(*patches, strict=True) if len(same) > 1]


def _of_darks(frames: np.ndarray) -> tuple[float, float]:
    """Offset and read noise. Two or more frames keep fixed patterns out of the read noise."""
    differences = np.diff(frames.astype(float), axis=0 if len(frames) > 1 else -1)
    return float(np.nanmean(frames, dtype=float)), math.sqrt(np.nanmean(differences**2) / 2)


def _calibrated(inputs: Sequence[Channel], dark: Channel | None) -> tuple[NoiseFit, str]:
    offset = read_noise = None
    if dark is not None:
        offset, read_noise = np.mean([*map(_of_darks, _frames(dark))], axis=0).tolist()
    each = [channel.knowns(None, offset, read_noise) for channel in inputs]
    exact = each[0].exact if all(len(k.exact) == len(each[0].exact) for k in each) else ()
    darkest, lowest = np.min([known[:2] for known in each], 0).tolist()
    knowns = each[0]._replace(darkest=darkest, lowest=lowest, exact=exact, planes=1)
    patches = [patch for c in inputs for window in c.windows for patch in c.patches(window)]
    within = readings.read(patches, inputs[0].step)
    single = within and fitting.fit(within, knowns)
    stacks = _repeated([*map(_frames, inputs)])
    between = readings.of_frames(stacks) if stacks else None
    if between and (not single or fitting.ratio(between, single)[0] < math.log(_OTHER_SCENES)):
        if within:  # Frames give the line, and the skew within them its rough split.
            between = replace(between, gain=within.gain, read_variance=within.read_variance)
        return fitting.fit(between, knowns), "frames"
    if not single:
        raise SkellamError("there is too little noise to measure; give a larger, raw image")
    return single, "image"


def calibrate_detector(
    acquisitions: Sequence[Acquisition], dark: Acquisition | None
) -> Measurement:
    channels, darks = [*map(_channels, acquisitions)], [] if dark is None else _channels(dark)
    if len({*map(len, channels)} | ({len(darks)} - {0, 1})) > 1:
        raise SkellamError("the files differ in their number of channels; calibrate them apart")
    results = [
        _calibrated(inputs, darks[number % len(darks)] if darks else None)
        for number, inputs in enumerate(zip(*channels, strict=True))
    ]
    fits, methods = zip(*results, strict=True)
    notes = tuple(note for data in acquisitions for note in data.flaws.notes)
    models = [fit.model for fit in fits]
    maps = None if dark is None else sensor.measure_maps(acquisitions, dark, models)
    return Measurement(fits, methods[0] + "+darks" * (dark is not None), maps, notes)
