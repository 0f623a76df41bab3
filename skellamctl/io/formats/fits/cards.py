"""The header cards that give an image's axes, steps and record."""

import math
import re
from typing import Any

from astropy.io import fits

from skellamctl.data.image import Image
from skellamctl.io import units

RECORD = "SKELLAM"
_AXES = "SKELAXES"
_CELESTIAL = re.compile("RA--|DEC-|.L(ON|AT)|..L[NT]")
_SPECTRAL = tuple("ENER FREQ WAV AWAV VRAD VOPT VELO ZOPT PI PHA CHAN".split())
_CHANNELS = ("STOKES", "BAND")
_LINEAR = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME"}  # CTYPE, for axes that have a step.
_SPELLED = {"µm": "um", "Å": "Angstrom", **{u: u for u in "pm nm mm cm m ms s min h".split()}}
# They describe the stored values that are being replaced.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", RECORD)
_SUMS = ("CHECKSUM", "DATASUM", "ZHECKSUM", "ZDATASUM")
# Cards that say nothing more than the pixels, steps and record do.
_STRUCTURE = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|NAXIS|N?EXTEND|[PG]COUNT|EXTNAME|EXTVER|LONGSTRN|COMMENT|HISTORY"
    r"|WCSAXES|C(TYPE|UNIT|RPIX|RVAL|DELT)|)\d*"
)


def _kind(header: Any, number: int) -> str:
    return str(header.get(f"CTYPE{number}", "")).upper()


def axes_of(header: Any, ndim: int) -> str:
    if header.get(_AXES):
        return str(header[_AXES])
    axes = "YX"[-ndim:]
    for number in range(3, ndim + 1):
        kind = _kind(header, number)
        choices = {_SPECTRAL: "ECK", _CHANNELS: "CKJ", ("TIME",): "T"}
        letters = next((own for kinds, own in choices.items() if kind.startswith(kinds)), "")
        axes = next((letter for letter in letters if letter not in axes), "Q") + axes
    return axes


def cfa_of(header: Any, axes: str) -> str | None:
    """A stacked colour cube often keeps its raw frames' card, and is no mosaic."""
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    in_colour = len(axes) == 3 and header.get("NAXIS3") == 3
    return pattern if re.fullmatch("[RGB]{4}", pattern) and axes[1:] and not in_colour else None


def spacing_of(header: Any, axes: str) -> dict[str, tuple[float, str]]:
    """Steps in length or time. Those on the sky or along a spectrum stay in the header."""
    steps = {}
    for number, axis in enumerate(reversed(axes), 1):
        step, unit = header.get(f"CDELT{number}"), header.get(f"CUNIT{number}")
        plain = not any(f"{matrix}{number}_{number}" in header for matrix in ("PC", "CD"))
        if plain and unit and step and _kind(header, number) == _LINEAR.get(axis):
            steps[axis] = abs(float(step)), units.canonical(str(unit))
    return steps


def sky_step(header: Any) -> float | None:
    """Degrees from one column to the next, if the first two axes lie on the sky."""
    on_sky = all(_CELESTIAL.match(_kind(header, number)) for number in (1, 2))
    if not on_sky or not str(header.get("CUNIT1") or "deg").lower().startswith("deg"):
        return None
    try:
        if "CD1_1" in header or "CD2_1" in header:
            return math.hypot(header.get("CD1_1", 0), header.get("CD2_1", 0))
        steps = (header[f"CDELT{n}"] * header.get(f"PC{n}_1", n == 1) for n in (1, 2))
        return math.hypot(*steps)
    except (KeyError, TypeError, fits.VerifyError):  # It costs only the report's scale bar.
        return None


def contents(header: Any) -> list[str]:
    """In words, what no other format has a place for."""
    kinds = {_kind(header, number) for number in range(1, header.get("NAXIS", 2) + 1)}
    others = {key for key in header if not _STRUCTURE.fullmatch(key)} - {*_STALE, *_SUMS, _AXES}
    found = {"the WCS": kinds - {"", *_LINEAR.values()}, "the FITS header's cards": others}
    return [words for words, present in found.items() if present]


def storable_steps(image: Image) -> dict[str, tuple[float, str]]:
    """The image's steps, in units that FITS has."""
    steps = {}
    for axis in _LINEAR.keys() & image.spacing.keys() & set(image.axes):
        own, base = image.spacing[axis], "s" if axis == "T" else "m"
        if units.in_unit(own, base):
            unit = own[1] if own[1] in _SPELLED else base
            steps[axis] = units.in_unit(own, unit), _SPELLED[unit]
    return steps


def add_steps(header: Any, image: Image) -> None:
    """As a linear WCS, which must name every axis."""
    steps = storable_steps(image)
    if not steps:
        return
    header["WCSAXES"] = len(image.axes)
    for number, axis in enumerate(reversed(image.axes), 1):
        step, unit = steps.get(axis, (1.0, ""))
        cards = {"CTYPE": _LINEAR.get(axis, ""), "CRPIX": 1.0, "CRVAL": 0.0, "CDELT": step}
        header.update({f"{key}{number}": value for key, value in (cards | {"CUNIT": unit}).items()})


def is_summed(header: Any) -> bool:
    return any(key in header for key in _SUMS)


def renewed(old: Any, image: Image) -> Any:
    """A copy of a header that is true of `image`."""
    header = old.copy()
    for key in (*_STALE, *_SUMS):
        header.remove(key, ignore_missing=True, remove_all=True)
    if image.axes != axes_of(header, len(image.axes)):
        header[_AXES] = (image.axes, "axes, slowest first")
    if image.cfa and image.cfa != cfa_of(header, image.axes):
        header["BAYERPAT"] = image.cfa
    if image.record is not None:
        header.setdefault("LONGSTRN", ("OGIP 1.0", "long strings go on in CONTINUE cards"))
        header[RECORD] = image.record.to_json()
        header.add_history(f"skellamctl: {image.history or image.record.kind}")
    return header
