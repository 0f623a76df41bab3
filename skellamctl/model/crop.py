"""A part of an image's planes, as ``--crop`` names it."""

import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window, whole
from skellamctl.model.layout import Layout

Range = tuple[int, int | None]  # From 0, and without the end; None for the image's own end.
_PATTERN = "give Y0:Y1,X0:X1, such as 0:256,100:356"


def _text_of(part: object) -> str:
    if not isinstance(part, slice) or part.step not in (None, 1):
        return "?"
    ends = part.start, part.stop
    return ":".join("" if n is None else str(n) if isinstance(n, Integral) else "?" for n in ends)


@dataclass(frozen=True)
class Crop:
    ranges: tuple[Range, ...]

    @classmethod
    def of(cls, given: object) -> Self:
        """From text, or from the slices that say the same."""
        parts = given if isinstance(given, tuple | list) else [given]
        text = given if isinstance(given, str) else ",".join(map(_text_of, parts))
        found = [re.fullmatch(r" *(\d{0,18}) *: *(\d{0,18}) *", part) for part in text.split(",")]
        ranges = tuple((int(m[1] or 0), int(m[2]) if m[2] else None) for m in found if m)
        if len(ranges) != len(found) or len(ranges) > 2:
            raise SkellamError(f"{given!r} is not a crop; {_PATTERN}")
        if any(stop is not None and stop <= start for start, stop in ranges):
            raise SkellamError(f"the crop {text} is empty; end each range above its start")
        return cls(ranges)

    def window(self, layout: Layout) -> Window:
        """Every plane's part. A range that runs over the edge ends there."""
        if len(self.ranges) != len(layout.plane):
            signal = "it is a signal, so crop it with one range, X0:X1"
            raise SkellamError(signal if len(self.ranges) > 1 else f"to crop an image, {_PATTERN}")
        window = list(whole(layout.shape))
        for axis, (start, stop) in zip(layout.plane, self.ranges, strict=True):
            extent = layout.shape[axis]
            if start >= extent:
                raise SkellamError(
                    f"the crop starts at {start} along {layout.axes[axis]}, which has {extent} "
                    "pixels; choose a part within the image"
                )
            window[axis] = slice(start, min(stop or extent, extent))
        return tuple(window)


def describe(window: Window, layout: Layout) -> str:
    return ",".join(f"{window[axis].start}:{window[axis].stop}" for axis in layout.plane)


def shifted(window: Window, region: Window) -> Window:
    """A window of `region`, in the whole image's coordinates."""
    pairs = zip(window, region, strict=True)
    return tuple(slice(part.start + at.start, part.stop + at.start) for part, at in pairs)


@dataclass(frozen=True)
class Cropped:
    """The pixels within `region`, read by windows."""

    pixels: Any
    region: Window

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region)

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    def __getitem__(self, window: Window) -> np.ndarray:
        return np.asarray(self.pixels[shifted(window, self.region)])
