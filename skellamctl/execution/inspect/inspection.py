"""The first step of a fit: find what is not data, calibrate, and find the detector's flaws."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skellamctl.execution.config import Config
from skellamctl.execution.fit.axes import smoothing_choices
from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition, Overlay, read_values
from skellamctl.execution.input.flaws import Flaws
from skellamctl.execution.inspect import sensor, striping
from skellamctl.execution.inspect.measuring import Channel, as_counts, measure_channels
from skellamctl.methods.registry import find_method
from skellamctl.model.detector import DetectorOptions
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window
from skellamctl.model.layout import smoothing_view
from skellamctl.noise.flaws.clipping import value_of_zeros
from skellamctl.noise.flaws.markers import Markers, find_markers
from skellamctl.noise.flaws.spikes import count_lone_spikes
from skellamctl.noise.measuring.counting import confirmed
from skellamctl.noise.measuring.fitting import NoiseFit
from skellamctl.noise.model import NoiseModel
from skellamctl.noise.mosaic import find_period, sites

_SURVEY = sampling.Budget(2**20, 256)
_MOST_WINDOWS = 32  # However small the planes are.
_CORNER = 64
_HINT_SURVEY = sampling.Budget(2**16, 128)
_MANY_SPIKES, _FEWEST_SPIKES = 1e-4, 5  # As a share of the pixels, and in number.
_RAW = 0.2  # Correlation between neighbours.
_MOSTLY = 0.5
_MOST_COLOURS = 4
_CLIPPED_MEAN = 0.4  # Deviations: light that just fills a pixel averages so far below the ceiling.


def _surveyed(data: Acquisition) -> list[Window]:
    """An even sample, and the first and last plane's corners, which a filled border reaches."""
    layout = data.layout
    chosen = sampling.choose(data, layout.photons, layout.plane, _SURVEY, bright=False)
    windows = [window for window, _ in chosen[:_MOST_WINDOWS]]
    if len(chosen) == len(windows) and chosen[0][1] == 1:
        return windows
    for last_plane, *far in np.ndindex(2, *(2,) * len(layout.plane)):
        window = [slice(p.stop - 1, p.stop) if last_plane else slice(0, 1) for p in layout.photons]
        for axis, at_end in zip(layout.plane, far, strict=True):
            extent = layout.shape[axis]
            side = min(_CORNER, extent)
            window[axis] = slice(extent - side, extent) if at_end else slice(0, side)
        if tuple(window) not in windows:
            windows.append(tuple(window))
    return windows


def _markers_of(data: Acquisition) -> Markers:
    patches = []
    for window in _surveyed(data):
        values = read_values(data.pixels, window)
        sound = [] if data.flagged is None else [data.flagged.read(window) == 0]
        for factor in (*data.weight_factors(window), *sound):
            values = np.where(factor > 0, values, np.array(np.nan, np.result_type(values, "f4")))
        patches.append(smoothing_view(values, data.layout.plane))
    return find_markers(patches)


def _saturation_note(markers: Markers) -> tuple[str, ...]:
    share, ceiling = markers.saturated, markers.ceiling
    note = f"{share:.2%} of pixels are saturated at {ceiling:g}; values there are too low"
    return (note,) if share else ()


def _marker_notes(flaws: Flaws) -> list[str]:
    markers, notes = flaws.markers, [*_saturation_note(flaws.markers)]
    if markers.were_seen:
        named = [f"{v:.10g}" for v in (*markers.values, *[0] * markers.zero_regions)]
        values = " or ".join(named + [f"up to {markers.stray:.10g}"] * (markers.stray > -math.inf))
        fate = "get an estimate" if flaws.fill else "are left as they are; --fill estimates them"
        notes.append(f"not data: pixels of {values} are fill or mark gaps, and {fate}")
    return notes


def marked(data: Acquisition, cfa: str | None = None) -> Acquisition:
    """`data` with only what is to be kept out of a calibration."""
    flaws = Flaws(_markers_of(data), mosaic=math.isqrt(len(cfa or "")))
    return replace(data, flaws=replace(flaws, notes=_saturation_note(flaws.markers)))


def _with_quality(data: Acquisition, fill: bool) -> tuple[Acquisition, list[str]]:
    if data.flagged is None or not (share := data.flagged.statistics[2]):
        return replace(data, flagged=None), []
    if share > _MOSTLY:
        return replace(data, flagged=None), [
            f"the file's own mask flags {share:.0%} of the pixels, so it is not used; "
            "give the truly bad ones with --bad-pixels"
        ]
    fate = "get an estimate" if fill else "are left as they are; --fill estimates them"
    return data, [f"the file's own mask flags {share:.2%} of the pixels, which {fate}"]


def _spike_hint(data: Acquisition, detectors: Sequence[NoiseModel]) -> list[str]:
    layout, spikes, pixels = data.layout, 0, 0
    for window, _ in sampling.choose(data, layout.photons, layout.plane, _HINT_SURVEY, False)[:4]:
        detector = detectors[layout.channel_numbers(window).item()]
        values = smoothing_view(data.read_with_gaps(window), layout.plane)
        photons, pixels = (values - detector.offset) / detector.gain, pixels + values.size
        for site in sites(data.flaws.mosaic):
            spikes += count_lone_spikes(photons[site], (detector.read_noise / detector.gain) ** 2)
    if spikes < max(_MANY_SPIKES * pixels, _FEWEST_SPIKES):
        return []
    return [
        f"hot pixels: {spikes / pixels:.2%} of pixels are lone spikes, which are kept as if they "
        "were stars; --despike removes them"
    ]


def _unclipped(data: Acquisition, black: float) -> Acquisition:
    """With what `black` stands for, in each channel whose read noise was cut off there."""
    layout = data.layout
    if layout.channel_count > _MOST_COLOURS or layout.alpha:
        return data
    shape = [n if axis in layout.channel_axes else 1 for axis, n in enumerate(layout.shape)]
    channels = (Channel(data, region) for region in layout.regions(layout.channel_axes))
    samples = ([patch - black for patch in channel.sample] for channel in channels)
    below = np.reshape([0 if confirmed(own) else value_of_zeros(own) for own in samples], shape)
    stands_for = Overlay((black + below).astype(np.float32), tuple(range(below.ndim)))
    return replace(data, clipped=stands_for) if below.any() else data


def _period(data: Acquisition, config: Config) -> int:
    """Of the colour mosaic that the image is said to be, or shows itself to be; 0 if none."""
    layout = data.layout
    if config.cfa:
        _check_mosaic(data)
        return math.isqrt(len(config.cfa))
    if len(layout.plane) < 2 or layout.channel_count > 1 or config.along is not None:
        return 0
    return find_period(Channel(data, layout.photons).sample[:3])


def _check_mosaic(data: Acquisition) -> None:
    layout = data.layout
    if layout.colour_axis is not None:
        raise SkellamError("it is in colour already, and no mosaic; leave out --cfa")
    if len(layout.plane) < 2 or min(layout.shape[axis] for axis in layout.plane) < 2:
        raise SkellamError("it is too narrow to be a colour mosaic; leave out --cfa")


def _counted(data: Acquisition, stated: DetectorOptions) -> list[NoiseFit]:
    """The fit of a lone plane of plain counts, which is spared all other tests; or none."""
    if stated.gain is not None or data.layout.channel_count > 1:
        return []
    fit = as_counts(Channel(data, data.layout.photons), *stated.of_channel(0, 1))
    return [fit] if fit else []


def _measured(
    data: Acquisition, config: Config, stated: DetectorOptions
) -> tuple[Acquisition, list[NoiseFit]]:
    """A few planes along an unnamed axis are colours, if their noise differs."""
    layout, axis = data.layout, data.layout.axes.find("Q")
    pooled = layout.spectral_axis in smoothing_choices(layout, config)[-1]
    fits = measure_channels(data, stated, pooled)
    few = layout.stack_axes == (axis,) and layout.shape[axis] <= _MOST_COLOURS
    if (
        few
        and not layout.channel_axes
        and config.along is None
        and fits[0].model.levels is not None
    ):
        data = replace(data, layout=replace(layout, axes=layout.axes.replace("Q", "C", 1)))
        fits = measure_channels(data, stated)
    return data, fits


def _is_raw(models: Sequence[NoiseModel]) -> bool:
    """Only a camera's raw frames show its flaws pixel by pixel."""
    return all(max(model.correlation.neighbours) < _RAW for model in models)


def _under(
    models: Sequence[NoiseModel], data: Acquisition, config: Config, defined: bool
) -> Acquisition:
    """`data` with the flaws that take the noise to tell."""
    counting, markers = all(model.source == "counts" for model in models), data.flaws.markers
    if not (counting or defined) and _is_raw(models) and data.read_variance is None:
        data = sensor.with_noisy_pixels(data, models)
    if data.dark is None:  # Else the stored values are not those that the models describe.
        markers = markers.beyond(models)
        if data.read_variance is None:
            large = math.prod(data.layout.shape) > _SURVEY.pixels
            markers = markers.with_floor(models, large and not find_method(config.method).frozen)
    saturated_from = None
    if markers.saturated and not defined and data.exposure is None:
        # By the line: a curve falls towards the ceiling, where clipping takes the noise away.
        variance = max(float(replace(m, curve=None).variance(markers.ceiling)) for m in models)
        saturated_from = markers.ceiling - _CLIPPED_MEAN * math.sqrt(max(variance, 0))
    flaws = replace(
        data.flaws,
        markers=markers,
        saturated_from=saturated_from,
        despiked=tuple(models) if config.despike else (),
        uneven=not all(model.is_even for model in models),
    )
    return replace(data, flaws=flaws)


def _hints(data: Acquisition, config: Config, models: Sequence[NoiseModel]) -> list[str]:
    if not _is_raw(models):
        ignored = "noise is correlated between neighbours, which this method ignores; use auto"
        return [ignored] if find_method(config.method).frozen else []
    if data.background is not None:  # Its own detail would pass for flaws.
        return []
    spikes = [] if config.despike or data.read_variance else _spike_hint(data, models)
    return spikes + ([] if config.destripe else striping.hint(data, models))


def inspect(
    data: Acquisition, config: Config, known: list[NoiseFit] | None = None
) -> tuple[Acquisition, list[NoiseFit]]:
    """`data` with its flaws, and each channel's noise unless that is `known`."""
    data, stated, notes = sensor.with_maps(data, config.detector)
    data, flagged = _with_quality(data, config.fill)
    period, frozen = data.flaws.mosaic, find_method(config.method).frozen
    data = replace(data, flaws=Flaws(_markers_of(data), fill=config.fill))
    # The paper's methods are defined for a stated detector and for counts, whatever their flaws.
    defined = frozen and stated.gain is not None
    if known is None and (config.cfa or not defined):
        period = _period(data, config)
    data = replace(data, flaws=replace(data.flaws, mosaic=period))
    if config.destripe:
        data = striping.destriped(data)
    counted = [] if known else _counted(data, stated)
    black = data.flaws.markers.black
    if black is not None and not (defined or counted) and stated.read_noise != 0:
        data = _unclipped(data, black)

    fits = known or counted
    data, fits = (data, fits) if fits else _measured(data, config, stated)

    models = [fit.model for fit in fits]
    counting = all(model.source == "counts" for model in models)
    plain, data = data, _under(models, data, config, defined or (frozen and counting))
    if known is None and stated.gain is None and data.read_variance is not plain.read_variance:
        # The line is that of the sound pixels, and the noisy ones have raised it.
        assert data.read_variance is not None
        noisy = replace(data.read_variance, pixels=np.asarray(data.read_variance.pixels) > 0)
        fits = _measured(replace(plain, defects=noisy), config, stated)[1]
        data = _under(models := [fit.model for fit in fits], plain, config, defined)
    notes += [*flagged, *_marker_notes(data.flaws)]
    if data.clipped is not None:
        notes.append(
            f"clipped at {black or 'zero'}: the noise is cut off there, so the dark is corrected "
            "downwards; if that means no photons, give --read-noise 0"
        )
    if not counting and all(fit.holds for fit in fits):
        notes += _hints(data, config, models)
    return replace(data, flaws=replace(data.flaws, notes=tuple(notes))), fits
