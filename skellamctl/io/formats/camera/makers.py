"""Reads the visible part of a maker's own raw file, through LibRaw."""

from pathlib import Path
from typing import Any

import numpy as np

from skellamctl.io.formats.camera import description as tags
from skellamctl.io.formats.camera.description import Description, Tag, rationals
from skellamctl.io.formats.tiff import exif
from skellamctl.io.request import Request
from skellamctl.model.image import Image

_ORIENTATIONS = {3: 3, 5: 8, 6: 6}  # LibRaw's flips, as EXIF's.
_DAYLIGHT = 21  # D65, for which LibRaw's matrices are.
_PRECISION = 10_000


def _colour_tags(raw: Any) -> dict[int, Tag]:
    matrix = np.array(raw.rgb_xyz_matrix)[:3]
    found = {
        tags.COLOUR_MATRIX: rationals(
            matrix if matrix.any() else np.eye(3), tags.SIGNED_RATIONAL, _PRECISION
        ),
        tags.ILLUMINANT: (tags.SHORT, 1, _DAYLIGHT),
    }
    if min(balance := raw.camera_whitebalance[:3]) > 0:
        found[tags.NEUTRAL] = rationals(balance[1] / np.array(balance), tags.RATIONAL, _PRECISION)
    return found


def read(path: Path, request: Request) -> Image:
    import rawpy

    with path.open("rb") as file, rawpy.imread(file) as raw:
        request.check_fits_whole((raw.sizes.raw_height, raw.sizes.raw_width), 4)
        if raw.raw_pattern is None or raw.num_colors != 3:
            raise tags.no_mosaic()
        tags.check_cell(raw.raw_pattern.shape)
        size = raw.raw_pattern.shape
        cell = raw.raw_colors_visible[: size[0], : size[1]].ravel()
        pattern = "".join(chr(raw.color_desc[number]) for number in cell)
        orientation = _ORIENTATIONS.get(raw.sizes.flip, 1)
        fields: dict[int, Tag] = {
            tags.ORIENTATION: (tags.SHORT, 1, orientation),
            tags.CFA_SIZE: (tags.SHORT, 2, size),
            tags.CFA_PATTERN: (tags.BYTE, len(pattern), bytes(map(tags.COLOURS.index, pattern))),
            tags.VERSION: (tags.BYTE, 4, bytes((1, 4, 0, 0))),
            tags.BACKWARD_VERSION: (tags.BYTE, 4, bytes((1, 1, 0, 0))),
            tags.CAMERA_MODEL: (tags.TEXT, 0, f"{path.suffix[1:].upper()} camera"),
            tags.BLACK_SIZE: (tags.SHORT, 2, size),
            **_colour_tags(raw),
        }
        black, white = np.take(raw.black_level_per_channel, cell), np.array([raw.white_level])
        return Image(
            np.array(raw.raw_image_visible),
            "YX",
            orientation=orientation,
            exif=exif.of_raw(path.read_bytes()),
            cfa=pattern,
            native={"camera": Description(fields, {tags.BLACK: black, tags.WHITE: white})},
            extras=tags.EXTRAS | {"the maker's own metadata": ""},
        )
