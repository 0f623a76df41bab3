"""A model per pixel: measured from darks and flats, or found in a movie, and put to use."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.model.detector import DetectorOptions, SensorMaps
from skellamctl.model.image import Shape, Window
from skellamctl.model.layout import Layout, smoothing_view
from skellamctl.noise.flaws import pixels
from skellamctl.noise.model import NoiseModel
from skellamctl.runtime.tiling import windows

_MOST_FRAMES = 48  # Of a movie: they show a pixel of twice the usual variance.
_SIDE = 256  # Of the parts in which a movie is read.
_LARGEST_FRAME = 2**25  # Pixels in a map, which is held whole.
_WORTHWHILE = 0.02  # Of all the noise's variance, for noisy pixels to be worth a map.


def _frame_axes(layout: Layout) -> tuple[int, ...]:
    """Those of one exposure. A channel axis of one entry is none, as formats add and drop it."""
    return tuple(sorted((*layout.plane, *(a for a in layout.channel_axes if layout.shape[a] > 1))))


def _frame_shape(layout: Layout) -> Shape:
    return tuple(layout.photons[axis].stop for axis in _frame_axes(layout))


def _moments(acquisitions: Sequence[Acquisition]) -> tuple[np.ndarray, np.ndarray, int]:
    """Each pixel's mean and variance over all frames, and their number."""
    mean, squares = np.zeros((2, *_frame_shape(acquisitions[0].layout)))
    count = 0
    for data in acquisitions:
        axes = _frame_axes(data.layout)
        for region in data.layout.regions(data.layout.others(axes)):
            frame, count = smoothing_view(data.read_with_gaps(region), axes), count + 1
            step = frame - mean
            mean += step / count
            squares += step * (frame - mean)
    return mean, squares / max(count - 1, 1), count


def measure_maps(
    lights: Sequence[Acquisition], dark: Acquisition, detectors: Sequence[NoiseModel]
) -> SensorMaps | None:
    """None if the darks are too few, or the pixels are all alike."""
    layout, shape = dark.layout, _frame_shape(dark.layout)
    frames = math.prod(layout.shape) // math.prod(shape)
    alike = all(_frame_shape(data.layout) == shape for data in lights)
    if frames < pixels.FEWEST_FRAMES or not alike or math.prod(shape) > _LARGEST_FRAME:
        return None
    (mean, variance, _), (light, _, flats) = _moments([dark]), _moments(lights)
    offset, read_noise, gain = np.empty((3, *shape), np.float32)
    bad, uneven = np.zeros(shape, bool), False
    channels = [axis not in layout.plane for axis in _frame_axes(layout)]
    indices = np.ndindex(*(n if own else 1 for n, own in zip(shape, channels, strict=True)))
    for index, detector in zip(indices, detectors, strict=True):
        at = tuple(i if own else slice(None) for i, own in zip(index, channels, strict=True))
        offset[at], read_noise[at], bad[at] = pixels.dark_maps(mean[at], variance[at], frames)
        photons = (light[at] - offset[at]) / detector.gain
        read = np.square(read_noise[at] / detector.gain)
        error = (np.maximum(photons, 0) + read) / flats + read / frames
        response, dead = pixels.response_map(photons, error) or (1, False)
        gain[at], bad[at] = detector.gain * response, bad[at] | dead
        uneven |= any(np.ptp(values[at]) > 0 for values in (offset, read_noise, gain))
    return SensorMaps(offset, read_noise, gain, bad) if uneven or bad.any() else None


def with_maps(
    data: Acquisition, stated: DetectorOptions
) -> tuple[Acquisition, DetectorOptions, list[str]]:
    """`data` corrected by a calibration's maps; what then remains to be stated; any warning."""
    maps, layout = stated.maps, data.layout
    if maps is None:
        return data, stated, []
    if maps.bad.shape != _frame_shape(layout) or layout.alpha:
        return data, stated, [
            f"the calibration's maps have shape {maps.bad.shape} and a frame "
            f"{_frame_shape(layout)}, so only its means are used; calibrate the same part of the "
            "sensor"
        ]  # fmt: skip
    axes = _frame_axes(layout)
    across = tuple(axes.index(axis) for axis in layout.plane)

    def overlay(values: np.ndarray) -> Overlay:
        return Overlay(values, axes, layout.channel_axes)

    def typical(values: np.ndarray) -> np.ndarray:
        return np.median(values, across, keepdims=True)

    data = replace(data, defects=overlay(maps.bad) if maps.bad.any() else None)
    if maps.offset is not None:
        data = replace(data, pattern=overlay(maps.offset - typical(maps.offset)))
        stated = replace(stated, offset=tuple(typical(maps.offset).ravel().tolist()))
        if maps.gain is not None and (maps.gain != typical(maps.gain)).any():
            response = np.where(maps.bad, np.float32(1), maps.gain / typical(maps.gain))
            data = replace(data, response=overlay(response), level=overlay(typical(maps.offset)))
    if maps.read_noise is not None:
        usual = typical(maps.read_noise)
        stated = replace(stated, read_noise=tuple(usual.ravel().tolist()))
        if (maps.read_noise != usual).any():
            data = replace(data, read_variance=overlay(maps.read_noise**2 - usual**2))
    return data, stated, []


def with_noisy_pixels(data: Acquisition, detectors: Sequence[NoiseModel]) -> Acquisition:
    """With a map of the pixels that a movie shows to be noisier than the rest, if it has many."""
    layout, axes = data.layout, _frame_axes(data.layout)
    time = max(layout.repeat_axes, key=lambda axis: layout.shape[axis], default=None)
    if time is None or layout.shape[time] < pixels.FEWEST_MOVIE_FRAMES or len(layout.plane) < 2:
        return data
    # Frames of unequal noise would make every pixel of the noisiest seem noisy.
    if math.prod(_frame_shape(layout)) > _LARGEST_FRAME or any(
        d.levels is not None for d in detectors
    ):
        return data
    along = (time, *layout.plane)
    size = [
        _MOST_FRAMES if a == time else _SIDE if a in along else 1 for a in range(len(layout.shape))
    ]
    excess = np.zeros([n if a in axes else 1 for a, n in enumerate(layout.shape)], np.float32)

    def measure(window: Window, detector: NoiseModel) -> float:
        """The share of the window's noise that its noisy pixels add."""
        frames = smoothing_view(data.read_with_gaps(window), along)
        if min(frames.shape) < 2:
            return 0.0
        found = pixels.excess_variance(frames, detector)
        place = tuple(part if axis in axes else slice(0, 1) for axis, part in enumerate(window))
        smoothing_view(excess[place], layout.plane)[...] = found
        noise = np.nansum(np.maximum(detector.variance(frames[0]), 0))
        return float(found.sum() / noise) if noise else 0.0

    wanted = False
    for channel, detector in zip(layout.regions(layout.channel_axes), detectors, strict=True):
        first = tuple(
            part if axis in axes else slice(0, min(size[axis], part.stop))
            for axis, part in enumerate(channel)
        )
        parts = windows(first, size)
        if measure(parts.pop(len(parts) // 2), detector) > _WORTHWHILE:
            wanted = True
            for part in parts:
                measure(part, detector)
        elif not wanted:
            excess[...] = 0
    if not wanted:
        return data
    return replace(data, read_variance=Overlay(excess, tuple(range(excess.ndim))))
