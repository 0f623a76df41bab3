"""A FITS file as it is stored: where its HDUs lie, and whether they are all there."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from astropy.io import fits

from skellamctl.io.raw import TRUNCATED
from skellamctl.model.errors import SkellamError

BLOCK = 2880
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_CUT = "the file ends within an extension; it is truncated, so copy or export it again"


@contextmanager
def opened(source: Path | BinaryIO, *, stored: bool = False) -> Iterator[Any]:
    """The HDUs, unscaled. With `stored`, a compressed image is the table that holds its tiles."""
    # Old headers break many rules that do not matter here, and `check_whole` finds cuts.
    with (
        warnings.catch_warnings(action="ignore"),
        fits.open(
            source, memmap=False, do_not_scale_image_data=True, disable_image_compression=stored
        ) as hdus,
    ):
        yield hdus


def _check_tiles(header: Any) -> None:
    numbers = range(1, header["ZNAXIS"] + 1)
    sides = [header[f"ZNAXIS{n}"] for n in numbers]
    tile = [header.get(f"ZTILE{n}") or (sides[0] if n == 1 else 1) for n in numbers]
    needed = math.prod(-(-side // max(step, 1)) for side, step in zip(sides, tile, strict=True))
    if sides and needed > header["NAXIS2"]:
        raise SkellamError(
            f"its header claims {needed} compressed tiles and it holds {header['NAXIS2']}; "
            "it is damaged, so copy or export it again"
        )


def check_whole(path: Path) -> tuple[str, ...]:
    """Refuse a file that was cut, and give a warning where that cannot be told for sure.

    astropy stops without an error at the first HDU that it cannot read.
    """
    with opened(path, stored=True) as hdus:
        last, count = hdus[-1], len(hdus) - 1
        place, stated = last.fileinfo(), hdus[0].header.get("NEXTEND")
        file, end = place["file"], place["datLoc"] + last.size
        file.seek(0, os.SEEK_END)  # For gzip, this also tests the stream's length and checksum.
        if file.tell() < end:
            raise SkellamError(TRUNCATED)
        file.seek(end)
        room = -end % BLOCK
        tail = file.read(room + 8)
        for hdu in hdus:
            if hdu.header.get("ZIMAGE"):
                _check_tiles(hdu.header)
    if tail[room:] and b"XTENSION".startswith(tail[room:]):
        raise SkellamError(_CUT)
    # Some programs leave out the last padding, but only a cut leaves a part of it.
    ragged = 0 < len(tail) < room and not tail.strip(b"\0 ")
    if count and ragged and stated != count:
        raise SkellamError(_CUT)
    if isinstance(stated, int) and stated > count:
        if len(tail) < room:
            raise SkellamError(_CUT)
        # NEXTEND is often left as it was when extensions are taken out on purpose.
        return (
            f"its header counts {stated} extensions and it holds {count}; "
            "if none was removed, it is truncated, so copy it again",
        )
    if ragged and not count:
        return ("it ends within its padding; if it had extensions, copy it again",)
    return ()


def copy_hdu(hdu: Any, target: BinaryIO, header: Any = None) -> None:
    """Byte for byte, which keeps its checksums, scaling and compression as they are.

    With another `header`, only its data.
    """
    place = hdu.fileinfo()
    start = place["hdrLoc" if header is None else "datLoc"]
    if header is not None:
        target.write(header.tostring().encode("ascii", "replace"))
    file, left = place["file"], place["datLoc"] + hdu.size - start
    padding = -left % BLOCK
    file.seek(start)
    while left:
        part = file.read(min(left, 2**22))
        if not part:
            raise SkellamError(TRUNCATED)
        left -= target.write(part)
    target.write((b" " if isinstance(hdu, fits.TableHDU) else b"\0") * padding)
