"""Writes a mosaic as a 16-bit DNG. Spare bits hold the estimate's fractions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from skellamctl.io.formats.camera import description as tags
from skellamctl.io.formats.camera.description import Description, Tag, rationals
from skellamctl.io.formats.tiff import exif
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image
from skellamctl.model.record import Record

_TOP = 2**16 - 1
_LEVEL_PRECISION = 256


def _level_tags(described: Description, stretch: float) -> dict[int, Tag]:
    found = {}
    for code, values in described.levels.items():
        if code == tags.WHITE:
            found[code] = tags.LONG, 1, min(round(values.max() * stretch), _TOP)
        else:
            kind = tags.RATIONAL if code == tags.BLACK else tags.SIGNED_RATIONAL
            found[code] = rationals(values * stretch, kind, _LEVEL_PRECISION)
    return found


def write(path: Path, images: Sequence[Image], extension: str) -> list[str]:
    (image,) = images
    described = image.native.get("camera")
    if described is None or image.origin:
        raise SkellamError("a DNG is made only of a camera's whole raw frame; write .tif or .fits")
    values, stretch = image.pixels, 1.0
    if values.dtype.kind == "f":
        stretch = 2.0 ** math.floor(math.log2(_TOP / described.levels[tags.WHITE].max()))
    missing, black = np.isnan(values), np.mean(described.levels.get(tags.BLACK, 0))
    stored = np.rint(np.where(missing, black, values) * stretch).clip(0, _TOP).astype(np.uint16)
    fields = {**described.tags, **_level_tags(described, stretch)}
    camera = image.exif if image.exif and exif.can_write(image.exif) else None
    texts = exif.texts(camera).items() if camera else ()
    fields = {code: (tags.TEXT, 0, text) for code, text in texts} | fields
    extra = [(code, *tag, True) for code, tag in fields.items()]
    tifffile.imwrite(
        path,
        stored,
        photometric=tags.MOSAIC,
        description=replace(image.record or Record("denoised"), stretch=stretch).to_json(),
        software="skellamctl",
        metadata=None,
        extratags=[
            (254, tags.LONG, 1, 0, True),
            *extra,
            *(exif.stand_ins(camera) if camera else ()),
        ],
    )
    if camera:
        exif.append(path, camera)
    return ["DNG cannot mark missing pixels, so they are black; add --fill"] * bool(missing.any())
