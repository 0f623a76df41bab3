"""From an image to a picture."""

import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image

from skellamctl.io.formats.picture import blocks
from skellamctl.io.formats.picture.blocks import KEY, Chunk
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image

_ORIENTATION = 0x0112
_EXIF_MARK = b"Exif\0\0"
_LONGEST_JPEG_EXIF = 65533 - len(_EXIF_MARK)
_CAMERA = {"icc_profile", "orientation", "exif"}
_KEPT = {
    "PNG": {*_CAMERA, "dpi", "png"},
    "JPEG": {*_CAMERA, "dpi", "xmp", "comment"},
    "WEBP": {*_CAMERA, "xmp"},
    "BMP": {"dpi"},
    "GIF": {"comment"},
}


def _kind(extension: str) -> str:
    return extension[1:].upper().replace("JPG", "JPEG")


def kept(images: Sequence[Image], extension: str) -> set[str]:
    too_long = _kind(extension) == "JPEG" and len(images[0].exif or b"") > _LONGEST_JPEG_EXIF
    return _KEPT[_kind(extension)] - ({"exif"} if too_long else set())


def single_plane(image: Image, extension: str) -> np.ndarray:
    """The pixels as (Y, X) or (Y, X, samples), which is all that such formats hold."""
    pixels, colour = image.pixels, "S" in image.axes
    pixels = np.moveaxis(pixels, image.axes.index("S"), -1) if colour else pixels[..., None]
    if pixels.ndim < 3 or pixels.size != np.prod(pixels.shape[-3:]) or pixels.shape[-1] > 4:
        raise SkellamError(
            f"{extension} holds one 2-D picture, not axes {image.axes}; write .tif instead"
        )
    pixels = pixels.reshape(pixels.shape[-3:])
    return np.ascontiguousarray(pixels if colour else pixels[..., 0])


def _exif(image: Image, extension: str) -> bytes:
    """The source's own bytes if it has any, as makers' notes do not survive being moved."""
    if image.exif and "exif" in kept([image], extension):
        return image.exif
    if not image.orientation:
        return b""
    exif = PIL.Image.Exif()
    exif[_ORIENTATION] = image.orientation
    return exif.tobytes().removeprefix(_EXIF_MARK)


def _png(pixels: np.ndarray, image: Image) -> bytes:
    chunks: list[Chunk] = [*image.native.get("picture", {}).get("chunks", ())]
    if image.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(image.icc_profile)))
    if image.dpi:
        dots = (min(round(dots / 0.0254), 2**31 - 1) for dots in image.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *dots, 1)))
    if exif := _exif(image, ".png"):
        chunks.append((b"eXIf", exif))
    if image.record:
        chunks.append((b"tEXt", f"{KEY}\0{image.record.to_json()}".encode()))
    encoded, header = bytes(imagecodecs.png_encode(pixels, level=3)), 33
    return encoded[:header] + b"".join(map(blocks.packed, chunks)) + encoded[header:]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    image, kind = images[0], _kind(extension)
    pixels, own = single_plane(image, extension), image.native.get("picture", {})
    if kind == "PNG":
        path.write_bytes(_png(pixels, image))
        return
    if (image.alpha and kind != "WEBP") or (pixels.ndim == 3 and kind == "GIF"):
        raise SkellamError(
            f"{extension} cannot hold these colours or their alpha; write .png or .tif"
        )
    options: dict[str, Any] = {"icc_profile": image.icc_profile, "dpi": image.dpi}
    options |= {key: own.get(key) for key in ("xmp", "comment")}
    if exif := _exif(image, extension):
        options["exif"] = _EXIF_MARK + exif
    if kind == "WEBP":
        if pixels.ndim == 2 or pixels.shape[-1] < 3:
            raise SkellamError(".webp has no grey mode; write .png or .tif")
        options.update(lossless=True, exact=True)
    elif kind == "JPEG" and image.record:
        lines = (f"{KEY} {image.record.to_json()}".encode(), own.get("comment"))
        options.update(quality=98, subsampling=0, comment=b"\n".join(filter(None, lines))[:65533])
    PIL.Image.fromarray(pixels).save(path, kind, **{k: v for k, v in options.items() if v})
