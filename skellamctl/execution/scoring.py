"""Measures an estimate against a clean reference, tile by tile."""

import math
from dataclasses import dataclass, field

import numpy as np

from skellamctl.core.metrics import SSIM_HALO, decibels, ssim_map
from skellamctl.execution.input.acquisition import Acquisition, Overlay, pass_windows
from skellamctl.model.detector import DetectorOptions
from skellamctl.model.errors import SkellamError, check_number
from skellamctl.model.image import Pixels, Window
from skellamctl.model.layout import Layout, smoothing_view
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import ReceptiveField, extent_of, tile_size, windows, within

_TILE_PIXELS = 2**19


@dataclass(frozen=True)
class Scores:
    """In the reference's units."""

    snr_db: float
    psnr_db: float
    ssim: float
    mse: float
    data_range: float


@dataclass(frozen=True)
class Scaled:
    """Pixels that equal ``gain * scale * grey + offset``."""

    data: Acquisition
    scale: float = 1.0
    detector: DetectorOptions = field(default_factory=DetectorOptions)

    def grey(self, window: Window) -> np.ndarray:
        layout, values = self.data.layout, self.data.read_with_gaps(window).astype(float)
        if self.detector == DetectorOptions():
            return values / self.scale
        rows = [
            self.detector.of_channel(n, layout.channel_count) for n in range(layout.channel_count)
        ]
        table = np.array([(gain or 1, offset or 0) for gain, offset, _ in rows], float)
        gain, offset = table.T[:, layout.channel_numbers(window)]
        return (values - offset) / (gain * self.scale)


def range_of(reference: Scaled, given: float | None) -> float:
    """For PSNR and SSIM."""
    if given is not None:
        return check_number("data_range", given, above=0)
    data = reference.data
    if data.pixels.dtype == np.uint8 and reference.scale == 1:
        return 255.0
    low, high = math.inf, -math.inf
    for window in pass_windows(data.pixels, data.layout.photons):
        values = reference.grey(window)
        low = float(np.fmin.reduce(values, axis=None, initial=low))
        high = float(np.fmax.reduce(values, axis=None, initial=high))
    return (high - low or abs(high) or 1.0) if high >= low else 1.0


def _tile_sums(
    reference: Scaled, estimate: Scaled, inner: Window, outer: Window, data_range: float
) -> np.ndarray:
    """Pixels, signal, error, and the count and sum of SSIM values."""
    layout, sums = reference.data.layout, np.zeros(5)
    truths, guesses, crop = reference.grey(outer), estimate.grey(outer), within(inner, outer)
    # As in Wang's code, windows that cross the border are left out, if any others exist.
    rims = [SSIM_HALO * (layout.shape[axis] > 2 * SSIM_HALO) for axis in layout.plane]
    interior = tuple(
        slice(
            max(crop[a].start, rim - outer[a].start),
            min(crop[a].stop, layout.shape[a] - rim - outer[a].start),
        )
        for a, rim in zip(layout.plane, rims, strict=True)
    )
    for unit in layout.regions(layout.others(layout.plane), outer):
        truth, guess = (
            smoothing_view(a[within(unit, outer)], layout.plane) for a in (truths, guesses)
        )
        own = tuple(crop[axis] for axis in layout.plane)
        error = (guess - truth)[own]
        present = ~np.isnan(error)
        local = ssim_map(truth, guess, data_range)[interior]
        sums += (
            present.sum(),
            np.square(truth[own][present]).sum(),
            np.square(error[present]).sum(),
            np.count_nonzero(~np.isnan(local)),
            np.nansum(local),
        )
    return sums


def check_shapes(reference: Layout, estimate: Layout) -> None:
    shape, other = extent_of(reference.photons), extent_of(estimate.photons)
    if shape != other:
        raise SkellamError(
            f"its shape {other} is not the reference's {shape}; give a matching pair"
        )


def score_images(reference: Scaled, estimate: Scaled, data_range: float | None) -> Scores:
    layout, shape = reference.data.layout, extent_of(reference.data.layout.photons)
    check_shapes(layout, estimate.data.layout)
    peak = range_of(reference, data_range)
    halo = tuple(2 * SSIM_HALO * (axis in layout.plane) for axis in range(len(shape)))
    receptive_field = ReceptiveField(halo, (1,) * len(shape))
    parts = parallel_map(
        lambda inner: _tile_sums(
            reference, estimate, inner, receptive_field.around(inner, shape), peak
        ),
        windows(layout.photons, tile_size(shape, receptive_field, _TILE_PIXELS)),
    )
    pixels, signal, error, rated, similarity = np.sum(parts, axis=0).tolist()
    if not pixels:
        raise SkellamError("no pixel is present in both images; check the mask")
    ssim = similarity / rated if rated else math.nan
    return Scores(
        decibels(signal, error), decibels(peak**2, error / pixels), ssim, error / pixels, peak
    )


def with_mask(pixels: Pixels, layout: Layout, mask: Pixels | None) -> Acquisition:
    return Acquisition(pixels, layout, Overlay.on(layout, mask, "mask"))
