"""PNG, JPEG, BMP, GIF and WebP."""

import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import imageio.v3 as iio
import numpy as np
import PIL.Image

from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import LOSSY, Image, full_value
from skellamctl.model.record import Record

KEY = "skellamctl"
_GAMMA = "it is gamma-encoded, so its values are not linear counts; prefer the raw file"
_ORIENTATION = 0x0112
_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "CMYK": "RGB", "YCbCr": "RGB"}


def _decode(path: Path, picture: PIL.Image.Image, frames: int) -> np.ndarray:
    if picture.format == "PNG" and frames == 1:  # Pillow would cut 16-bit colour to 8 bits.
        picture.verify()
        return imagecodecs.png_decode(path.read_bytes())
    mode = _MODES.get(picture.mode)
    if picture.mode == "P" and "transparency" in picture.info:
        mode = "RGBA"
    with iio.imopen(path, "r", plugin="pillow") as file:
        pixels = file.read(index=... if frames > 1 else 0, mode=mode)
    grey_palette = picture.mode == "P" and mode == "RGB" and (pixels == pixels[..., :1]).all()
    return pixels[..., 0] if grey_palette else pixels


def _cautions(path: Path, picture: PIL.Image.Image) -> tuple[str, ...]:
    if picture.format in ("JPEG", "MPO"):
        return (LOSSY,)
    if picture.format == "WEBP" and b"VP8L" not in path.read_bytes()[:4096]:
        return (LOSSY,)
    encoded = "srgb" in picture.info or abs(picture.info.get("gamma", 1) - 1) > 0.05
    return (_GAMMA,) if encoded or b"sRGB" in (picture.info.get("icc_profile") or b"") else ()


def read(path: Path, request: Request) -> list[Image]:
    PIL.Image.MAX_IMAGE_PIXELS = None  # Our own limit, below, takes its place.
    with PIL.Image.open(path) as picture:
        frames = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
        request.check_fits_whole(
            (picture.height, picture.width * frames), 10 * len(picture.getbands()) - 8
        )
        info, exif = picture.info, PIL.Image.Exif()
        exif.load(info.get("exif", b""))
        comment = info.get("comment", b"")
        marked = isinstance(comment, bytes) and comment.startswith(f"{KEY} ".encode())
        record = comment[len(KEY) + 1 :] if marked else info.get(KEY)
        cautions, pixels = _cautions(path, picture), _decode(path, picture, frames)
    axes = "T" * (frames > 1) + "YXS"[: pixels.ndim - (frames > 1)]
    image = Image(
        pixels,
        axes,
        None if record is None else Record.from_json(record),
        opaque=full_value(pixels.dtype) if "S" in axes and pixels.shape[-1] in (2, 4) else None,
        cautions=cautions,
        icc_profile=info.get("icc_profile"),
        orientation=exif.get(_ORIENTATION),
        dpi=tuple(map(float, info["dpi"])) if min(info.get("dpi", (0,))) > 0 else None,  # type: ignore[arg-type]
    )
    return [image]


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


def _exif(image: Image) -> bytes:
    exif = PIL.Image.Exif()
    exif[_ORIENTATION] = image.orientation
    return exif.tobytes()


def _png(pixels: np.ndarray, image: Image) -> bytes:
    chunks = {}
    if image.icc_profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(image.icc_profile)
    if image.dpi:
        chunks[b"pHYs"] = struct.pack(">IIB", *(round(dots / 0.0254) for dots in image.dpi), 1)
    if image.orientation:
        chunks[b"eXIf"] = _exif(image).removeprefix(b"Exif\0\0")
    if image.record:
        chunks[b"tEXt"] = f"{KEY}\0{image.record.to_json()}".encode()
    extra = b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
    encoded, header = bytes(imagecodecs.png_encode(pixels, level=3)), 33
    return encoded[:header] + extra + encoded[header:]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    image = images[0]
    pixels = single_plane(image, extension)
    if extension == ".png":
        path.write_bytes(_png(pixels, image))
        return
    if (image.alpha and extension != ".webp") or (pixels.ndim == 3 and extension == ".gif"):
        raise SkellamError(
            f"{extension} cannot hold these colours or their alpha; write .png or .tif"
        )
    options: dict[str, Any] = {"icc_profile": image.icc_profile, "dpi": image.dpi}
    if image.orientation:
        options["exif"] = _exif(image)
    if extension == ".webp":
        if pixels.ndim == 2 or pixels.shape[-1] < 3:
            raise SkellamError(".webp has no grey mode; write .png or .tif")
        options.update(lossless=True, exact=True)
    elif extension in (".jpg", ".jpeg") and image.record:
        options.update(quality=98, subsampling=0, comment=f"{KEY} {image.record.to_json()}")
    given = {name: value for name, value in options.items() if value is not None}
    path.write_bytes(iio.imwrite("<bytes>", pixels, plugin="pillow", extension=extension, **given))
