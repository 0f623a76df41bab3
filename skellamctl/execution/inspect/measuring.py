"""Measures each channel's noise, from a sample of its planes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skellamctl.core.haar import local_mean
from skellamctl.execution.input import sampling
from skellamctl.execution.input.acquisition import Acquisition, read_values
from skellamctl.model.detector import DetectorOptions
from skellamctl.model.image import Window
from skellamctl.model.layout import smoothing_view
from skellamctl.noise.measuring import counting, fitting, readings
from skellamctl.noise.measuring.fitting import FIELD_KNOTS, Knowns, NoiseFit
from skellamctl.noise.measuring.readings import Evidence, Patch
from skellamctl.noise.model import NoiseModel
from skellamctl.noise.mosaic import sites
from skellamctl.runtime.tiling import extent_of

_SAMPLE = sampling.Budget(2**16, 104)  # Gives the variance to 2%, where the scene lets it be seen.
_DARK_SAMPLE = sampling.Budget(2**19, 256)
_SIGNAL_SAMPLE = sampling.Budget(2**16, 64)
_PLANE_PIXELS, _PLANE_SIDES, _MOST_PLANES = 2**18, (32, 96), 4096  # For each plane's own level.
_PAIRS, _EVERY_LAG = 4, 6  # Beyond that, lags are tried in doublings.
_AS_NOISY = math.log(0.8)  # Planes whose difference has less of their noise share it.
_MOST_CHANNELS = 16  # Along E. More are one spectrometer's, and have one model.
_BACKGROUND_LEVELS = 3  # Its mean over about a cell stays.
_DARKEST = 0.001
_PILED = 0.01  # Of the pixels: the lowest value is then no mere end of a tail, and may be black.


def _values(data: Acquisition, window: Window, along: tuple[int, ...]) -> np.ndarray:
    """With NaN where missing or saturated."""
    values = data.read_with_gaps(window)
    if data.flaws.markers.saturated:
        saturated = read_values(data.pixels, window) == data.flaws.markers.ceiling
        values = np.where(saturated, np.nan, values)
    return smoothing_view(values, along)


def parts(data: Acquisition, window: Window, along: tuple[int, ...]) -> list[np.ndarray]:
    """A window's values, or those of each site of a mosaic."""
    view = _values(data, window, along)
    return [
        view[(slice(None),) * (view.ndim - len(site)) + site] for site in sites(data.flaws.mosaic)
    ]


def darkest(planes: Sequence[np.ndarray]) -> tuple[float, float]:
    """The mean of 2x2 pixels, or of 4, that all but one in a thousand exceed; and the least."""
    means = []
    for values in planes:
        for axis in (0, -1):
            if len(moved := np.moveaxis(values, axis, 0)) > 1:
                values = np.moveaxis(moved[:-1:2] / 2 + moved[1::2] / 2, 0, axis)
        means.append(values[values == values])
    known = np.concatenate(means)
    known = known if len(known) else np.nan_to_num(np.concatenate(planes, axis=None))
    return float(np.partition(known, rank := int(_DARKEST * len(known)))[rank]), float(known.min())


@dataclass(frozen=True)
class Channel:
    """The planes of an image that one noise model describes."""

    data: Acquisition
    region: Window

    @cached_property
    def planes(self) -> tuple[int, ...]:
        """How many it has along each axis."""
        plane = self.data.layout.plane
        return tuple(1 if a in plane else n for a, n in enumerate(extent_of(self.region)))

    def _windows(self, budget: sampling.Budget) -> list[Window]:
        plane = self.data.layout.plane
        budget = replace(budget, side=budget.side * (self.data.flaws.mosaic or 1))
        return [w for w, _ in sampling.choose(self.data, self.region, plane, budget, bright=False)]

    @cached_property
    def windows(self) -> list[Window]:
        return self._windows(_SAMPLE if len(self.data.layout.plane) > 1 else _SIGNAL_SAMPLE)

    @cached_property
    def sample(self) -> list[np.ndarray]:
        plane = self.data.layout.plane
        return [part for window in self.windows for part in parts(self.data, window, plane)]

    @cached_property
    def _some_values(self) -> np.ndarray:
        values = np.concatenate(self.sample, axis=None)
        values = values[:: 1 + len(values) // 2**14]
        return values[values == values]

    @cached_property
    def step(self) -> float:
        return readings.lattice_step(self._some_values)

    def patches(self, window: Window) -> list[Patch]:
        data, layout = self.data, self.data.layout
        values = _values(data, window, layout.plane)
        if data.background is not None:  # Its fine detail is known, and would pass for noise.
            known = np.nan_to_num(smoothing_view(data.background.read(window), layout.plane))
            known = np.broadcast_to(known, values.shape).astype(np.float32)
            values = values - known + local_mean(known, _BACKGROUND_LEVELS)
        starts = [w.start - r.start for w, r in zip(window, self.region, strict=True)]
        number = int(np.ravel_multi_index(starts, self.planes, "clip"))
        ends = [
            end / layout.shape[a] for a in layout.plane for end in (window[a].start, window[a].stop)
        ]
        top, bottom, left, right = (*ends, 0.5, 0.5)[:4]
        box = top, bottom, left, right
        return [Patch(values[site], number, box) for site in sites(data.flaws.mosaic)]

    def read(self, windows: Sequence[Window]) -> Evidence | None:
        return readings.read([p for window in windows for p in self.patches(window)], self.step)

    def read_pairs(self, axis: int, lag: int) -> tuple[Evidence | None, float]:
        """Of differences between planes `lag` apart; and the share of those that are not zero."""
        pairs, start, stop = [], self.region[axis].start, self.region[axis].stop
        for number, window in enumerate((self.windows * _PAIRS)[:_PAIRS]):
            first = start + (window[axis].start - start + number) % (stop - start - lag)
            both = (
                (*window[:axis], slice(n, n + 1), *window[axis + 1 :]) for n in (first, first + lag)
            )
            for one, other in zip(*map(self.patches, both), strict=True):
                change = (one.values - other.values) / math.sqrt(2)
                pairs.append(one._replace(values=(one.values + other.values) / 2, change=change))
        pairs = [pair for pair in pairs if np.nan_to_num(pair.values - pair.values.flat[0]).any()]
        differing = [pair for pair in pairs if np.nan_to_num(np.asarray(pair.change)).any()]
        return readings.read(differing, self.step), len(differing) / len(pairs) if pairs else 1

    def each_plane(self, lively: Window) -> list[Window]:
        """The middle of `lively` in every plane, or in as many as are worth reading."""
        layout, count = self.data.layout, math.prod(self.planes)
        side = int(np.clip(math.isqrt(_PLANE_PIXELS // count), *_PLANE_SIDES))
        side = side * (self.data.flaws.mosaic or 1) if len(layout.plane) > 1 else side**2
        inside = list(self.region)
        for axis in layout.plane:
            start = max((lively[axis].start + lively[axis].stop - side) // 2, lively[axis].start)
            inside[axis] = slice(start, min(start + side, lively[axis].stop))
        return [*layout.regions(layout.others(layout.plane), tuple(inside))] * (
            count <= _MOST_PLANES
        )

    def _levels_of_rates(self) -> np.ndarray | None:
        """A rate's variance is in inverse proportion to its frame's duration."""
        axis, durations = self.data.layout.axes.find("T"), np.array(self.data.durations)
        if axis < 0 or len(durations) != self.planes[axis] or not np.ptp(durations) > 0:
            return None
        levels = np.log(np.median(durations) / durations) if durations.min() > 0 else 0 * durations
        along_time = levels.reshape(-1, *(1,) * (len(self.planes) - axis - 1))
        return np.broadcast_to(along_time, self.planes).ravel()

    def knowns(self, gain: float | None, offset: float | None, read_noise: float | None) -> Knowns:
        plane, values = self.data.layout.plane, self._some_values
        whole = len(self.windows) == 1
        wider = (p for w in self._windows(_DARK_SAMPLE) for p in parts(self.data, w, plane))
        planes = self.sample if whole else [*self.sample, *wider]
        assumed = NoiseModel(gain or 1.0, offset or 0.0, read_noise or 0.0)
        # Whole photons: of one unit or of one step, above zero or above the lowest value.
        exact = [assumed, replace(assumed, gain=self.step or 1.0, source="fit")]
        if offset is None and len(values):
            black = float(np.quantile(values, _DARKEST, method="lower"))
            exact += [replace(exact[1], offset=black)] * bool(np.mean(values == black) > _PILED)

        def could_give_the_values(model: NoiseModel) -> bool:
            if self.step > 1.5 * model.gain:
                return False
            photons = np.asarray(model.to_photons(values))
            return np.mean((abs(photons - np.rint(photons)) > 0.02) | (photons < -0.5)) < _DARKEST

        exact = [*filter(could_give_the_values, exact)] if len(values) else []
        return Knowns(
            *darkest(planes),
            exact,
            assumed if gain else None,
            offset,
            read_noise,
            math.prod(self.planes),
            self._levels_of_rates(),
        )


def _of_pairs(single: NoiseFit, planes: tuple[int, ...], axis: int, lag: int) -> NoiseFit:
    """With each plane's level as the mean of its own and that `lag` further on."""
    if (levels := single.model.levels) is None:
        return single
    further = np.roll(levels.reshape(planes), -lag, axis).ravel()
    both = np.logaddexp(levels, further) - math.log(2)
    return replace(single, model=replace(single.model, levels=both))


def _lag(channel: Channel, axis: int, single: NoiseFit) -> tuple[int, Evidence | None]:
    """How far along `axis` the noise is shared; and better evidence of it, if that shows any.

    The variance of the difference between planes rises with their distance until their noise is
    independent. If it levels off below one plane's variance, the rest of that is the scene's grain.
    """
    earlier, lag, before, count = 0, 1, None, channel.planes[axis]
    while lag < count:
        pairs, differing = channel.read_pairs(axis, lag)
        if pairs is None and differing:
            return 0, None
        ratio, error = -math.inf, 0.0
        if pairs is not None:
            ratio, error = fitting.ratio(pairs, _of_pairs(single, channel.planes, axis, lag))
            ratio += math.log(differing)
        if before is not None and pairs is not None and ratio + _AS_NOISY < before[0]:
            return earlier - 1, before[1]
        if (ratio + 2 * error > _AS_NOISY) if lag == 1 else (ratio > _AS_NOISY / 2):
            return lag - 1, None
        earlier, before = lag, (ratio, pairs)
        lag = lag + 1 if lag < _EVERY_LAG else 2 * lag
    return (0, before[1]) if before and count < 3 else (count - 1, None)


def as_counts(
    channel: Channel, gain: float | None, offset: float | None, read_noise: float | None
) -> NoiseFit | None:
    """If it is one plane, and passes the quick test."""
    is_bare = gain in (None, 1) and not (offset or read_noise) and math.prod(channel.planes) == 1
    points = counting.confirmed(channel.sample) if is_bare else None
    return NoiseFit(NoiseModel(), points) if points else None


def measure(
    channel: Channel, gain: float | None, offset: float | None, read_noise: float | None
) -> NoiseFit:
    if counts := as_counts(channel, gain, offset, read_noise):
        return counts
    knowns, evidence = channel.knowns(gain, offset, read_noise), channel.read(channel.windows)
    layout = channel.data.layout
    if evidence is None:
        if model := knowns.stated or next(iter(knowns.exact), None):
            return NoiseFit(model)
        warning = "too little noise to find the gain, so it is taken as 1; give --gain"
        return NoiseFit(NoiseModel(1.0, offset or 0.0, read_noise or 0.0), None, (warning,), False)
    found = fitting.fit(evidence, knowns)
    unread = knowns.planes > len(np.unique(evidence.white.plane))
    if unread and not knowns.stated and found.model.source == "fit":
        cells = evidence.readings(evidence.odds > 0)
        lively = channel.windows[
            np.bincount(cells.patch, cells.weights()).argmax()
            // len(sites(channel.data.flaws.mosaic))
        ]
        if more := channel.read(channel.each_plane(lively)):
            found = fitting.fit(evidence.with_more(more), knowns)
    lags = [0] * len(layout.shape)
    for axis in (axis for axis, count in enumerate(channel.planes) if count > 1):
        lags[axis], pairs = _lag(channel, axis, found)
        if pairs is not None and found.model.levels is None:  # A few pairs show few levels.
            found = fitting.fit(replace(pairs, tail=evidence.tail), knowns)
    model = found.model
    grid = [FIELD_KNOTS if axis in layout.plane else 1 for axis in range(len(layout.shape))]
    field = model.field
    if field is not None:
        field = (
            field.mean(1) if len(layout.plane) < 2 else field.transpose(np.argsort(layout.plane))
        )
    model = replace(
        model,
        shape=layout.shape,
        levels=None if model.levels is None else model.levels.reshape(channel.planes),
        field=None if field is None else field.reshape(grid),
        lags=tuple(lags),
    )
    return replace(found, model=model)


def measure_channels(
    data: Acquisition, stated: DetectorOptions, pooled: bool = False
) -> list[NoiseFit]:
    """One fit for each channel. Those along E share theirs if they are `pooled`, or many."""
    layout, axis = data.layout, data.layout.spectral_axis
    regions, fits, done = [*layout.regions(layout.channel_axes)], [], dict[object, NoiseFit]()
    shared = axis is not None and (pooled or layout.shape[axis] > _MOST_CHANNELS)
    shared = shared and not any(isinstance(value, tuple) for value in vars(stated).values())
    for number, own in enumerate(regions):
        region = tuple(layout.photons[a] if shared and a == axis else p for a, p in enumerate(own))
        if (key := tuple(part.start for part in region)) not in done:
            fit = measure(Channel(data, region), *stated.of_channel(number, len(regions)))
            if stated.gain is not None:
                fit = replace(fit, model=replace(fit.model, source=stated.source))
            done[key] = fit
        fits.append(done[key])
    return fits
