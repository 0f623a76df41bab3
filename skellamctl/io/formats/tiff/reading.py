"""From a TIFF's series to images."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from skellamctl.io import palette
from skellamctl.io.formats.tiff import damage, imagej, microscopes, ome, ome_set, tags
from skellamctl.io.raw import TRUNCATED, RawArray
from skellamctl.io.request import Request
from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Window, full_value, load, mapped


def _parts(file: tifffile.TiffFile) -> Iterator[Any]:
    """Every series but thumbnails. A smaller page is a pyramid level only if it is marked so."""
    for series in file.series[:1] if file.is_lsm else file.series:
        for level in series.levels if series.kind == "generic" else series.levels[:1]:
            if level is file.series[0] or not level.keyframe.is_reduced:
                yield level


class _Gapped:
    """Pixels of which some planes were never taken. Those are missing, not dark."""

    dtype = np.dtype(np.float32)

    def __init__(self, pixels: Any, series: Any) -> None:
        self._pixels, self.shape, within = pixels, pixels.shape, series.keyframe.ndim
        gaps = np.reshape(
            [page is None for page in series.pages], self.shape[:-within] + (1,) * within
        )
        self._gaps = np.broadcast_to(gaps, self.shape)

    def __getitem__(self, window: Window) -> np.ndarray:
        return np.where(self._gaps[window], np.nan, self._pixels[window]).astype(self.dtype)


def _pixels(series: Any, request: Request) -> Any:
    windowed = request.prefers_windows(series.shape, series.dtype)
    file, pages = series.keyframe.parent, series.pages
    # Only these kinds name their pages one by one, and so can have gaps or several files.
    listed = series.kind in ("ome", "mmstack")
    scattered = listed and any(page is None or page.parent is not file for page in pages)
    if not scattered and series.dataoffset is not None:
        # Not by ``series.asarray``, which looks in the opened file for those of another.
        stored = np.dtype(series.dtype).newbyteorder(file.byteorder)
        raw = RawArray(
            Path(file.filehandle.path), series.dataoffset, series.shape, stored
        ).checked()
        return raw if windowed else load(raw)
    damage.check_pixels(series)
    if windowed:
        import zarr

        request.check_fits_whole(series.keyframe.chunks, 0)  # One strip may be the whole image.
        pixels = zarr.open_array(series.aszarr(level=0, maxworkers=1), mode="r")
    else:
        pixels = series.asarray(maxworkers=1)
    if listed and any(page is None for page in pages):
        if not file.is_micromanager:  # It alone skips planes, or may be stopped midway.
            raise SkellamError(TRUNCATED)
        return _Gapped(pixels, series) if windowed else load(_Gapped(pixels, series))
    return pixels


def _through_palette(image: Image, page: Any, request: Request) -> Image:
    """The colours of a palette picture. A ramp only displays intensities, so those stay."""
    colours = (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).T.astype(
        np.uint8
    )
    grey, steps = palette.is_grey(colours), np.diff(colours[:, 0].astype(int))
    if grey and ((steps >= 0).all() or (steps <= 0).all()):
        return image
    if palette.is_grey_ramp(colours):
        return replace(image, extras={"the colours of the scale bar and labels": ""})
    if grey:
        return replace(
            image, pixels=mapped(image.pixels, partial(np.take, colours[:, 0]), colours.dtype)
        )
    request.check_fits_whole(image.pixels.shape, 24)
    return replace(image, pixels=colours[load(image.pixels).astype(np.intp)], axes=image.axes + "S")


def _bytes_of(bits: np.ndarray) -> np.ndarray:
    return bits.view(np.uint8)


def _image(series: Any, request: Request) -> Image:
    page, image = series.keyframe, Image(_pixels(series, request), series.axes.replace("I", "Q"))
    if series.kind == "shaped" and '"axes"' not in page.shaped_description:  # A plain array.
        unnamed = axis_names.unnamed(series.shape)
        image = image if "S" in image.axes else replace(image, axes=unnamed.replace("S", "C"))
    if image.pixels.dtype == bool:
        image = replace(image, pixels=mapped(image.pixels, _bytes_of, np.dtype(np.uint8)))
    colour = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    indexed = page.photometric == tifffile.PHOTOMETRIC.PALETTE
    if indexed and series.kind not in ("imagej", "ome", "lsm"):
        image, colour = _through_palette(image, page, request), True
    axes = image.axes
    samples = image.pixels.shape[axes.index("S")] if "S" in axes else 0
    marked = bool(page.extrasamples) and page.extrasamples[-1] in (1, 2)
    alpha = samples == (4 if colour else 2) and (marked or (colour and not page.extrasamples))
    if samples and not alpha and not (colour and samples == 3):
        axes = axes.replace("S", "K" if "C" in axes else "C")
    pyramid = len(series.levels) > 1 and series.levels[1].keyframe.is_reduced
    return replace(
        image,
        axes=axes,
        opaque=full_value(np.dtype(image.pixels.dtype)) if alpha else None,
        warnings=("only the pyramid's full-size level is kept",) * pyramid,
    )


def _described(
    image: Image, file: tifffile.TiffFile, series: Any, data_set: ome_set.DataSet | None
) -> Iterator[Image]:
    page = series.keyframe
    image = tags.described(image, page)
    if series.kind == "ome" and data_set:
        image = ome.described(image, ome.Source(data_set.root, data_set.images[int(series.name)]))
    elif series.kind == "lsm":
        image = microscopes.from_lsm(image, file.lsm_metadata)
    elif series.kind != "mmstack" and file.is_imagej and file.imagej_metadata:
        image = imagej.described(image, page, file.imagej_metadata)
    if not image.spacing and "imagej" not in image.native:
        spacing = microscopes.spacing(page)
        stack = next((axis for axis in "TZ" if axis in spacing and axis not in image.axes), "Q")
        axes = image.axes.replace("Q", stack) if image.axes.count("Q") == 1 else image.axes
        image = replace(image, spacing=spacing, axes=axes)
    yield from microscopes.positions(image, file) if series.kind == "mmstack" else [image]


def _images(
    file: tifffile.TiffFile, request: Request, data_set: ome_set.DataSet | None
) -> list[Image]:
    images: list[Image] = []
    parts = [*_parts(file)]
    if sum(series.nbytes for series in parts) > request.memory / 16:  # Many small ones add up.
        request = replace(request, windows=True)
    for series in parts:
        handle = series.keyframe.parent.filehandle
        with ExitStack() as stack:
            if handle.closed:  # As a set's other files are.
                handle.open()
                stack.callback(handle.close)
            images += _described(_image(series, request), file, series, data_set)
    return images


def read(path: Path, request: Request) -> list[Image]:
    with tifffile.TiffFile(path) as file:
        damage.check_directories(file)
        try:
            data_set = ome_set.find(path, file)
        except ome_set.UnusableXml as error:
            data_set, options, described = None, dict[str, Any](is_ome=False), None
            notes: tuple[str, ...] = (f"{error}, so it is read as a plain TIFF; check its axes",)
        else:
            if data_set is None:
                damage.check_series(file, None)
                return _images(file, request, None)
            xml, described, notes = ome_set.settled(data_set, file.is_micromanager)
            options = {"omexml": xml, "is_mmstack": False, "is_shaped": False}
    with tifffile.TiffFile(path, **options) as file:
        damage.check_series(file, described)
        images = _images(file, request, data_set)
    return [replace(image, warnings=image.warnings + notes) for image in images]
