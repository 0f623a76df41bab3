"""An image in memory, on disk, or still to be computed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from skellamctl.model.record import Record

Shape = tuple[int, ...]
Window = tuple[slice, ...]
Colour = tuple[int, int, int]  # Red, green and blue, to 255.
LOSSY = "it is lossily compressed, so its values are no longer linear counts; prefer the raw file"


class Pixels(Protocol):
    """An array that can be read by windows: a NumPy or Zarr array, or a file's pixels."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, window: Window, /) -> Any: ...


class Sink(Protocol):
    """An array that can be written by windows, from several threads."""

    def __setitem__(self, window: Window, values: np.ndarray, /) -> None: ...


def whole(shape: tuple[int, ...]) -> Window:
    return tuple(slice(0, extent) for extent in shape)


def load(pixels: Pixels) -> np.ndarray:
    return np.asarray(pixels[whole(pixels.shape)])


@dataclass(frozen=True)
class Mapped:
    """Pixels that pass through a function as they are read or written."""

    source: Any
    convert: Callable[[np.ndarray], np.ndarray]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return getattr(self.source, "chunks", None)

    def __getitem__(self, window: Window) -> np.ndarray:
        return self.convert(np.asarray(self.source[window]))

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        self.source[window] = self.convert(values)


def mapped(pixels: Pixels, convert: Callable[[np.ndarray], np.ndarray], dtype: np.dtype) -> Pixels:
    """Converted now if they are in memory, and otherwise as they are read."""
    return convert(pixels) if isinstance(pixels, np.ndarray) else Mapped(pixels, convert, dtype)


@dataclass(frozen=True)
class Pending:
    """Pixels too many to hold: `store` computes them into a sink, window by window."""

    shape: tuple[int, ...]
    dtype: np.dtype
    store: Callable[[Sink], None]


@dataclass(frozen=True)
class Image:
    """Pixels with what must survive a run.

    `axes` has a letter per axis: X, Y, Z, T, C (channels), S (the colours of a picture),
    E (a spectrum; H, for lifetime, is taken as that), Q (an unnamed stack).
    Any other letter is an axis whose entries are never mixed.
    """

    pixels: Any  # Pixels; Pending only on the way to a writer.
    axes: str
    record: Record | None = None
    opaque: float | None = None  # If the last entry along S is opacity: its full value.
    spacing: Mapping[str, tuple[float, str]] = field(default_factory=dict)  # Axis: step, unit.
    # Axis: each entry's place, and the unit; where those are not just 0, step, 2 step and so on.
    coordinates: Mapping[str, tuple[np.ndarray, str]] = field(default_factory=dict)
    durations: tuple[float, ...] = ()  # Of its frames along T, or of its only one, in one unit.
    channel_names: tuple[str, ...] = ()
    channel_colours: tuple[Colour, ...] = ()
    name: str = ""
    warnings: tuple[str, ...] = ()  # What its reader has to tell the user.
    source: Path | None = None  # The file that it was read from.
    history: str = ""  # How it was made, for formats that keep a line of history.
    icc_profile: bytes | None = None
    orientation: int | None = None  # EXIF's. The pixels stay as they are stored.
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None  # As in a JPEG, from the TIFF header on.
    white: float | None = None  # Of a photograph: the value that is shown as full brightness.
    bin: float | None = None  # If it was binned from an event list: a pixel's size.
    tagged: bool = False  # It was counted from photons with their times of arrival.
    origin: tuple[int, ...] = ()  # Of a crop: its first pixel's place in the source, by axis.
    sky_step: float | None = None  # Degrees from one column to the next, by a WCS.
    upward: bool = False  # Its first row is shown at the bottom.
    cfa: str | None = None  # Of a colour mosaic: the colours of its first cell, row by row.
    flagged: Any = None  # Pixels that are true where the file itself marks the image's as bad.
    # What only the source's own format can hold, under that format module's name.
    native: Mapping[str, Any] = field(default_factory=dict)
    # The same in words, for the warning when it is dropped: "the WCS": "fits". "" is never kept.
    extras: Mapping[str, str] = field(default_factory=dict)

    @property
    def pixel_size(self) -> tuple[float, str] | None:
        """From one column to the next."""
        return (self.sky_step, "deg") if self.sky_step else self.spacing.get("X")

    def start(self, axis: str) -> int:
        """The pixels that a crop left out before this image, along an axis."""
        return dict(zip(self.axes, self.origin, strict=False)).get(axis, 0)

    def places(self, axis: str) -> tuple[np.ndarray, str] | None:
        """The centre of each entry along an axis, and the unit; None if they are not known."""
        if axis not in self.axes:
            return None
        numbers = self.start(axis) + np.arange(self.pixels.shape[self.axes.index(axis)])
        if axis in self.coordinates:
            values, unit = self.coordinates[axis]
            return (values[numbers], unit) if numbers[-1] < len(values) else None
        step, unit = self.spacing.get(axis, (0.0, ""))
        return (step * numbers, unit) if step else None

    @property
    def blank(self) -> int | None:
        """The stored whole number that marks a missing pixel."""
        return self.record.blank if self.record else None

    @property
    def alpha(self) -> bool:
        return self.opaque is not None and "S" in self.axes


def full_value(dtype: np.dtype) -> float:
    """What a pixel type takes for full opacity."""
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def default_axes(ndim: int) -> str:
    return "Q" * (ndim - 2) + "YX"[-ndim:]
