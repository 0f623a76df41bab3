"""Cuts the pictures and plots of a report out of images of any size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skellamctl.execution.apply.cropping import part_of
from skellamctl.execution.describe import proven
from skellamctl.execution.describe.binned import Reader, binned
from skellamctl.execution.describe.cube_views import cube_view, has_spectra, middle_cube
from skellamctl.execution.describe.film import film
from skellamctl.execution.describe.residuals import Residuals, at_scales
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.model.crop import shifted
from skellamctl.model.image import Pixels, Window
from skellamctl.model.layout import Layout, smoothing_view
from skellamctl.model.view import NoiseLine, Plane, Spectra, View
from skellamctl.noise.measuring.fitting import NoiseFit
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import extent_of

_SIDE, _THUMBNAIL_SIDE, _CROP, _STRIP_SIDE = 1024, 64, 384, 256
_MOST_PLANES, _MOST_PIXELS, _MOST_LINES = 12, 2**21, 4
_SURVEY_PIXELS = 2**25  # Read to find the liveliest plane, or tested for one plane's outlines.
Annotate = Callable[[Plane, Window], Plane]


def _around_peak(layout: Layout, region: Window, overview: np.ndarray, factor: int) -> Window:
    peak = np.unravel_index(np.nan_to_num(overview, nan=-np.inf).argmax(), overview.shape)
    window = list(region)
    for axis, place in zip(layout.plane, peak, strict=True):
        start = max(min(int(place) * factor - _CROP // 2, layout.shape[axis] - _CROP), 0)
        window[axis] = slice(start, min(start + _CROP, layout.shape[axis]))
    return tuple(window)


def _liveliest(layout: Layout, regions: list[Window], read: Reader, pixels: int) -> int:
    """The plane that varies most, of an even choice with so many pixels in all."""
    step = math.ceil(len(regions) * math.prod(extent_of(regions[0])) / pixels)
    if len(numbers := range(step // 2, len(regions), step)) < 2:
        return len(regions) // 2
    known = (values[~np.isnan(values)] for values in (read(regions[n]) for n in numbers))
    return numbers[int(np.argmax([values.std() if values.size else 0 for values in known]))]


def _as_it_is(plane: Plane, window: Window) -> Plane:
    return plane


def planes(
    layout: Layout, before: Reader, after: Reader, brief: bool, annotate: Annotate = _as_it_is
) -> View:
    """An even choice of planes, which opens on the liveliest; if `brief`, its thumbnail."""
    others, sides = layout.others(layout.plane), [layout.shape[axis] for axis in layout.plane]
    factor = math.ceil(max(sides) / (_THUMBNAIL_SIDE if brief else _SIDE))
    regions = list(layout.regions(others))
    count = min(
        len(regions), 1 if brief else _MOST_PLANES, _MOST_PIXELS * factor**2 // math.prod(sides)
    )
    numbers = ((np.arange(count) + 0.5) * len(regions) / count).astype(int)
    best = _liveliest(layout, regions, after, _MOST_PIXELS if brief else _SURVEY_PIXELS)
    numbers[opening := int(abs(numbers - best).argmin())] = best
    chosen = []
    for region in (regions[number] for number in numbers):
        label = ", ".join(
            f"{layout.axes[a]} {region[a].start + 1} of {layout.photons[a].stop}" for a in others
        )

        def plane(window: Window, binning: int, label: str = label) -> Plane:
            first, second = (binned(read, layout, window, binning) for read in (before, after))
            return annotate(Plane(label, first, second, binning), window)

        whole = plane(region, factor)
        if factor > 1 and not brief:
            whole = replace(whole, crop=plane(_around_peak(layout, region, whole.after, factor), 1))
        chosen.append(whole)
    return View(chosen, opening=opening)


def middle(layout: Layout, read: Reader) -> np.ndarray:
    """Of the middle plane, to show beside others."""
    others, side = layout.others(layout.plane), _STRIP_SIDE ** (3 - len(layout.plane))
    window = tuple(
        slice(n // 2, n // 2 + 1)
        if axis in others
        else slice(max(n - side, 0) // 2, min((n + side) // 2, n))
        for axis, n in enumerate(extent_of(layout.photons))
    )
    return binned(read, layout, window, 1)


def noise_lines(noise_fits: Sequence[NoiseFit]) -> list[NoiseLine]:
    return [
        NoiseLine(points.mean, points.variance, np.asarray(fit.model.variance(points.mean)))
        for fit in noise_fits[:_MOST_LINES]
        if (points := fit.points) is not None
    ]


def _as_rate(data: Acquisition, window: Window) -> np.ndarray:
    """The input, in the result's units."""
    rate = data.read_with_gaps(window) + data.dark_level
    return rate if data.exposure is None else rate / np.maximum(data.exposure.read(window), 1e-300)


def _band(
    data: Acquisition, plan: Plan, result: Reader, window: Window
) -> tuple[Observation, np.ndarray]:
    """A sum of channels, which is a plane of counts too; and the result's light in it."""
    total: Any = 0.0
    layout = data.layout
    channels = list(layout.regions(layout.others(layout.plane), window))
    for channel in channels:
        seen, units = observe(data, plan.models, layout.plane, channel)
        dark = np.zeros_like(seen.counts)
        light = seen.mean(np.nan_to_num(units.rate(smoothing_view(result(channel), layout.plane))))
        weight = dark + 1 if seen.weight is None else seen.weight
        total = total + np.stack([seen.counts, weight, seen.mean(dark), seen.expected(dark), light])
    counts, weight, background, known, light = total.astype(np.float32)
    summed = Observation(counts, weight / len(channels), known - background, background)
    return replace(summed, correlation=seen.correlation), np.where(weight > 0, light, np.nan)


def _cube_view(
    data: Acquisition, plan: Plan, result: Reader, threshold: float | None
) -> tuple[list[Plane], Spectra | None]:
    layout = data.layout
    bands, spectra = cube_view(layout, partial(_as_rate, data), result, threshold is None)
    if threshold is None or bands[0].binning > 1:
        return bands, spectra
    axis, cube = layout.axes.index("E"), middle_cube(layout)
    for number, band in enumerate(bands):
        window: Any = (*cube[:axis], band.channels, *cube[axis + 1 :])
        seen, light = _band(data, plan, result, window)
        outlines = proven.outlines(proven.signs_of(seen, threshold))
        bands[number] = replace(band, outlines=outlines, residuals=at_scales(seen, light))
    return bands, spectra


def denoising_view(run: Estimation, pixels: Pixels, threshold: float | None) -> View:
    """Of the stored result, `pixels`. Without the significance's `threshold`, only a thumbnail."""
    data, plan, brief = part_of(run.data, run.region), run.plan, threshold is None
    layout, residuals = data.layout, Residuals(data, plan)
    shown, result = partial(_as_rate, data), Acquisition(pixels, data.layout).read_with_gaps

    def annotate(plane: Plane, window: Window) -> Plane:
        if threshold is not None and math.prod(extent_of(window)) <= _SURVEY_PIXELS:
            signs = proven.sign_reader(run.data, plan, run.memory, threshold)
            uncut = window if run.region is None else shifted(window, run.region)
            found = binned(signs, layout, uncut, plane.binning)
            plane = replace(plane, outlines=proven.outlines(found))
        if brief or plane.binning > 1:
            return plane
        return replace(plane, residuals=residuals.of(window, plane.after))

    view = planes(layout, shown, result, brief, annotate)
    if has_spectra(layout):  # One channel is too dark to judge by, so sums and bands come first.
        bands, spectra = _cube_view(data, plan, result, threshold)
        view = View([*bands, *view.planes], spectra=spectra)
    if brief:
        return view
    return replace(
        view,
        film=film(layout, shown, result),
        histogram=residuals.histogram(),
        noise_lines=noise_lines(plan.noise_fits),
    )
