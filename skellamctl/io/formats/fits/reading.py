"""Reads a FITS file's images as physical values, with NaN where they are blank."""

import threading
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from skellamctl.io import coordinates
from skellamctl.io.formats.fits import blocks, cards, choosing, events
from skellamctl.io.raw import RawArray
from skellamctl.io.request import Request
from skellamctl.model.image import Image, Mapped, Pixels, Window, mapped
from skellamctl.model.record import Record


def _physical(scale: float, zero: float, blank: int | None, stored: np.ndarray) -> np.ndarray:
    stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    bits, kind = 8 * stored.dtype.itemsize, stored.dtype.kind
    if scale == 1 and blank is None:
        if zero == 0:
            return stored
        if kind == "i" and zero == 2 ** (bits - 1):  # FITS's way to store unsigned integers.
            return stored.view(f"u{bits // 8}") ^ np.array(zero, f"u{bits // 8}")
    values = (stored * float(scale) + zero).astype(np.result_type(stored, np.float32))
    return values if blank is None or kind == "f" else np.where(stored == blank, np.nan, values)


class _Tiles:
    """Windows of a tile-compressed image."""

    def __init__(self, path: Path, index: int, dtype: np.dtype) -> None:
        self._hdu = fits.open(path, memmap=False, do_not_scale_image_data=True)[index]
        self.shape, self.dtype, self._lock = self._hdu.shape, dtype, threading.Lock()

    def __getitem__(self, window: Window) -> np.ndarray:
        with self._lock:
            return self._hdu.section[window]


def _image(path: Path, hdus: Any, index: int, request: Request) -> Image:
    hdu = hdus[index]
    header, stored = hdu.header, np.dtype(blocks.TYPES[hdu.header["BITPIX"]])
    convert = partial(
        _physical, header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    )
    with path.open("rb") as file:
        plain = file.read(6) == b"SIMPLE"
    pixels: Any
    # The images of a mosaic are all open at once, so they share the allowance.
    if not request.prefers_windows((len(hdus), *hdu.shape), stored) or not plain:
        request.check_fits_whole(hdu.shape, stored.itemsize)
        pixels = convert(hdu.data)
    elif isinstance(hdu, fits.CompImageHDU):
        pixels = Mapped(_Tiles(path, index, stored), convert, convert(np.zeros(1, stored)).dtype)
    else:
        raw = RawArray(path, hdu.fileinfo()["datLoc"], hdu.shape, stored).checked()
        pixels = Mapped(raw, convert, convert(np.zeros(1, stored)).dtype)
    axes = cards.axes_of(header, hdu.shape)
    return Image(
        pixels,
        axes,
        Record.from_json(header[cards.RECORD]) if cards.RECORD in header else None,
        upward=True,
        sky_step=cards.sky_step(header),
        name=f"{index} ({hdu.name})" if hdu.name else str(index),
        cfa=cards.cfa_of(header, axes),
        native={"fits": (path, index)},
        **coordinates.fields(cards.places_of(header, axes, hdu.shape)),
    )


def _flagged(path: Path, hdus: Any, index: int, request: Request) -> Pixels | None:
    if (found := choosing.quality_of(hdus, index)) is None:
        return None
    return mapped(_image(path, hdus, found[0], request).pixels, found[1], np.dtype(bool))


def read(path: Path, request: Request) -> list[Image]:
    notes = blocks.check_whole(path)
    with blocks.opened(path) as hdus:
        if (table := events.chosen_table(hdus, request)) is not None:
            image = events.binned(hdus, table, request)
            return [replace(image, warnings=notes + image.warnings)]
        chosen, mislabelled = choosing.choose(hdus, request)
        contents = [words for n in (0, *chosen) for words in cards.contents(hdus[n].header)]
        if any(hdu.size for n, hdu in enumerate(hdus) if n not in chosen):
            contents.append("the other extensions")
        extras = dict.fromkeys(contents, "fits")
        return [
            replace(
                _image(path, hdus, index, request),
                warnings=notes + mislabelled,
                extras=extras,
                flagged=_flagged(path, hdus, index, request),
            )
            for index in chosen
        ]
