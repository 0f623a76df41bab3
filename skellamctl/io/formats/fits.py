"""FITS: plain, gzipped or tile-compressed. An output is its source with the images replaced."""

import gzip
import io
import shutil
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from skellamctl.io.raw import TRUNCATED, RawArray
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Mapped, Pending, Window
from skellamctl.model.record import Record

_RECORD = "SKELLAM"
_STALE = (
    "BSCALE",
    "BZERO",
    "BLANK",
    "CHECKSUM",
    "DATASUM",
    "ZHECKSUM",
    "ZDATASUM",
    "DATAMIN",
    "DATAMAX",
    _RECORD,
)
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SPECTRAL = (
    "ENER",
    "FREQ",
    "WAV",
    "AWAV",
    "VRAD",
    "VOPT",
    "VELO",
    "ZOPT",
    "STOKES",
    "PI",
    "PHA",
    "CHAN",
    "BAND",
)
_BLOCK = 2880


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    """Old headers break many rules that do not matter here; a cut-off file does."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with fits.open(
            path, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True, **options
        ) as hdus:
            if any(
                "truncated" in str(w.message) or "multiple of 2880" in str(w.message)
                for w in caught
            ):
                last = hdus.fileinfo(len(hdus) - 1)
                if (
                    len(caught) > 1
                    or not 0 < last["datLoc"] + last["datSpan"] - path.stat().st_size < _BLOCK
                ):
                    raise SkellamError(TRUNCATED)
            yield hdus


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


def _axes(header: Any, ndim: int) -> str:
    axes = "YX"[-ndim:]
    for number in range(3, ndim + 1):
        kind = str(header.get(f"CTYPE{number}", "")).upper()
        letters = "CEH" if kind.startswith(_SPECTRAL) else "T" if kind.startswith("TIME") else ""
        axes = next((letter for letter in letters if letter not in axes), "Q") + axes
    return axes


def _image(path: Path, hdus: Any, index: int, request: Request) -> Image:
    hdu = hdus[index]
    header, stored = hdu.header, np.dtype(_TYPES[hdu.header["BITPIX"]])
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
        raw = RawArray(path, hdus.fileinfo(index)["datLoc"], hdu.shape, stored).checked()
        pixels = Mapped(raw, convert, convert(np.zeros(1, stored)).dtype)
    return Image(
        pixels,
        str(header.get("SKELAXES", "")) or _axes(header, len(hdu.shape)),
        Record.from_json(header[_RECORD]) if _RECORD in header else None,
        name=f"{index} ({hdu.name})" if hdu.name else str(index),
        native={"fits": (path, index)},
    )


def read(path: Path, request: Request) -> list[Image]:
    with _opened(path) as hdus:
        found = [
            n for n, hdu in enumerate(hdus) if hdu.is_image and hdu.shape and 0 not in hdu.shape
        ]
        if not found and any(hdu.name in ("EVENTS", "STDEVT") for hdu in hdus):
            raise SkellamError(
                "it is an event list, a table and not an image; bin it first, as with "
                "dmcopy 'in.fits[bin sky=1]' image.fits, or numpy.histogram2d on its X and Y "
                "columns"
            )
        if not found:
            raise SkellamError("it holds no image, only tables or headers; give a FITS image")
        if request.hdu is not None:
            wanted = request.hdu.upper().replace(" ", "")
            names = {n: (str(n), hdus[n].name, f"{hdus[n].name},{hdus[n].ver}") for n in found}
            found = [
                n for n in found if wanted in (name.replace(" ", "").upper() for name in names[n])
            ]
            if not found:
                choices = ", ".join(f"{n} ({name})" for n, name, _ in names.values())
                raise SkellamError(
                    f"it has no image in HDU {request.hdu}; give --hdu one of {choices}"
                )
        return [_image(path, hdus, index, request) for index in found]


@dataclass(frozen=True)
class _Slot:
    index: int
    image: Image
    checksum: bool


def _replacement(image: Image, old: Any, primary: bool, compress: bool) -> Any:
    header = fits.Header() if old is None else old.header.copy()
    for key in _STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    pixels = image.pixels
    if isinstance(pixels, Pending):  # One pixel stands in until the file is laid out.
        pixels, compress = np.zeros((1,) * len(pixels.shape), pixels.dtype), False
    if compress:  # Without quantisation, which is lossy and the default for floats.
        hdu = fits.CompImageHDU(pixels, header, compression_type="GZIP_2", quantize_level=0)
    else:
        hdu = (fits.PrimaryHDU if primary else fits.ImageHDU)(pixels, header)
    if image.axes != _axes(header, len(image.axes)):
        hdu.header["SKELAXES"] = (image.axes, "axes, slowest first")
    if image.record is not None:
        hdu.header[_RECORD] = image.record.to_json()
        hdu.header.add_history(f"skellamctl: {image.history or image.record.kind}")
    return hdu


def _assemble(
    source: Sequence[Any], images: Sequence[Image], packed: bool
) -> tuple[Any, list[_Slot]]:
    hdus, slots = list(source), []
    for image in images:
        index = image.native["fits"][1] if source else len(hdus)
        old = source[index] if source else None
        compress = packed or isinstance(old, fits.CompImageHDU)
        hdus[index : index + 1] = [_replacement(image, old, index == 0, compress)]
        slots.append((hdus[index], image, old is not None and "CHECKSUM" in old.header))
    if not isinstance(hdus[0], fits.PrimaryHDU):
        hdus.insert(0, fits.PrimaryHDU())
    return fits.HDUList(hdus), [
        _Slot(hdus.index(hdu), image, summed) for hdu, image, summed in slots
    ]


def _stream(path: Path, small: io.BytesIO, pending: dict[int, Pending]) -> None:
    """Copy the file with stand-ins, leaving room for each real image, and then fill those."""
    content, later = small.getvalue(), []
    with (
        fits.open(io.BytesIO(content), disable_image_compression=True) as hdus,
        path.open("wb") as file,
    ):
        for index, hdu in enumerate(hdus):
            place = hdus.fileinfo(index)
            if index not in pending:
                file.write(content[place["hdrLoc"] : place["datLoc"] + place["datSpan"]])
                continue
            pixels, header = pending[index], hdu.header
            for number, extent in enumerate(reversed(pixels.shape), 1):
                header[f"NAXIS{number}"] = extent
            file.write(header.tostring().encode("ascii"))
            raw = RawArray(path, file.tell(), pixels.shape, np.dtype(_TYPES[header["BITPIX"]]))
            file.seek(raw.end + -raw.end % _BLOCK)
            file.truncate()
            later.append((pixels, raw, int(header.get("BZERO", 0))))
    for pixels, raw, zero in later:
        pixels.store(Mapped(raw, partial(_less, zero), pixels.dtype))


def _less(zero: int, values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) - zero if zero else values


def _write_plain(path: Path, images: Sequence[Image], packed: bool) -> None:
    with ExitStack() as stack:
        origin = images[0].native.get("fits")
        source = stack.enter_context(_opened(origin[0])) if origin else []
        hdus, slots = _assemble(source, images, packed)
        pending = {s.index: s.image.pixels for s in slots if isinstance(s.image.pixels, Pending)}
        small = io.BytesIO()
        hdus.writeto(small if pending else path, output_verify="silentfix+ignore")
    if pending:
        _stream(path, small, pending)
    elif any(slot.checksum for slot in slots):
        content = io.BytesIO(path.read_bytes())
        with _opened(content, disable_image_compression=True) as written:  # type: ignore[arg-type]
            for slot in slots:
                if slot.checksum:
                    written[slot.index].add_checksum(when="skellamctl")  # No date, so reruns agree.
            written.writeto(path, overwrite=True, output_verify="ignore")


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    if not extension.endswith(".gz"):
        _write_plain(path, images, packed=extension.endswith(".fz"))
        return
    plain = path.with_suffix(".fits.partial")
    try:
        _write_plain(plain, images, packed=False)
        with (
            plain.open("rb") as data,
            path.open("wb") as file,
            gzip.GzipFile("", "wb", 1, file, mtime=0) as packed,
        ):
            shutil.copyfileobj(data, packed)
    finally:
        plain.unlink(missing_ok=True)
