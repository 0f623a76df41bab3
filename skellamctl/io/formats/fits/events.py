"""Bins an event list into an image or a cube, with the table's WCS and observation cards."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.io import fits

from skellamctl.data.errors import SkellamError
from skellamctl.data.events import EnergyBand
from skellamctl.data.image import Image
from skellamctl.io.formats.fits import cards, grids
from skellamctl.io.request import Request

_ENERGY_COLUMNS = ("ENERGY", "PI", "PHA")
# They describe the table and its columns, and would be false of an image.
_TABLE_CARDS = re.compile(
    r"(XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|EXT(NAME|VER)|HDU\w+|CONTENT|CHECKSUM"
    r"|DATASUM|T[A-Z]+\d+\w*|\d[A-Z]+\d+\w*|(MTYPE|MFORM|LONP|LATP)\d+|\d*DS[A-Z]+\d+|NDSKEYS|)"
)


def _holds_events(hdu: Any) -> bool:
    labels = {hdu.name, str(hdu.header.get("HDUCLAS1", "")).upper()}
    return isinstance(hdu, fits.BinTableHDU) and bool(labels & {"EVENTS", "STDEVT"})


def chosen_table(hdus: Any, request: Request) -> Any:
    """The event list to read, or None. Beside an image, it must be asked for."""
    tables = {number: hdu for number, hdu in enumerate(hdus) if _holds_events(hdu)}
    if request.hdu is not None:
        wanted = request.hdu.upper()
        return next((hdu for n, hdu in tables.items() if wanted in (str(n), hdu.name)), None)
    asked = request.bin is not None or request.energy is not None
    if asked or not any(hdu.is_image and hdu.size for hdu in hdus):
        return next(iter(tables.values()), None)
    return None


def _channels(table: Any, band: EnergyBand, geometric: bool) -> tuple[np.ndarray, dict[str, Any]]:
    """Each event's channel, or -1 outside the band; and the WCS of those channels."""
    name = next((name for name in _ENERGY_COLUMNS if grids.column_number(table, name)), None)
    if name is None:
        raise SkellamError("its event list has no ENERGY, PI or PHA column; leave out --energy")
    energy, bins = grids.column(table, name), band.bins or 1
    unit = str(table.header.get(f"TUNIT{grids.column_number(table, name)}", ""))
    geometric = geometric and band.low > 0 and name == "ENERGY"
    edges = (np.geomspace if geometric else np.linspace)(band.low, band.high, bins + 1)
    channels = np.searchsorted(edges, energy, "right") - 1
    channels[channels == bins] = -1
    if channels.max() < 0:
        span = np.fmin.reduce(energy), np.fmax.reduce(energy)
        raise SkellamError(
            f"no event lies from {band.low:g} to {band.high:g}, as its {name} runs from "
            f"{span[0]:g} to {span[1]:g} {unit}".strip()
            + "; give --energy in those units"
        )
    kind = "ENER-LOG" if geometric else name
    step = band.low * math.log(edges[1] / edges[0]) if geometric else edges[1] - edges[0]
    return channels, {"CTYPE": kind, "CUNIT": unit, "CRPIX": 0.5, "CRVAL": band.low, "CDELT": step}


def _complete_dates(header: Any) -> None:
    """Missions give each date in one form, and WCS readers warn unless they find both."""
    from astropy.wcs import Wcsprm

    dates = fits.Header([card for card in header.cards if card.keyword.startswith(("DATE", "MJD"))])
    dates["WCSAXES"] = 1  # Or the parser finds nothing to read.
    with suppress(ValueError):  # A date that cannot be read stays as it is.
        times = Wcsprm(dates.tostring().encode(), relax=True, warnings=False)
        times.datfix()
        if "MJDREF" in dates or "MJDREFI" in dates:
            header.setdefault("DATEREF", times.dateref)
        for when in ("OBS", "BEG", "END"):
            if math.isfinite(day := getattr(times, f"mjd{when.lower()}")):
                header.setdefault(f"MJD-{when}", day)


def _header(table: Any, axes: list[dict[str, Any]], size: float, band: EnergyBand | None) -> Any:
    kept = [card for card in table.header.cards if not _TABLE_CARDS.fullmatch(card.keyword)]
    header = fits.Header(kept, copy=True)
    for number, wcs in enumerate(axes, 1):
        header.update({f"{key}{number}": value for key, value in wcs.items()})
    if "RADECSYS" in header:  # Fermi's old spelling.
        header["RADESYS"] = header.pop("RADECSYS")
    _complete_dates(header)
    header["BUNIT"] = "count"
    within = f", energy {band.low:g} to {band.high:g}" if band else ""
    header.add_history(f"skellamctl: events binned by {size:g}{within}")
    return header


def _size(field: grids.Field, request: Request) -> float:
    if request.bin is None:
        return field.sensible_size()
    if field.whole and request.bin % 1:
        raise SkellamError(
            f"its X and Y are whole numbers, which pixels of {request.bin:g} would stripe; "
            "give a whole --bin"
        )
    return request.bin


def binned(table: Any, request: Request) -> Image:
    """The grid covers all events, whatever their energy, so that every band has the same one."""
    field = grids.field_of(table)
    used = field.known
    if not used.any():
        raise SkellamError("its event list has no event with a position; check its filters")
    size, cautions = _size(field, request), []
    if unplaced := np.count_nonzero(~used):
        cautions.append(f"{unplaced} events have no position, and are left out")
    places = [coordinate.pixels(size) for coordinate in (field.y, field.x)]
    firsts = [float(pixels[used].min()) for pixels in places]
    places = [pixels - first for pixels, first in zip(places, firsts, strict=True)]
    shape = [int(pixels[used].max()) + 1 for pixels in places]
    axes = [field.x.wcs(size, firsts[1]), field.y.wcs(size, firsts[0])]
    if request.bin is None:
        cautions.append(
            f"its events are binned by {size:g} {field.unit}, into {shape[1]} x {shape[0]} pixels; "
            "give --bin for another size"
        )
    if (band := request.energy) is not None:
        # Gamma-ray spectra span decades, and their tables are those without X and Y.
        channels, spectral = _channels(table, band, geometric=field.unit == "deg")
        used &= channels >= 0
        if band.bins:
            places, shape, axes = [channels, *places], [band.bins, *shape], [*axes, spectral]
    if 16 * math.prod(shape) > request.memory:
        raise SkellamError(
            f"binned by {size:g} {field.unit}, its {' x '.join(map(str, shape))} pixels do not "
            "fit in memory; give a larger --bin or fewer energy bins, or raise --max-memory"
        )
    counts = np.zeros(shape, np.int32)
    np.add.at(counts, tuple(pixels[used].astype(int) for pixels in places), 1)
    header = _header(table, axes, size, band)
    return Image(
        counts,
        "EYX"[-len(shape) :],
        name=table.name,
        upward=True,
        sky_step=cards.sky_step(header),
        cautions=tuple(cautions),
        native={"fits": (None, header)},
        extras=dict.fromkeys(cards.contents(header), "fits"),
        bin=size,
    )
