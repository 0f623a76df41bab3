"""Cuts the pictures and plots of a report out of images of any size."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skellamctl.data.image import Window
from skellamctl.data.layout import Layout, smoothing_view
from skellamctl.data.view import Histogram, NoiseLine, Plane, View
from skellamctl.execution.describe.binned import Reader, binned
from skellamctl.execution.describe.cube_views import cube_view, has_spectra
from skellamctl.execution.describe.film import film
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.execution.inspect.calibration import with_points
from skellamctl.noise.calibration.fitting import DetectorFit
from skellamctl.noise.residual import normal_scores
from skellamctl.runtime.tiling import extent_of

_SIDE, _THUMBNAIL_SIDE, _CROP, _STRIP_SIDE = 1024, 64, 384, 256
_MOST_PLANES, _MOST_PIXELS, _MOST_LINES = 12, 2**21, 4


def _around_peak(layout: Layout, region: Window, overview: np.ndarray, factor: int) -> Window:
    peak = np.unravel_index(np.nan_to_num(overview, nan=-np.inf).argmax(), overview.shape)
    window = list(region)
    for axis, place in zip(layout.plane, peak, strict=True):
        start = max(min(int(place) * factor - _CROP // 2, layout.shape[axis] - _CROP), 0)
        window[axis] = slice(start, min(start + _CROP, layout.shape[axis]))
    return tuple(window)


def planes(
    layout: Layout, before: Reader, after: Reader, brief: bool, residual: Reader | None = None
) -> list[Plane]:
    """An even choice of planes; if `brief`, one thumbnail."""
    others, sides = layout.others(layout.plane), [layout.shape[axis] for axis in layout.plane]
    factor = math.ceil(max(sides) / (_THUMBNAIL_SIDE if brief else _SIDE))
    regions = list(layout.regions(others))
    count = (
        1
        if brief
        else min(len(regions), _MOST_PLANES, _MOST_PIXELS * factor**2 // math.prod(sides))
    )
    chosen = []
    for number in ((np.arange(count) + 0.5) * len(regions) / count).astype(int):
        region = regions[number]
        label = ", ".join(
            f"{layout.axes[a]} {region[a].start + 1} of {layout.photons[a].stop}" for a in others
        )

        def plane(window: Window, binning: int, label: str = label) -> Plane:
            first, second = (binned(read, layout, window, binning) for read in (before, after))
            shown = Plane(label, first, second)
            if residual is None or binning > 1 or brief:
                return replace(shown, binning=binning)
            return replace(shown, residual=binned(residual, layout, window, 1))

        whole = plane(region, factor)
        if factor > 1 and not brief:
            whole = replace(whole, crop=plane(_around_peak(layout, region, whole.after, factor), 1))
        chosen.append(whole)
    return chosen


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


def noise_lines(data: Acquisition, detector_fits: Sequence[DetectorFit]) -> list[NoiseLine]:
    return [
        NoiseLine(points.mean, points.variance, fit.detector.variance_at(points.mean))
        for fit in with_points(data, detector_fits[:_MOST_LINES])
        if (points := fit.points) is not None
    ]


def denoising_view(data: Acquisition, plan: Plan, result: Acquisition, brief: bool) -> View:
    layout, found, drawn = data.layout, [], []

    def shown(window: Window) -> np.ndarray:
        values, weight = data.read(window)
        rate = (
            values + data.dark_level
            if weight is None
            else np.where(weight > 0, values, np.nan) + data.dark_level
        )
        return (
            rate if data.exposure is None else rate / np.maximum(data.exposure.read(window), 1e-300)
        )

    def residual(window: Window) -> np.ndarray:
        seen, units = observe(data, plan.detectors, layout.plane, window)
        estimate = smoothing_view(result.read_with_gaps(window), layout.plane)
        rate = units.rate(estimate)
        expected = seen.expected(rate)
        spread = np.sqrt(np.maximum(expected, 1e-3))
        scores = (seen.variance - expected) / spread
        # Few photons give a skewed, spiky histogram, so the expected one is drawn too.
        rng, light = (
            np.random.default_rng(0),
            np.maximum(np.nan_to_num(expected - seen.read_variance), 0),
        )
        noise = rng.poisson(light) - light + rng.normal(0, np.sqrt(seen.read_variance), light.shape)
        found.append(scores[~np.isnan(scores)])
        drawn.append((noise / spread)[~np.isnan(scores)])
        shaped = np.empty(extent_of(window), np.float32)
        smoothing_view(shaped, layout.plane)[...] = normal_scores(
            seen.counts, seen.mean(rate), seen.read_variance
        )
        return shaped

    view = View(planes(layout, shown, result.read_with_gaps, brief, residual))
    if has_spectra(layout):  # One channel is too dark to judge by, so sums and bands come first.
        bands, spectra = cube_view(layout, shown, result.read_with_gaps, brief)
        view = View([*bands, *view.planes], spectra=spectra)
    if brief:
        return view
    view = replace(view, film=film(layout, shown, result.read_with_gaps))
    edges = np.linspace(-5, 5, 41)
    densities = [
        np.histogram(scores, edges)[0] / (0.25 * max(len(scores), 1))
        for scores in map(np.concatenate, (found, drawn))
    ]
    histogram = Histogram((edges[1:] + edges[:-1]) / 2, *densities)
    return replace(view, histogram=histogram, noise_lines=noise_lines(data, plan.detector_fits))
