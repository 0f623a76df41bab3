"""The first step of a fit: find what is not data, calibrate, and find the detector's flaws."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skellamctl.data.detector import Detector, DetectorOptions
from skellamctl.data.errors import SkellamError
from skellamctl.data.image import Window, load
from skellamctl.data.layout import smoothing_view
from skellamctl.execution.config import Config
from skellamctl.execution.fit.axes import smoothing_choices
from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition, read_values
from skellamctl.execution.input.flaws import Flaws
from skellamctl.execution.inspect import calibration, sensor, striping
from skellamctl.methods.registry import find_method
from skellamctl.noise.calibration.fitting import DetectorFit
from skellamctl.noise.flaws.markers import Markers, find_markers
from skellamctl.noise.flaws.spikes import count_lone_spikes
from skellamctl.noise.mosaic import sites

_SURVEY = sampling.Budget(2**20, 256)
_MOST_WINDOWS = 32  # However small the planes are.
_CORNER = 64
_HINT_SURVEY = sampling.Budget(2**16, 128)
_MANY_SPIKES, _FEWEST_SPIKES = 1e-4, 5  # As a share of the pixels, and in number.
_RAW = 0.1  # Correlation between neighbours.
_MOSTLY = 0.5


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


def _possible(markers: Markers, detectors: Sequence[Detector]) -> Markers:
    """Without the values that one of these detectors gives in the dark."""

    def is_dark(value: float, detector: Detector) -> bool:
        if detector.source == "counts":
            return value == 0
        if detector.source == "fit":  # Its offset and read noise may stand for each other.
            return value == detector.offset and detector.read_noise < detector.gain
        return abs(value - detector.offset) <= 4 * detector.read_noise

    values = tuple(v for v in markers.values if not any(is_dark(v, d) for d in detectors))
    low = any(value <= 0 for value in values)
    return replace(markers, values=values, rim=markers.rim if low else -math.inf)


def _saturation_note(markers: Markers) -> tuple[str, ...]:
    share, ceiling = markers.saturated, markers.ceiling
    note = f"{share:.2%} of pixels are saturated at {ceiling:g}; values there are too low"
    return (note,) if share else ()


def _marker_notes(flaws: Flaws) -> list[str]:
    markers, notes = flaws.markers, [*_saturation_note(flaws.markers)]
    if markers.leave_gaps:
        values = " or ".join(f"{v:.10g}" for v in (*markers.values, *[0] * markers.zero_regions))
        fate = "get an estimate" if flaws.fill else "are left as they are; --fill estimates them"
        notes.append(f"not data: pixels of {values} are fill or mark gaps, and {fate}")
    return notes


def marked(data: Acquisition, cfa: str | None = None) -> Acquisition:
    """`data` with only what is to be kept out of a calibration."""
    flaws = Flaws(_markers_of(data), mosaic=bool(cfa))
    return replace(data, flaws=replace(flaws, notes=_saturation_note(flaws.markers)))


def _with_quality(data: Acquisition, fill: bool) -> tuple[Acquisition, list[str]]:
    if data.flagged is None or not (share := data.flagged.statistics[2]):
        return replace(data, flagged=None), []
    if share > _MOSTLY:
        return replace(data, flagged=None), [
            f"quality extension: it flags {share:.0%} of the pixels, so it is not used; "
            "give the truly bad ones with --bad-pixels"
        ]
    fate = "get an estimate" if fill else "are left as they are; --fill estimates them"
    return data, [f"quality extension: it flags {share:.2%} of the pixels, which {fate}"]


def _spike_hint(data: Acquisition, detectors: Sequence[Detector]) -> list[str]:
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


def _with_noisy_pixels(
    data: Acquisition, fits: list[DetectorFit], stated: DetectorOptions | None
) -> tuple[Acquisition, list[DetectorFit]]:
    """They lift the noise that is measured, which hides some. So, if `stated`, measure again."""
    if any(max(fit.detector.correlation) >= _RAW for fit in fits):
        return data, fits
    data = sensor.with_noisy_pixels(data, [fit.detector for fit in fits])
    if data.read_variance is None or stated is None:
        return data, fits
    quiet = replace(
        data, defects=replace(data.read_variance, pixels=load(data.read_variance.pixels) > 0)
    )
    fits = calibration.calibrate_channels(quiet, stated)
    return sensor.with_noisy_pixels(data, [fit.detector for fit in fits]), fits


def _check_mosaic(data: Acquisition) -> None:
    layout = data.layout
    if layout.colour_axis is not None:
        raise SkellamError("it is in colour already, and no mosaic; leave out --cfa")
    if len(layout.plane) < 2 or min(layout.shape[axis] for axis in layout.plane) < 2:
        raise SkellamError("it is too narrow to be a colour mosaic; leave out --cfa")


def inspect(
    data: Acquisition, options: Config, known: list[DetectorFit] | None = None
) -> tuple[Acquisition, list[DetectorFit]]:
    """`data` with its flaws, and each channel's detector unless that is `known`."""
    if options.cfa:
        _check_mosaic(data)
    data, stated, notes = sensor.with_maps(data, options.detector)
    data, flagged = _with_quality(data, options.fill)
    flaws = Flaws(_markers_of(data), fill=options.fill, mosaic=bool(options.cfa))
    data = replace(data, flaws=flaws)
    if options.destripe:
        data = striping.destriped(data)
    if known is None and stated.gain is None and options.along is None:
        data = calibration.with_planes_as_channels(data, stated)
    pooled = data.layout.spectral_axis in smoothing_choices(data.layout, options)[-1]
    fits = known or calibration.calibrate_channels(data, stated, pooled)
    detectors = [fit.detector for fit in fits]
    counting = all(detector.source == "counts" for detector in detectors)
    if options.despike:
        if known is None and not counting:  # Many spikes lift the noise that is measured.
            trial = replace(data, flaws=replace(flaws, despiked=tuple(detectors)))
            fits = calibration.calibrate_channels(trial, stated, pooled)
            detectors = [fit.detector for fit in fits]
        flaws = replace(flaws, despiked=tuple(detectors))
    # The paper's methods are defined for counts and for a stated detector, saturated or not.
    defined = find_method(options.method).frozen and (counting or stated.gain is not None)
    flaws = replace(
        flaws,
        markers=_possible(flaws.markers, detectors) if data.dark is None else flaws.markers,
        keeps_saturated=bool(flaws.markers.saturated) and not defined and data.exposure is None,
    )
    data = replace(data, flaws=flaws)
    if flaws.markers.ends_at_zero and not counting and not defined and stated.read_noise != 0:
        data = calibration.with_zeros_unclipped(data, fits)
    if data.clipped is not None:
        fits = known or calibration.calibrate_channels(data, stated, pooled)
        detectors = [fit.detector for fit in fits]
        notes.append(
            "clipped at zero: the noise is cut off there, so the dark is corrected downwards; "
            "if zero means no photons, give --read-noise 0"
        )
    if not counting and not defined and data.read_variance is None:
        data, fits = _with_noisy_pixels(data, fits, None if known else stated)
        detectors = [fit.detector for fit in fits]
    notes += [*flagged, *_marker_notes(flaws)]
    # These are a camera's flaws, and only its raw frames show them pixel by pixel.
    raw = all(max(detector.correlation) < _RAW for detector in detectors)
    raw = raw and data.background is None  # Its own detail would pass for them.
    if raw and not counting and all(fit.holds for fit in fits):
        if not options.despike and data.read_variance is None:
            notes += _spike_hint(data, detectors)
        if not options.destripe:
            notes += striping.hint(data, detectors)
    return replace(data, flaws=replace(flaws, notes=tuple(notes))), fits
