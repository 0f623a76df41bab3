"""What a raw converter needs to know of a mosaic, in DNG's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skellamctl.model.errors import SkellamError

Tag = tuple[int, int, Any]  # TIFF's type, count and value.
BYTE, TEXT, SHORT, LONG, RATIONAL, SIGNED_RATIONAL = 1, 2, 3, 4, 5, 10
MOSAIC = 32803  # As a photometric interpretation.
ORIENTATION, CFA_SIZE, CFA_PATTERN = 274, 33421, 33422
VERSION, BACKWARD_VERSION, CAMERA_MODEL = 50706, 50707, 50708
BLACK_SIZE, BLACK, BLACK_BY_COLUMN, BLACK_BY_ROW, WHITE = 50713, 50714, 50715, 50716, 50717
COLOUR_MATRIX, NEUTRAL, ILLUMINANT, ACTIVE_AREA = 50721, 50728, 50778, 50829
COLOURS = "RGBCMYW"  # By DNG's numbers.
EXTRAS = {"the camera's colour data": "camera"}


@dataclass(frozen=True)
class Description:
    tags: Mapping[int, Tag]  # Those that hold whatever the pixels' scale is.
    levels: Mapping[int, np.ndarray]  # Black and white, by tag, in the pixels' units.


def rationals(values: Sequence[float] | np.ndarray, kind: int, denominator: int) -> Tag:
    pairs = [(round(value * denominator), denominator) for value in np.ravel(values).tolist()]
    return kind, len(pairs), tuple(number for pair in pairs for number in pair)


def check_cell(shape: Sequence[int]) -> None:
    if tuple(shape) not in ((2, 2), (4, 4), (6, 6)):
        raise SkellamError(
            f"its colours repeat every {' x '.join(map(str, shape))} pixels, and only Bayer, "
            "quad Bayer and X-Trans mosaics are known; develop it to a linear 16-bit TIFF, and "
            "give that"
        )


def no_mosaic() -> SkellamError:
    return SkellamError(
        "it holds no colour mosaic; develop it to a linear 16-bit TIFF, and give that"
    )
