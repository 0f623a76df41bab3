"""The header cards that give an image's axes, steps and record."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.io import fits

from skellamctl.io import coordinates, units
from skellamctl.io.coordinates import Line, Places
from skellamctl.model import axis_names
from skellamctl.model.image import Image

RECORD = "SKELLAM"
_AXES = "SKELAXES"
_CELESTIAL = re.compile("RA--|DEC-|.L(ON|AT)|..L[NT]")
_LINEAR = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME"}  # CTYPE, for axes that have a step.
_SPELLED = {"µm": "um", "Å": "Angstrom", **{u: u for u in "pm nm mm cm m ps ns ms s min h".split()}}
_SPECTRAL = {"eV": "ENER", "Hz": "FREQ", "m-1": "WAVN"}  # CTYPE, by the end of the unit.
_WAVENUMBERS = ("1/cm", "cm^-1")
_CURVED = re.compile("-(TAB|GR[IA]|.2.)$")  # Spectral axes that are neither linear nor logarithmic.
# They describe the stored values that are being replaced.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "ERRDATA", RECORD)
_SUMS = ("CHECKSUM", "DATASUM", "ZHECKSUM", "ZDATASUM")
# Cards that say nothing more than the pixels, steps and record do.
_STRUCTURE = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|NAXIS|N?EXTEND|[PG]COUNT|EXTNAME|EXTVER|LONGSTRN|COMMENT|HISTORY"
    r"|WCSAXES|C(TYPE|UNIT|RPIX|RVAL|DELT)|)\d*"
)


def _kind(header: Any, number: int) -> str:
    return str(header.get(f"CTYPE{number}", "")).upper()


def _letter(header: Any, number: int) -> str:
    kind = _kind(header, number)
    return "E" if kind.startswith("CHAN") else axis_names.letter(kind)  # A spectrometer's channel.


def axes_of(header: Any, shape: tuple[int, ...]) -> str:
    """If any axis has a type, the first two are the plane, as viewers take them to be."""
    if header.get(_AXES):
        return str(header[_AXES])
    if not any(_kind(header, number + 1) for number in range(len(shape))):
        return axis_names.unnamed(shape)
    outer = [axis_names.NAMES.get(_letter(header, n)) for n in range(len(shape), 2, -1)]
    return axis_names.letters([*outer, *"yx"][-len(shape) :], shape)


def cfa_of(header: Any, axes: str) -> str | None:
    """A stacked colour cube often keeps its raw frames' card, and is no mosaic."""
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    in_colour = len(axes) == 3 and header.get("NAXIS3") == 3
    known = re.fullmatch("[RGB]*", pattern) and len(pattern) in (4, 16, 36)
    return pattern if known and axes[1:] and not in_colour else None


def places_of(header: Any, axes: str, shape: tuple[int, ...]) -> dict[str, Places]:
    """In length, in time, or along a spectrum. The sky's stay in the header."""
    found = {}
    for number, (axis, count) in enumerate(zip(axes[::-1], shape[::-1], strict=True), 1):
        kind, pair = _kind(header, number), f"{number}_{number}"
        unit = str(header.get(f"CUNIT{number}") or "")
        # Across a plane, a wavelength would pass for the pixel's size.
        mistakable = len(axes) > 1 and units.is_length(units.canonical(unit))
        spectral = axis == "E" or (_letter(header, number) == "E" and not mistakable)
        rotated = (
            axis in "YX" and len(axes) > 1 and (f"PC{pair}" in header or f"CD{pair}" in header)
        )
        if rotated or _CURVED.search(kind) or not (spectral or kind == _LINEAR.get(axis)):
            continue
        with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
            step = header.get(f"CD{pair}") or header[f"CDELT{number}"] * header.get(f"PC{pair}", 1)
            origin = float(header.get(f"CRVAL{number}", 0))
            moves = float(step) * (np.arange(1, count + 1) - header.get(f"CRPIX{number}", 0))
            values = origin * np.exp(1 / origin * moves) if kind[4:] == "-LOG" else origin + moves
            found[axis] = values, unit
    return found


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


def _spectral_kind(unit: str) -> str:
    if units.is_length(unit) or units.is_time(unit):
        return "WAVE" if units.is_length(unit) else "DTIME"
    return next((kind for end, kind in _SPECTRAL.items() if unit.endswith(end)), "SPECTRAL")


def storable_lines(image: Image) -> dict[str, tuple[str, Line]]:
    """Each axis's CTYPE and places, in units that FITS has."""
    found = {}
    for axis in image.axes:
        if (line := coordinates.line_of(image, axis)) is None:
            continue
        base = "s" if units.is_time(line.unit) else "m"
        if factor := units.in_unit((1, line.unit), line.unit if line.unit in _SPELLED else base):
            unit = _SPELLED.get(line.unit, base)
            kind = _LINEAR.get(axis) if base == ("s" if axis == "T" else "m") else None
        else:
            factor, unit = 1, "cm-1" if line.unit in _WAVENUMBERS else line.unit
            kind = _spectral_kind(unit) if unit.endswith(tuple(_SPECTRAL)) else None
        kind = _spectral_kind(units.canonical(unit)) if axis == "E" else kind
        if kind and unit.isascii():
            found[axis] = (
                kind,
                Line(line.origin * factor, float(f"{line.step * factor:.15g}"), unit),
            )
    return found


def add_lines(header: Any, image: Image) -> None:
    """As a linear WCS, which must name every axis."""
    lines = storable_lines(image)
    if not lines:
        return
    header["WCSAXES"] = len(image.axes)
    for number, axis in enumerate(reversed(image.axes), 1):
        kind, line = lines.get(axis, (_LINEAR.get(axis, ""), Line(image.start(axis), 1.0, "")))
        cards = {"CTYPE": kind, "CRVAL": line.origin, "CDELT": line.step, "CUNIT": line.unit}
        cards["CRPIX"] = 1.0 + image.start(axis)  # As the source's, since a crop moves it later.
        header.update({f"{key}{number}": value for key, value in cards.items()})


def is_summed(header: Any) -> bool:
    return any(key in header for key in _SUMS)


def disowned(old: Any) -> Any:
    """The header of the input's errors, so that no program attaches them to the result."""
    header = old.copy()
    for key in ("SCIDATA", "CHECKSUM", "ZHECKSUM"):
        header.remove(key, ignore_missing=True, remove_all=True)
    if str(header.get("EXTNAME")).upper() == "UNCERT":  # Astropy attaches it by its name alone.
        header["EXTNAME"] = "INPUT_UNCERT"
    header["ERRORSOF"] = ("input", "not of the images that skellamctl replaced")
    return header


def renewed(old: Any, image: Image) -> Any:
    """A copy of a header that is true of `image`."""
    header = old.copy()
    for key in (*_STALE, *_SUMS):
        header.remove(key, ignore_missing=True, remove_all=True)
    if image.axes != axes_of(header, image.pixels.shape):
        header[_AXES] = (image.axes, "axes, slowest first")
    if image.cfa and image.cfa != cfa_of(header, image.axes):
        header["BAYERPAT"] = image.cfa
    if image.record is not None:
        header.setdefault("LONGSTRN", ("OGIP 1.0", "long strings go on in CONTINUE cards"))
        header[RECORD] = image.record.to_json()
        header.add_history(f"skellamctl: {image.history or image.record.kind}")
    return header
