"""From a picture to an image."""

import io
import warnings
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image
from PIL import BmpImagePlugin, GifImagePlugin, JpegImagePlugin, PngImagePlugin, WebPImagePlugin
from PIL.ImageFile import ImageFile

from skellamctl.io import palette
from skellamctl.io.formats.picture import blocks
from skellamctl.io.formats.picture.blocks import KEY, Chunk
from skellamctl.io.raw import TRUNCATED
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import LOSSY, Image, full_value
from skellamctl.model.record import Record

_GAMMA = "it is gamma-encoded, so its values are not linear counts; prefer the raw file"
_ORIENTATION = 0x0112
_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "CMYK": "RGB", "YCbCr": "RGB"}
# Opened directly, as ``PIL.Image.open`` refuses large pictures unless a global limit is lifted.
# Each with the most pixels that a byte of its compressed data can stand for.
_KINDS: dict[bytes, tuple[type[ImageFile], float]] = {
    b"\x89PNG": (PngImagePlugin.PngImageFile, 8 * 1040),
    b"\xff\xd8": (JpegImagePlugin.JpegImageFile, 8 * 256),
    b"BM": (BmpImagePlugin.BmpImageFile, 2**16),
    b"GIF": (GifImagePlugin.GifImageFile, np.inf),
    b"RIFF": (WebPImagePlugin.WebPImageFile, np.inf),
}
_LINEAR = (b"gAMA", (100000).to_bytes(4))  # As every other format takes counts to be.
_PNG_CHUNKS = {
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "the PNG's text"),
    **dict.fromkeys((b"gAMA", b"cHRM", b"sRGB", b"cICP"), "the PNG's gamma"),
}


def _frames(picture: ImageFile, frames: int, mode: str | None) -> np.ndarray:
    planes = []
    for frame in range(frames):
        picture.seek(frame)
        planes.append(np.array(picture.convert(mode) if mode else picture))
    return np.stack(planes) if frames > 1 else planes[0]


def _decode(content: bytes, picture: ImageFile, frames: int) -> tuple[np.ndarray, bool]:
    """The pixels, and whether a few colours in a grey ramp were taken for their places in it."""
    opaque_palette = picture.mode == "P" and "transparency" not in picture.info
    if opaque_palette and frames == 1:
        colours = np.reshape(picture.getpalette() or (), (-1, 3))
        if len(colours) == 256 and palette.is_grey_ramp(colours):
            indices = np.array(picture)
            return indices, not palette.is_grey(colours[np.unique(indices)])
    if picture.format == "PNG" and frames == 1:  # Pillow would cut 16-bit colour to 8 bits.
        pixels = imagecodecs.png_decode(content)
    elif picture.format == "PNG" and content[24] == 16:  # Its header's bit depth.
        pixels = imagecodecs.apng_decode(content)
    else:
        clear = picture.mode == "P" and not opaque_palette
        pixels = _frames(
            picture, frames, "RGBA" if clear else _MODES.get(picture.mode, picture.mode)
        )
    return pixels[..., 0] if opaque_palette and palette.is_grey(pixels) else pixels, False


def _notes(content: bytes, picture: ImageFile) -> tuple[str, ...]:
    if picture.format == "JPEG" or (picture.format == "WEBP" and b"VP8L" not in content[:4096]):
        return (LOSSY,)
    encoded = "srgb" in picture.info or abs(picture.info.get("gamma", 1) - 1) > 0.05
    return (_GAMMA,) if encoded or b"sRGB" in (picture.info.get("icc_profile") or b"") else ()


def _exif(content: bytes) -> dict[str, Any]:
    exif = PIL.Image.Exif()
    try:
        with warnings.catch_warnings(action="ignore"):  # Pillow warns of cameras' odd fields.
            exif.load(content)
            orientation, more = exif.get(_ORIENTATION), set(exif) - {_ORIENTATION}
    except Exception:  # It raises anything on damaged ones, which is no reason to refuse pixels.
        return {}
    return {
        "orientation": orientation if orientation in range(1, 9) else None,
        "exif": content.removeprefix(b"Exif\0\0") if more else None,
    }


def _png_chunks(content: bytes) -> list[Chunk]:
    wanted = (*_PNG_CHUNKS, b"eXIf")
    return [(kind, bytes(data)) for kind, data in blocks.png_chunks(content) if kind in wanted]


def _described(info: dict[Any, Any], chunks: list[Chunk]) -> dict[str, Any]:
    """The `Image` fields that are not about pixels."""
    comment, ours = info.get("comment", b""), f"{KEY} ".encode()
    comment = comment if isinstance(comment, bytes) else b""  # A PNG's is one of its chunks.
    record = info.get(KEY)
    if comment.startswith(ours):
        record, _, comment = comment.removeprefix(ours).partition(b"\n")
    exif = info.get("exif") or dict(chunks).get(b"eXIf", b"")
    chunks = [c for c in chunks if c[0] != b"eXIf" and not c[1].startswith(f"{KEY}\0".encode())]
    extras = {_PNG_CHUNKS[chunk[0]]: "png" for chunk in chunks if chunk != _LINEAR}
    xmp = None if chunks else info.get("xmp")
    extras |= {"the XMP data": "xmp"} if xmp else {}
    extras |= {"the comment": "comment"} if comment else {}
    return {
        "record": None if record is None else Record.from_json(record),
        "icc_profile": info.get("icc_profile"),
        "dpi": tuple(map(float, info["dpi"])) if min(info.get("dpi", (0,))) > 0 else None,
        "native": {"picture": {"chunks": chunks, "xmp": xmp, "comment": comment}},
        "extras": extras,
        **_exif(exif),
    }


def read(path: Path, request: Request) -> list[Image]:
    content = path.read_bytes()
    kind, densest = next((k for m, k in _KINDS.items() if content.startswith(m)), (None, 0))
    if kind is None:
        raise ValueError("it does not start as a picture does")
    chunks = _png_chunks(content) if kind is PngImagePlugin.PngImageFile else []
    if kind is GifImagePlugin.GifImageFile:
        blocks.check_gif(content)
    with kind(io.BytesIO(content)) as picture:
        frames = getattr(picture, "n_frames", 1)
        request.check_fits_whole(
            (picture.height, picture.width * frames), 10 * len(picture.getbands()) - 8
        )
        if picture.height * picture.width > densest * len(content):
            raise SkellamError(TRUNCATED)
        fields, notes = _described(picture.info, chunks), _notes(content, picture)
        if picture.mode == "CMYK":  # The profile is for inks, and the pixels become light.
            fields["icc_profile"] = None
        pixels, annotated = _decode(content, picture, frames)
    if annotated:
        fields["extras"]["the colours of the scale bar and labels"] = ""
    axes = "T" * (frames > 1) + "YXS"[: pixels.ndim - (frames > 1)]
    record = fields["record"]
    shown = pixels.dtype == np.uint8 and record is None and (bool(notes) or "S" in axes)
    opaque = full_value(pixels.dtype) if "S" in axes and pixels.shape[-1] in (2, 4) else None
    return [
        Image(pixels, axes, opaque=opaque, white=255 if shown else None, warnings=notes, **fields)
    ]
