"""PGM, PPM and PBM. Pillow would rescale them to its own depths, so netpbmfile reads them."""

from collections.abc import Sequence
from pathlib import Path

import netpbmfile
import numpy as np

from skellamctl.io.formats.picture import single_plane
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image


def read(path: Path, request: Request) -> list[Image]:
    with netpbmfile.NetpbmFile(path) as file:
        request.check_fits_whole(file.shape, file.dtype.itemsize)
        pixels = file.asarray()
        native = pixels.astype(pixels.dtype.newbyteorder("="))
        return [Image(native, file.axes.replace("I", "Q"))]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    pixels = single_plane(images[0], extension)
    if images[0].alpha or extension == ".pbm":
        raise SkellamError(f"{extension} cannot hold this image; write .png or .tif")
    magic = "P6" if pixels.ndim == 3 else "P5"
    netpbmfile.imwrite(path, pixels, magicnumber=magic, maxval=np.iinfo(pixels.dtype).max)
