"""An image with its mask, exposure, dark frame and background, read window by window."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skellamctl.execution.input.flaws import Flaws
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Pixels, Window, whole
from skellamctl.model.layout import Layout
from skellamctl.runtime.tiling import ReceptiveField, extent_of, tile_size, windows

PASS_PIXELS = 2**21  # In each window of a plain pass over an image.


def pass_windows(pixels: Pixels, region: Window | None = None) -> list[Window]:
    """Windows that depend on the shape alone."""
    region = region or whole(pixels.shape)
    return windows(
        region, tile_size(extent_of(region), ReceptiveField.uniform(len(region), 0), PASS_PIXELS)
    )


def read_values(pixels: Pixels, window: Window) -> np.ndarray:
    """Real numbers, with NaN where missing."""
    values = np.asarray(pixels[window])
    if values.dtype.kind not in "buif":
        raise SkellamError(f"pixels of type {values.dtype} are not counts; give real numbers")
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise SkellamError("it holds infinite values; set them to NaN, which marks missing pixels")
    return values


@dataclass(frozen=True)
class Overlay:
    """A map that goes with an image: of its shape, or repeated along some axes."""

    pixels: Pixels
    axes: tuple[int, ...]  # The image's axes that it spans.
    channel_axes: tuple[int, ...] = ()  # The image's.

    @classmethod
    def on(cls, layout: Layout, pixels: Pixels | None, name: str) -> "Overlay | None":
        if pixels is None:
            return None
        ndim, shape = len(layout.shape), tuple(pixels.shape)
        for axes in (tuple(sorted(layout.plane)), tuple(range(ndim)[-len(shape) :])):
            if len(axes) == len(shape) and all(
                extent in (1, layout.shape[axis]) for extent, axis in zip(shape, axes, strict=True)
            ):
                return cls(pixels, axes, layout.channel_axes)
        raise SkellamError(
            f"the {name} has shape {shape} and the image {layout.shape}; "
            "give one of the image's shape, or of one plane's"
        )

    @cached_property
    def statistics(self) -> tuple[float, float, float]:
        """The least and the most, with 0 among them, and the mean."""
        least = most = total = count = 0.0
        for window in pass_windows(self.pixels):
            values = read_values(self.pixels, window)
            least = min(least, float(np.fmin.reduce(values, axis=None, initial=0)))
            most = max(most, float(np.fmax.reduce(values, axis=None, initial=0)))
            total += float(np.nansum(values, dtype=float))
            count += np.count_nonzero(values == values)
        return least, most, total / max(count, 1)

    @cached_property
    def channel_means(self) -> "Overlay":
        """One mean for each of the image's channels: a level that is the same in every tile."""
        others = tuple(n for n, axis in enumerate(self.axes) if axis not in self.channel_axes)
        shape = [1 if n in others else extent for n, extent in enumerate(self.pixels.shape)]
        totals, counts = np.zeros(shape), np.zeros(shape)
        for window in pass_windows(self.pixels):
            values = read_values(self.pixels, window)
            place = tuple(slice(None) if n in others else part for n, part in enumerate(window))
            totals[place] += np.nansum(values, others, float, keepdims=True)
            counts[place] += np.sum(values == values, others, keepdims=True)
        return Overlay(totals / np.maximum(counts, 1), self.axes)

    def read(self, window: Window) -> np.ndarray:
        """Values that broadcast over the window."""
        own = (
            window[axis] if extent > 1 else slice(0, 1)
            for axis, extent in zip(self.axes, self.pixels.shape, strict=True)
        )
        values = read_values(self.pixels, tuple(own))
        return np.expand_dims(values, [a for a in range(len(window)) if a not in self.axes])


@dataclass(frozen=True)
class Acquisition:
    pixels: Pixels
    layout: Layout
    mask: Overlay | None = None  # Zero where a pixel is to be left out.
    exposure: Overlay | None = None
    dark: Overlay | None = None
    background: Overlay | None = None  # What the pixels would average without the source.
    bad: Overlay | None = None  # Non-zero where a pixel is to be left out.
    flagged: Overlay | None = None  # True where the file itself flags a pixel as bad.
    # Of the frames along T, in any unit, if the file gives them.
    durations: tuple[float, ...] = field(default=(), kw_only=True)
    # The rest is set by `inspection`. First, how each pixel differs from its channel's detector.
    pattern: Overlay | None = None  # In offset.
    response: Overlay | None = None  # In gain, as a factor on what lies above `level`.
    level: Overlay | None = None
    read_variance: Overlay | None = None  # In squared pixel units.
    defects: Overlay | None = None  # True where the calibration found a pixel bad.
    clipped: Overlay | None = None  # What the lowest value stands for, if noise was cut off there.
    row_offsets: Overlay | None = None
    column_offsets: Overlay | None = None
    flaws: Flaws = field(default_factory=Flaws, kw_only=True)

    @property
    def full_exposure(self) -> float:
        """The largest exposure, to which weights are relative."""
        if self.exposure is None:
            return 1.0
        least, most, _ = self.exposure.statistics
        if least < 0:
            raise SkellamError("the exposure has negative values; set them to 0")
        if not most:
            raise SkellamError("the exposure is zero everywhere; give the right map")
        return most

    @property
    def dark_level(self) -> float:
        return 0.0 if self.dark is None else self.dark.statistics[2]

    @property
    def may_have_weights(self) -> bool:
        overlays = self.mask, self.exposure, self.dark, self.background, self.read_variance
        flawed = self.bad or self.flagged or self.defects or self.flaws.halo
        return any(overlays) or bool(flawed) or self.pixels.dtype.kind == "f"

    def weight_factors(self, window: Window) -> list[np.ndarray]:
        """What the maps say of each pixel's weight."""
        factors = []
        if self.mask is not None:
            factors.append(np.nan_to_num(self.mask.read(window)) != 0)
        if self.exposure is not None:
            factors.append(np.nan_to_num(self.exposure.read(window) / self.full_exposure))
        for known in filter(None, (self.dark, self.background)):
            if (unknown := np.isnan(known.read(window))).any():
                factors.append(~unknown)
        return factors + [bad.read(window) == 0 for bad in (self.bad, self.defects) if bad]

    def not_data(self, stored: np.ndarray, window: Window) -> np.ndarray | None:
        """Where the `stored` values of a window are markers, or are flagged by their file."""
        found = None if self.flagged is None else self.flagged.read(window)
        if self.flaws.markers.leave_gaps:
            marked = self.flaws.markers.found_in(stored, self.layout.plane)
            return marked if found is None else marked | found
        return found

    def _corrected(self, values: np.ndarray, window: Window) -> np.ndarray:
        if self.clipped is not None:
            values = np.where(values == self.flaws.markers.black, self.clipped.read(window), values)
        for known in filter(None, (self.dark, self.pattern)):
            values = np.subtract(values, known.read(window), dtype=float)
        if self.response is not None and self.level is not None:
            level = self.level.read(window)
            values = (values - level) / self.response.read(window) + level
        for stripes in filter(None, (self.row_offsets, self.column_offsets)):
            values = np.subtract(values, stripes.read(window), dtype=float)
        return values

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """Values less the dark frame, and their weights: None if all are 1, 0 where missing."""
        stored = read_values(self.pixels, window)
        values, factors = self._corrected(stored, window), self.weight_factors(window)
        if stored.dtype.kind == "f" and (missing := np.isnan(stored)).any():
            factors.append(~missing)
        if (marked := self.not_data(stored, window)) is not None and marked.any():
            factors.append(~marked)
        if not factors and not self.flaws.despiked:
            return values, None
        weight = np.ones(values.shape, np.float32)
        for factor in factors:
            weight *= factor
        if self.flaws.despiked:
            weight *= ~self.flaws.spikes_in(
                np.where(weight > 0, values, np.nan), self.layout, window
            )
        return values, weight

    def read_with_gaps(self, window: Window) -> np.ndarray:
        """Values as floats, with NaN where missing."""
        values, weight = self.read(window)
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        return values if weight is None else np.where(weight > 0, values, np.nan)
