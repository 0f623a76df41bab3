"""Bins an event list into an image or a cube, with the table's WCS and observation cards."""

import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from skellamctl.io import coordinates
from skellamctl.io.formats.fits import cards, grids, maps
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.events import EnergyBand
from skellamctl.model.image import Image

_ENERGY_COLUMNS = ("ENERGY", "PI", "PHA")
# They describe the table and its columns, and would be false of an image.
_TABLE_CARDS = re.compile(
    r"(XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|EXT(NAME|VER)|HDU\w+|CONTENT|CHECKSUM"
    r"|DATASUM|T[A-Z]+\d+\w*|\d[A-Z]+\d+\w*|(MTYPE|MFORM|LONP|LATP)\d+|\d*DS[A-Z]+\d+|NDSKEYS|)"
)


class _Grid(NamedTuple):
    places: list[np.ndarray]  # Each event's row and column; NaN if it is off the grid.
    shape: list[int]
    wcs: dict[str, Any]
    size: float  # Of a pixel, in the table's units.
    notes: list[str]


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


def _whole_edges(band: EnergyBand) -> np.ndarray:
    """Bins of as many whole channels each, as any others would stripe the spectrum."""
    first, count = math.ceil(band.low), max(math.ceil(band.high) - math.ceil(band.low), 1)
    width = max(round(count / (band.bins or 1)), 1)
    return first - 0.5 + width * np.arange(count // width + 1)


def _channels(
    table: Any, band: EnergyBand, geometric: bool
) -> tuple[np.ndarray, int, dict[str, Any], list[str]]:
    """Each event's channel, or -1 outside the band; their number; their WCS; and any warning."""
    name = next((name for name in _ENERGY_COLUMNS if grids.column_number(table, name)), None)
    if name is None:
        raise SkellamError("its event list has no ENERGY, PI or PHA column; leave out --energy")
    energy, notes = grids.column(table, name), []
    unit = str(table.header.get(f"TUNIT{grids.column_number(table, name)}", ""))
    whole = grids.is_whole(table, name)
    geometric = geometric and band.low > 0 and name == "ENERGY" and not whole
    edges = (np.geomspace if geometric else np.linspace)(band.low, band.high, (band.bins or 1) + 1)
    if whole and band.bins:
        edges = _whole_edges(band)
        if (len(edges) - 1, edges[-1] + 0.5) != (band.bins, math.ceil(band.high)):
            notes.append(
                f"its {name} is in whole channels, so the cube has {len(edges) - 1} bins of "
                f"{edges[1] - edges[0]:g}, from {edges[0] + 0.5:g} to {edges[-1] - 0.5:g}"
            )
    channels = np.searchsorted(edges, energy, "right") - 1
    channels[channels == len(edges) - 1] = -1
    if channels.max() < 0:
        span = np.fmin.reduce(energy), np.fmax.reduce(energy)
        raise SkellamError(
            f"no event lies from {band.low:g} to {band.high:g}, as its {name} runs from "
            f"{span[0]:g} to {span[1]:g} {unit}".strip()
            + "; give --energy in those units"
        )
    kind = "ENER-LOG" if geometric else name
    step = band.low * math.log(edges[1] / edges[0]) if geometric else edges[1] - edges[0]
    wcs = {"CTYPE": kind, "CUNIT": unit, "CRPIX": 0.5, "CRVAL": edges[0], "CDELT": step}
    return channels, len(edges) - 1, _numbered(wcs, 3), notes


def _numbered(wcs: dict[str, Any], number: int) -> dict[str, Any]:
    return {f"{key}{number}": value for key, value in wcs.items()}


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


def _header(table: Any, wcs: dict[str, Any], size: float, band: EnergyBand | None) -> Any:
    kept = [card for card in table.header.cards if not _TABLE_CARDS.fullmatch(card.keyword)]
    header = fits.Header(kept, copy=True)
    if "RADECSYS" in header:  # Fermi's old spelling.
        header["RADESYS"] = header.pop("RADECSYS")
    header.update(wcs)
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


def _own_grid(field: grids.Field, request: Request) -> _Grid:
    """It covers the events whatever their energy, so that every band has the same one."""
    bulk = field.without_strays()
    used, size, notes = bulk.known, _size(bulk, request), []
    places = [np.where(used, side.pixels(size), np.nan) for side in (bulk.y, bulk.x)]
    firsts = [float(pixels[used].min()) for pixels in places]
    places = [pixels - first for pixels, first in zip(places, firsts, strict=True)]
    shape = [int(pixels[used].max()) + 1 for pixels in places]
    wcs = _numbered(field.x.wcs(size, firsts[1]), 1) | _numbered(field.y.wcs(size, firsts[0]), 2)
    if strays := np.count_nonzero(field.known & ~used):
        notes.append(f"{strays} stray events lie far from the rest, and are left out")
    if request.bin is None:
        notes.append(
            f"its events are binned by {size:g} {field.unit}, into {shape[1]} x {shape[0]} pixels; "
            "give --bin for another size"
        )
    return _Grid(places, shape, wcs, size, notes)


def _maps_grid(table: Any, field: grids.Field, request: Request) -> _Grid | None:
    given = maps.of(request)
    if given is None or (places := given.pixels(table, field)) is None:
        return None
    size = float(f"{given.degrees / abs(field.x.scale):.6g}")
    if request.bin is not None and not math.isclose(request.bin, size, rel_tol=0.01):
        raise SkellamError(
            f"its events are binned on the pixels of {request.grid}, which are of {size:g} "
            f"{field.unit}; leave out --bin"
        )
    if np.isnan(places[0]).all():
        raise SkellamError(f"none of its events lies on {request.grid}; give a map of this field")
    notes = []
    if off := np.count_nonzero(field.known & np.isnan(places[0])):
        notes.append(f"{off} events lie off {request.grid}, and are left out")
    return _Grid(places, [*given.shape], given.cards, size, notes)


def _holds_intervals(hdu: Any) -> bool:
    return hdu.name.startswith(("GTI", "STDGTI")) or hdu.header.get("HDUCLAS1") == "GTI"


def binned(hdus: Any, table: Any, request: Request) -> Image:
    field = grids.field_of(table)
    if not field.known.any():
        raise SkellamError("its event list has no event with a position; check its filters")
    grid = _maps_grid(table, field, request) or _own_grid(field, request)
    places, shape, wcs, size, notes = grid
    used = ~np.isnan(places[0])
    if unplaced := np.count_nonzero(~field.known):
        notes.insert(0, f"{unplaced} events have no position, and are left out")
    if (band := request.energy) is not None:
        # Gamma-ray spectra span decades, and their tables are those without X and Y.
        channels, count, spectral, rebinned = _channels(table, band, geometric=field.unit == "deg")
        used &= channels >= 0
        notes += rebinned
        if band.bins:
            places, shape, wcs = [channels, *places], [count, *shape], wcs | spectral
    if 16 * math.prod(shape) > request.memory:
        raise SkellamError(
            f"binned by {size:g} {field.unit}, its {' x '.join(map(str, shape))} pixels do not "
            "fit in memory; give a larger --bin or fewer energy bins, or raise --max-memory"
        )
    counts = np.zeros(shape, np.int32)
    np.add.at(counts, tuple(pixels[used].astype(int) for pixels in places), 1)
    header, axes = _header(table, wcs, size, band), "EYX"[-len(shape) :]
    intervals = [number for number, hdu in enumerate(hdus) if _holds_intervals(hdu)]
    contents = [*cards.contents(header), *["the good time intervals"] * bool(intervals)]
    return Image(
        counts,
        axes,
        name=table.name,
        upward=True,
        sky_step=cards.sky_step(header),
        warnings=tuple(notes),
        native={"fits": (None, header), "fits_intervals": intervals},
        extras=dict.fromkeys(contents, "fits"),
        bin=size,
        **coordinates.fields(cards.places_of(header, axes, counts.shape)),
    )
