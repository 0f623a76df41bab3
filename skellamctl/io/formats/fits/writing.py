"""Writes FITS one HDU at a time: each image anew, and the source's other HDUs as they are."""

import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from skellamctl.io import coordinates
from skellamctl.io.formats.fits import blocks, cards, choosing, cropping
from skellamctl.io.raw import RawArray
from skellamctl.io.zipping import zipping
from skellamctl.model.image import Image, Mapped, Pending


def _less(zero: int, values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) - zero if zero else values


def _add_by_windows(file: BinaryIO, hdu: Any, pixels: Pending) -> None:
    """`hdu` has one pixel that stands in for all."""
    for number, extent in enumerate(reversed(pixels.shape), 1):
        hdu.header[f"NAXIS{number}"] = extent
    file.write(hdu.header.tostring().encode("ascii"))
    stored = np.dtype(blocks.TYPES[hdu.header["BITPIX"]])
    raw = RawArray(Path(file.name), file.tell(), pixels.shape, stored)
    file.seek(raw.end + -raw.end % blocks.BLOCK)
    file.truncate()
    pixels.store(Mapped(raw, partial(_less, int(hdu.header.get("BZERO", 0))), pixels.dtype))


def _undate_tiles(content: io.BytesIO, table: Any) -> None:
    """gzip stamps each tile with the time, so reruns would differ."""
    header, start = table.header, table.fileinfo()["datLoc"]
    rows, width = header["NAXIS2"], header["NAXIS1"]
    descriptor = ">i8" if "Q" in header["TFORM1"] else ">i4"  # A length, and a place in the heap.
    stored = np.frombuffer(content.getbuffer(), np.uint8, offset=start)
    lengths, places = stored[: rows * width].view(descriptor).reshape(rows, -1).T[:2]
    tiles = header.get("THEAP", rows * width) + places[lengths > 0].astype(np.int64)
    stored[tiles[:, None] + np.arange(4, 8)] = 0


def _add_whole(file: BinaryIO, hdu: Any, summed: bool) -> None:
    # astropy writes an extension only after a primary HDU, which is kept only to open a file.
    lead = [] if isinstance(hdu, fits.PrimaryHDU) else [fits.PrimaryHDU()]
    content = io.BytesIO()
    fits.HDUList([*lead, hdu]).writeto(content, output_verify="ignore")
    content.seek(0)
    with blocks.opened(content, stored=True) as written:
        if lead and not file.tell():
            blocks.copy_hdu(written[0], file)
        if isinstance(hdu, fits.CompImageHDU) and hdu.compression_type.startswith("GZIP"):
            _undate_tiles(content, written[-1])
        if summed:  # Of the HDU as it is stored, which for a compressed image is a table.
            written[-1].add_checksum(when="skellamctl")  # No date, so reruns agree.
        file.write(written[-1].header.tostring().encode("ascii"))
        with content.getbuffer() as view:
            file.write(view[written[-1].fileinfo()["datLoc"] :])


def _add(
    file: BinaryIO, image: Image, old: Any, *, compress: bool, extend: bool, summed: bool = False
) -> None:
    header, pixels = cards.renewed(old, image), image.pixels
    if image.origin:
        cropping.shift(header, image.origin)
    windowed = isinstance(pixels, Pending)
    data = np.zeros((1,) * len(pixels.shape), pixels.dtype) if windowed else pixels
    if compress and not windowed:  # Without quantisation, which is lossy and the default.
        hdu = fits.CompImageHDU(data, header, compression_type="GZIP_2", quantize_level=0)
    elif file.tell():
        hdu = fits.ImageHDU(data, header)
    else:
        hdu = fits.PrimaryHDU(data, header)
        if extend:
            hdu.header.set("EXTEND", True, after=f"NAXIS{data.ndim}")
    if image.blank is not None:
        unsigned = pixels.dtype.kind == "u" and pixels.dtype.itemsize > 1  # Stored less BZERO.
        hdu.header["BLANK"] = image.blank - unsigned * 2 ** (8 * pixels.dtype.itemsize - 1)
    hdu.verify("silentfix+ignore")
    if windowed:
        _add_by_windows(file, hdu, pixels)
    else:
        _add_whole(file, hdu, summed)


def _write_new(file: BinaryIO, images: Sequence[Image], packed: bool) -> None:
    tables = images[0].native.get("fits_intervals", ())
    for image in images:
        # A binned event list has no image to replace, and brings a header of its own.
        _, header = image.native.get("fits", (None, fits.Header()))
        if "fits" not in image.native:
            cards.add_lines(header, image)
        _add(file, image, header, compress=packed, extend=len(images) > 1 or bool(tables))
    if tables and images[0].source:
        with blocks.opened(images[0].source, stored=True) as hdus:
            for number in tables:
                blocks.copy_hdu(hdus[number], file)


def _write_over(file: BinaryIO, source: Path, images: Sequence[Image], packed: bool) -> None:
    replacements = {image.native["fits"][1]: image for image in images}
    with blocks.opened(source, stored=True) as stored, blocks.opened(source) as decoded:
        owners = [(decoded[index], image) for index, image in replacements.items()]
        for index, hdu in enumerate(stored):
            if index not in replacements:
                stale = choosing.holds_errors(decoded[index]) and any(
                    owner.shape == decoded[index].shape for owner, _ in owners
                )
                if (part := cropping.companion(decoded[index], owners)) is None:
                    blocks.copy_hdu(hdu, file, cards.disowned(hdu.header) if stale else None)
                else:
                    part.header = cards.disowned(part.header) if stale else part.header
                    _add_whole(file, part, cards.is_summed(hdu.header))
                continue
            _add(
                file,
                replacements[index],
                decoded[index].header,
                compress=packed or isinstance(decoded[index], fits.CompImageHDU),
                extend=len(stored) > 1,
                summed=cards.is_summed(hdu.header),
            )


def _write_unzipped(path: Path, images: Sequence[Image], packed: bool) -> None:
    with path.open("wb") as file:
        if images[0].native.get("fits", [None])[0] is not None:
            _write_over(file, images[0].native["fits"][0], images, packed)
        else:
            _write_new(file, images, packed)


def kept(images: Sequence[Image], extension: str) -> set[str]:
    each = ({*(i.axes if "fits" in i.native else cards.storable_lines(i))} for i in images)
    axes = set.intersection(*each)
    return {"fits", "cfa", *axes, *map(coordinates.key, axes)}


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    if not extension.endswith(".gz"):
        _write_unzipped(path, images, packed=extension.endswith(".fz"))
        return
    with zipping(path) as plain:
        _write_unzipped(plain, images, packed=False)
