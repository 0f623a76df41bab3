"""Fits values into the pixel types that a format has."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from skellamctl.io import families, rounding
from skellamctl.io.families import Format
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Mapped, Pending
from skellamctl.model.record import MAPS, Record

_MARKED = "{} has no NaN, so missing pixels are stored as {}; not every program will know that"


def alpha_axis(image: Image) -> int | None:
    return image.axes.index("S") if image.alpha else None


def _light(values: np.ndarray, alpha: int | None) -> np.ndarray:
    """A view without the opacity."""
    return values if alpha is None else np.moveaxis(values, alpha, 0)[:-1]


def unstretch(record: Record, alpha: int | None, stored: np.ndarray) -> np.ndarray:
    values = stored.astype(np.float32)
    light = _light(stored, alpha)
    _light(values, alpha)[...] = np.where(
        light == record.blank, np.nan, light / record.stretch + record.zero
    )
    return values


def converted(
    pixels: np.ndarray | Pending, dtype: np.dtype, blank: int | None = None
) -> np.ndarray | Pending:
    """For whole-number types: rounded, and limited to the type's range.

    Missing pixels become `blank`, an end of that range which no other pixel then takes; or else 0.
    """

    def convert(values: np.ndarray) -> np.ndarray:
        if dtype.kind != "f" and values.dtype.kind == "f":
            limits = np.iinfo(dtype)
            top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
            ends = limits.min + (blank == limits.min), top - (blank == limits.max)
            whole = np.clip(np.rint(np.nan_to_num(values), dtype=float), *ends).astype(dtype)
            return np.where(np.isnan(values), dtype.type(blank or 0), whole)
        return values.astype(dtype)

    if pixels.dtype == dtype:
        return pixels
    if isinstance(pixels, Pending):
        return Pending(pixels.shape, dtype, lambda sink: pixels.store(Mapped(sink, convert, dtype)))
    return convert(pixels)


def as_type(image: Image, dtype: np.dtype, output: Path, gaps: bool) -> Image:
    """An estimate in the type that was asked for. `gaps`: whether pending pixels may be missing."""
    pixels = image.pixels
    if dtype.kind == "f":
        return replace(image, pixels=converted(pixels, dtype))
    limits, family = np.iinfo(dtype), families.of_output(output)
    if family.own_levels and "S" not in image.axes and narrowest_type(family, dtype):
        return replace(image, pixels=rounding.keeping_totals(pixels.clip(limits.min, limits.max)))
    if not (gaps if isinstance(pixels, Pending) else np.isnan(pixels).any()):
        return replace(image, pixels=converted(pixels, dtype))
    blank = int(limits.min or limits.max)  # As far from any count as can be.
    record = replace(image.record or Record("denoised"), blank=blank)
    return replace(image, pixels=converted(pixels, dtype, blank), record=record)


def _stretched(image: Image, dtype: np.dtype) -> Image:
    alpha, top = alpha_axis(image), np.iinfo(dtype).max
    values = image.pixels.astype(float)
    light = _light(values, alpha)
    missing = np.isnan(light)
    gap = int(missing.any())  # The lowest level is then kept for missing pixels.
    low = float(np.fmin.reduce(light, axis=None, initial=0))
    high = float(np.fmax.reduce(light, axis=None, initial=0))
    if image.white and not (image.record and image.record.kind in MAPS):
        low, high = 0.0, image.white  # A photograph keeps its brightness.
    stretch = (top - gap) / (high - low) if high > low else 1.0
    zero = low - gap / stretch
    light[...] = (light - zero) * stretch
    if alpha is not None:  # Opacity keeps its meaning in the new depth.
        opacity = np.moveaxis(values, alpha, 0)[-1]
        opacity *= top / (image.opaque or top)
    record = replace(
        image.record or Record("denoised"), stretch=stretch, zero=zero, blank=0 if gap else None
    )
    return replace(image, pixels=converted(values, dtype), record=record)


def narrowest_type(family: Format, dtype: np.dtype) -> np.dtype | None:
    """The format's smallest type that holds every value of `dtype`."""
    if family.types is None or dtype.name in family.types:
        return dtype
    return next((np.dtype(name) for name in family.types if np.can_cast(dtype, name)), None)


def for_format(image: Image, family: Format) -> tuple[Image, str | None]:
    """The image as the format will store it, and a warning if that needs explaining."""
    dtype, noisy = image.pixels.dtype, image.record is not None and image.record.kind == "noisy"
    fitting = narrowest_type(family, dtype)
    if noisy and (fitting is None or family.lossy):
        raise SkellamError(f"{family.name} cannot hold these counts exactly; write .tif instead")
    lossy = f"{family.name} compression changes the values" if family.lossy else None
    if fitting is not None:
        marked = None if image.blank is None else _MARKED.format(dtype, image.blank)
        return replace(image, pixels=converted(image.pixels, fitting)), lossy or marked
    if dtype.kind != "f" or family.holds_floats:
        raise SkellamError(
            f"{family.name} cannot hold {dtype.name}; choose another --dtype, or write .tif"
        )
    assert family.types is not None
    if family.own_levels and "S" not in image.axes:
        return image, None  # Its writer chooses the levels, to fit the source's rescale.
    stored = np.dtype(family.types[0 if family.own_levels else -1])
    result = _stretched(image, stored)
    assert result.record is not None
    if image.white and result.record.stretch == np.iinfo(stored).max / image.white:
        return result, lossy
    return result, (
        f"{family.name} holds whole numbers, so values were stretched by "
        f"{result.record.stretch:.6g} "
        f"to {8 * stored.itemsize} bits; skellamctl undoes this on reading, other programs do not"
        + (f"; {lossy}" if lossy else "")
    )
