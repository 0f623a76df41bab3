"""A bar of a round length, to lay over a picture."""

import math
from dataclasses import dataclass

from skellamctl.io import units

_MOST_SHARE = 0.3  # Of the picture's width.
_ANGLES = (("°", 1), ("′", 60), ("″", 3600))  # noqa: RUF001


@dataclass(frozen=True)
class ScaleBar:
    share: float  # Of the picture's width.
    label: str


def _in_handy_unit(length: float, unit: str) -> units.Step:
    if unit == "deg":
        sign, parts = next((each for each in _ANGLES if length * each[1] >= 1), _ANGLES[-1])
        return length * parts, sign
    if units.is_length(unit):
        names = (
            name for name in ("m", "mm", "µm", "nm") if units.in_unit((length, unit), name) >= 1
        )
        return units.in_unit((length, unit), name := next(names, "pm")), f" {name}"
    return length, f" {unit}"


def scale_bar(pixel_size: units.Step | None, width: int) -> ScaleBar | None:
    """For a picture that is `width` pixels of the image wide."""
    if pixel_size is None or not 1e-30 < pixel_size[0] < 1e30 or pixel_size[1] == "pixel":
        return None
    room, unit = _in_handy_unit(_MOST_SHARE * width * pixel_size[0], pixel_size[1])
    power = 10.0 ** math.floor(math.log10(room))
    length = max((n * power for n in (2, 5) if n * power <= room), default=power)
    return ScaleBar(_MOST_SHARE * length / room, f"{length:g}{unit}")
