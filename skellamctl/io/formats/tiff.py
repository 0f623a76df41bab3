"""TIFF, BigTIFF, ImageJ, OME-TIFF and LSM: the pixels. `tiff_metadata` has the rest."""

import logging
import math
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from skellamctl.io.formats import tiff_metadata
from skellamctl.io.raw import TRUNCATED, RawArray
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Mapped, Pending, full_value

_DAMAGE = re.compile(
    "invalid page offset|invalid offset to first|corrupted|missing data|failed to "
    "reshape|contains no pages|frames are missing|expected .* segments|incorrect .* count"
)
_BIG = 2**32 - 2**26
_complaints = threading.local()


def _note_damage(record: logging.LogRecord) -> bool:
    """tifffile only logs a broken chain of pages, and returns those that it found."""
    found = getattr(_complaints, "found", None)
    if found is not None and _DAMAGE.search(record.getMessage()):
        found.append(record.getMessage())
    return found is None


logging.getLogger("tifffile").addFilter(_note_damage)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    _complaints.found = found = list[str]()
    try:
        yield
    finally:
        _complaints.found = None
    if found:
        raise ValueError(re.sub("<.*?> *", "", found[0]))


def _parts(file: tifffile.TiffFile) -> Iterator[tuple[int, Any]]:
    """Every series but thumbnails. A smaller page is a pyramid level only if it is marked so."""
    for number, series in enumerate(file.series[:1] if file.is_lsm else file.series):
        for level in series.levels if series.kind == "generic" else series.levels[:1]:
            if level is file.series[0] or not level.keyframe.is_reduced:
                yield number, level


def _pixels(path: Path, file: tifffile.TiffFile, series: Any, request: Request) -> Any:
    windowed = request.prefers_windows(series.shape, series.dtype)
    if series.dataoffset is not None:
        stored = np.dtype(series.dtype).newbyteorder(file.byteorder)
        raw = RawArray(path, series.dataoffset, series.shape, stored).checked()
        return raw if windowed else series.asarray()
    for page in (series.keyframe, series.pages[-1]):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > page.parent.filehandle.size:
            raise SkellamError(TRUNCATED)
    if not windowed:
        return series.asarray(maxworkers=1)
    import zarr

    request.check_fits_whole(series.keyframe.chunks, 0)  # One strip may be the whole image.
    return zarr.open_array(series.aszarr(level=0, maxworkers=1), mode="r")


def _image(
    path: Path, file: tifffile.TiffFile, number: int, series: Any, request: Request
) -> Image:
    page, pixels = series.keyframe, _pixels(path, file, series, request)
    axes = series.axes.replace("I", "Q")
    colour = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and series.kind not in (
        "imagej",
        "ome",
        "lsm",
    ):
        palette = (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).astype(
            np.uint8
        )
        if (palette != palette[0]).any():  # A grey ramp only displays intensities.
            request.check_fits_whole(series.shape, 24)
            pixels, axes, colour = palette.T[series.asarray().astype(np.intp)], axes + "S", True
    samples = pixels.shape[axes.index("S")] if "S" in axes else 0
    marked = bool(page.extrasamples) and page.extrasamples[-1] in (1, 2)
    alpha = samples == (4 if colour else 2) and (marked or (colour and not page.extrasamples))
    if samples and not alpha and not (colour and samples == 3):
        axes = axes.replace("S", "E" if "C" in axes else "C")
    if pixels.dtype == bool:
        pixels = (
            pixels.view(np.uint8)
            if isinstance(pixels, np.ndarray)
            else Mapped(pixels, lambda bits: bits.view(np.uint8), np.dtype(np.uint8))
        )
    image = Image(pixels, axes, opaque=full_value(np.dtype(pixels.dtype)) if alpha else None)
    image = tiff_metadata.described(image, file, number, series)
    if len(series.levels) > 1 and series.levels[1].keyframe.is_reduced:
        image = replace(
            image, cautions=(*image.cautions, "only the pyramid's full-size level is kept")
        )
    return image


def read(path: Path, request: Request) -> list[Image]:
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        return [_image(path, file, number, series, request) for number, series in _parts(file)]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    big = sum(math.prod(i.pixels.shape) * i.pixels.dtype.itemsize for i in images) > _BIG
    flavour = tiff_metadata.flavour(images, extension, big)
    later = []
    with tifffile.TiffWriter(
        path, bigtiff=big, imagej=flavour == "imagej", ome=flavour == "ome"
    ) as file:
        for image in images:
            pixels, options = image.pixels, tiff_metadata.options(image, flavour)
            if isinstance(pixels, Pending):
                offset, _ = file.write(
                    shape=pixels.shape, dtype=pixels.dtype, returnoffset=True, **options
                )
                later.append((RawArray(path, offset, pixels.shape, pixels.dtype), pixels))
            else:
                file.write(pixels, **options)
    for raw, pixels in later:
        raw.fill(pixels)
