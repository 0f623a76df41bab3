"""An image with its mask, exposure, dark frame and background, read window by window."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Pixels, Window, whole
from skellamctl.model.layout import Layout
from skellamctl.runtime.tiling import Footprint, extent_of, tile_size, windows

PASS_PIXELS = 2**21  # In each window of a plain pass over an image.


def pass_windows(pixels: Pixels, region: Window | None = None) -> list[Window]:
    """Windows that depend on the shape alone."""
    region = region or whole(pixels.shape)
    return windows(
        region, tile_size(extent_of(region), Footprint.uniform(len(region), 0), PASS_PIXELS)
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
        overlays = self.mask, self.exposure, self.dark, self.background
        return any(overlays) or self.pixels.dtype.kind == "f"

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """Values less the dark frame, and their weights: None if all are 1, 0 where missing."""
        values = read_values(self.pixels, window)
        if self.dark is not None:
            values = np.subtract(values, self.dark.read(window), dtype=float)
        factors = []
        if values.dtype.kind == "f" and (missing := np.isnan(values)).any():
            factors.append(~missing)
        if self.mask is not None:
            factors.append(np.nan_to_num(self.mask.read(window)) != 0)
        if self.exposure is not None:
            factors.append(np.nan_to_num(self.exposure.read(window) / self.full_exposure))
        if (
            self.background is not None
            and (unknown := np.isnan(self.background.read(window))).any()
        ):
            factors.append(~unknown)
        if not factors:
            return values, None
        weight = np.ones(values.shape, np.float32)
        for factor in factors:
            weight *= factor
        return values, weight

    def read_with_gaps(self, window: Window) -> np.ndarray:
        """Values as floats, with NaN where missing."""
        values, weight = self.read(window)
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        return values if weight is None else np.where(weight > 0, values, np.nan)
