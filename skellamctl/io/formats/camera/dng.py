"""Reads a DNG's mosaic, masked borders and all."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from skellamctl.io.formats.camera import description as tags
from skellamctl.io.formats.camera.description import Description, Tag
from skellamctl.io.formats.tiff import damage, exif
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image
from skellamctl.model.record import Record

_LINEARISATION = 50712
_SUB_TILES, _INTERLEAVING = 50974, (50975, 52547)  # Of rows, and of columns.
_LEVELS = (tags.BLACK, tags.BLACK_BY_COLUMN, tags.BLACK_BY_ROW, tags.WHITE)
# Make, model, date, artist, copyright, and the colour pattern.
_PLAIN = (271, 272, 306, 315, 33432, tags.ORIENTATION, tags.CFA_SIZE, tags.CFA_PATTERN)
_OWN = range(tags.VERSION, 51126)  # DNG's own, to version 1.4.
# These describe the stored bytes, their noise or a preview, or point into the old file.
_STALE = {_LINEARISATION, *_LEVELS, 50740, 50781, 50828, *range(50966, 50976), 51041, 51111}


def _numbers(tag: Any) -> np.ndarray:
    values = np.ravel(tag.value).astype(float)
    fractions = tag.dtype in (tags.RATIONAL, tags.SIGNED_RATIONAL)
    return values[::2] / values[1::2] if fractions else values


def _copied(page: Any) -> dict[int, Tag]:
    wanted = (t for t in page.tags if t.code in _PLAIN or (t.code in _OWN and t.code not in _STALE))
    # As stored: the library decodes some tags into forms that it cannot write.
    return {tag.code: (int(tag.dtype), tag.count, _stored(tag, page.parent)) for tag in wanted}


def _stored(tag: Any, file: Any) -> Any:
    file.filehandle.seek(tag.valueoffset)
    content = file.filehandle.read(tag.valuebytecount)
    kind = np.dtype(file.byteorder + tifffile.TIFF.DATA_FORMATS[tag.dtype][-1].replace("s", "B"))
    return content if kind.itemsize == 1 else tuple(np.frombuffer(content, kind).tolist())


def _pattern(page: Any) -> str:
    """From the first pixel on; the file's own begins at its active area."""
    tags.check_cell(size := page.tags.valueof(tags.CFA_SIZE, (2, 2)))
    cell = np.reshape([tags.COLOURS[n] for n in page.tags[tags.CFA_PATTERN].value], size)
    top, left, *_ = page.tags.valueof(tags.ACTIVE_AREA, (0, 0))
    return "".join(np.roll(cell, (top, left), (0, 1)).ravel())


def _in_order(page: Any) -> np.ndarray:
    """With a factor of n, every nth row is stored first, then each of the next, and so on."""
    if np.any(np.ravel(page.tags.valueof(_SUB_TILES, 1)) != 1):
        raise SkellamError("its pixels are stored in sub-tiles; convert it to an ordinary DNG")
    pixels = page.asarray()
    for axis, code in enumerate(_INTERLEAVING):
        if (factor := int(page.tags.valueof(code, 1))) > 1:
            stored = np.argsort(np.arange(pixels.shape[axis]) % factor, kind="stable")
            pixels = pixels.take(np.argsort(stored), axis)
    return pixels


def read(path: Path, request: Request) -> Image:
    with tifffile.TiffFile(path) as file:
        damage.check_directories(file)
        first = file.pages.first
        pages = (first, *(first.pages or ()))
        page = next((each for each in pages if each.photometric == tags.MOSAIC), None)
        if page is None or len(page.shape) != 2:
            raise tags.no_mosaic()
        pattern = _pattern(page)
        damage.check_strips(page)
        request.check_fits_whole(page.shape, 4)
        pixels = _in_order(page)
        if _LINEARISATION in page.tags:
            pixels = np.take(
                np.array(page.tags[_LINEARISATION].value, np.uint16), pixels, mode="clip"
            )
        text = first.description
        record = Record.from_json(text) if '"schema"' in text and '"kind"' in text else None
        full = 1.0 if pixels.dtype.kind == "f" else 2.0**page.bitspersample - 1
        levels = {tags.WHITE: np.array([full])}
        levels |= {code: _numbers(page.tags[code]) for code in _LEVELS if code in page.tags}
        stretch = record.stretch if record else 1
        described = Description(
            _copied(first) | _copied(page), {code: v / stretch for code, v in levels.items()}
        )
        return Image(
            pixels,
            "YX",
            record,
            orientation=first.tags.valueof(tags.ORIENTATION),
            exif=exif.read(first),
            cfa=pattern,
            native={"camera": described},
            extras=tags.EXTRAS,
        )
