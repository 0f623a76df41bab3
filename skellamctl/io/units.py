"""Units of length and time, as the formats spell them. Our names for them are OME's."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

Step = tuple[float, str]  # A size, and its unit.


class _Unit(NamedTuple):
    base: str  # "m" or "s".
    size: float  # In the base unit.
    word: str  # OME-Zarr's name.


_PREFIXES = dict(
    zip(
        [*"yzafpnµmcd", "", "da", *"hkMGTPEZY"],
        zip(
            (*range(-24, -2, 3), -2, -1, 0, 1, 2, *range(3, 25, 3)),
            "yocto,zepto,atto,femto,pico,nano,micro,milli,centi,deci,,deca,hecto,kilo,mega,giga,"
            "tera,peta,exa,zetta,yotta".split(","),
            strict=True,
        ),
        strict=True,
    )
)
_UNITS = {
    **{
        letter + base: _Unit(base, float(f"1e{power}"), prefix + word)
        for base, word in (("m", "meter"), ("s", "second"))
        for letter, (power, prefix) in _PREFIXES.items()
    },
    "Å": _Unit("m", 1e-10, "angstrom"),
    "thou": _Unit("m", 0.0254 / 1000, "thou"),
    "pt": _Unit("m", 0.0254 / 72, "point"),
    "li": _Unit("m", 0.0254 / 12, "line"),
    "in": _Unit("m", 0.0254, "inch"),
    "ft": _Unit("m", 0.3048, "foot"),
    "yd": _Unit("m", 0.9144, "yard"),
    "mi": _Unit("m", 1609.344, "mile"),
    "ua": _Unit("m", 149597870700.0, "astronomical unit"),
    "ly": _Unit("m", 9460730472580800.0, "light year"),
    "pc": _Unit("m", 3.0856775814913673e16, "parsec"),
    "min": _Unit("s", 60.0, "minute"),
    "h": _Unit("s", 3600.0, "hour"),
    "d": _Unit("s", 86400.0, "day"),
}
# In lower case. Symbols are not here, as case tells them apart: mm is not Mm.
_SPELLINGS = {
    **{unit.word: name for name, unit in _UNITS.items()},
    **{"a": "Å", "å": "Å", "ångström": "Å", "um": "µm", "micron": "µm", "inches": "in"},
    **{"feet": "ft", "us": "µs", "sec": "s", "msec": "ms", "usec": "µs", "µsec": "µs"},
    **{"nsec": "ns", "psec": "ps", "min": "min", "hr": "h", "px": "pixel", "pixel": "pixel"},
}


def canonical(unit: str) -> str:
    """Our name for a unit, or the name as given if it is unknown."""
    name = unit.strip().replace("\N{GREEK SMALL LETTER MU}", "µ")
    if name in _UNITS:
        return name
    word = name.lower().replace("metre", "meter")
    return _SPELLINGS.get(word) or _SPELLINGS.get(word.removesuffix("s"), unit)


def is_length(unit: str) -> bool:
    return unit in _UNITS and _UNITS[unit].base == "m"


def is_time(unit: str) -> bool:
    return unit in _UNITS and _UNITS[unit].base == "s"


def spelled_out(unit: str) -> str:
    return _UNITS[unit].word if unit in _UNITS else unit


def in_unit(size: Step, unit: str) -> float:
    """A step in another unit. If it cannot be converted, 0, which formats take for unknown."""
    step, own = size
    if own == unit:
        return step
    if own not in _UNITS or unit not in _UNITS or _UNITS[own].base != _UNITS[unit].base:
        return 0.0
    return float(f"{step * _UNITS[own].size / _UNITS[unit].size:.15g}")


def handy(size: Step) -> Step:
    """A length in the unit that a microscopist would use: 3.4 µm, not 3.4e-06 m."""
    if not is_length(size[1]):
        return size
    unit = next((u for u in ("m", "mm", "µm", "nm") if in_unit(size, u) >= 0.1), "pm")
    return in_unit(size, unit), unit


def usable(steps: dict[str, Step]) -> dict[str, Step]:
    """Without the zeros and NaNs that files give for a step that is unknown."""
    return {axis: step for axis, step in steps.items() if 0 < step[0] < math.inf}


def durations(values: Iterable[Any]) -> tuple[float, ...]:
    """Frames' durations, or none if any is unknown."""
    try:
        found = tuple(map(float, values))
    except (TypeError, ValueError):
        return ()
    return found if all(0 < value < math.inf for value in found) else ()
