"""PGM, PPM and PBM. Pillow would rescale them to its own depths, so netpbmfile reads them."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import netpbmfile
import numpy as np

from skellamctl.io.formats.picture import single_plane
from skellamctl.io.raw import TRUNCATED
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image

_HEADER = re.compile(rb"\s*P[1-7]\s+[#\dA-Z]")
_TRAILER = re.compile(rb"(?:\s*#[ -~]*+)*+[\s\0\x1a]*")  # Comments and padding.
_UNENDED = "it ends without a line break, so its last value may be cut short; check the file"


def _end(file: netpbmfile.NetpbmFile, content: bytes) -> int:
    """Where the pixels under the first header end."""
    if file.magicnumber in ("P1", "P2", "P3"):
        if file.width * file.height * file.depth > len(content):
            raise SkellamError(TRUNCATED)
        return len(content)
    row = -(-file.width // 8) if file.magicnumber == "P4" else file.width * file.dtype.itemsize
    plane = row * file.height * (1 if file.magicnumber == "P7 332" else file.depth)
    end = file.dataoffset + plane
    if _HEADER.match(content, end):
        return end
    planes, spare = divmod(len(content) - file.dataoffset, plane)
    if not planes or not _TRAILER.fullmatch(content, len(content) - spare):
        raise SkellamError(TRUNCATED)
    return len(content)


def read(path: Path, request: Request) -> list[Image]:
    """A file may hold several pictures, each with a header, or several planes under one."""
    rest, planes, axes = path.read_bytes(), list[np.ndarray](), ""
    notes: tuple[str, ...] = ()
    while rest.strip():
        with netpbmfile.NetpbmFile(io.BytesIO(rest)) as file:
            request.check_fits_whole(file.shape, file.dtype.itemsize)
            end = _end(file, rest)
            last = rest[-8:].split()[-1] if rest[-1:].isdigit() else b""
            if file.magicnumber in ("P2", "P3") and last and 10 * int(last) <= file.maxval:
                notes = (_UNENDED,)
        with netpbmfile.NetpbmFile(io.BytesIO(rest[:end])) as file:
            pixels = file.asarray()
            planes.append(pixels.astype(pixels.dtype.newbyteorder("=")))
            axes, rest = file.axes.replace("I", "Q"), rest[end:].lstrip()
    if len(planes) > 1 and len({(plane.shape, plane.dtype) for plane in planes}) == 1:
        planes, axes = [np.stack(planes)], "Q" + axes
    return [Image(p, axes if len(planes) == 1 else "YXS"[: p.ndim], warnings=notes) for p in planes]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    pixels = single_plane(images[0], extension)
    if images[0].alpha or extension == ".pbm":
        raise SkellamError(f"{extension} cannot hold this image; write .png or .tif")
    magic = "P6" if pixels.ndim == 3 else "P5"
    netpbmfile.imwrite(path, pixels, magicnumber=magic, maxval=np.iinfo(pixels.dtype).max)
