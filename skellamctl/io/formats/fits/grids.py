"""Lays a grid of pixels, with its WCS, over the events of a table."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skellamctl.model.errors import SkellamError

# The pixel chosen is the finest that this share of the events share with another: an even field
# then has about 0.3 photons a pixel, and a field of sources is resolved where the photons are.
_IN_COMPANY = 0.25
_WIDEST = 2048  # Pixels across, when the size is ours to choose.
_FINEST_DEGREES = 1e-4
_FEW = 0.005  # The share of the events, on each side, that may be strays,
_GAP = 0.25  # if they lie beyond an empty stretch of this much of the others' width.
_WIDE_FIELD = math.radians(60)  # The radius beyond which the whole sky is drawn.
_SKY_FRAMES = {("RA", "DEC"): ("RA--", "DEC-"), ("L", "B"): ("GLON", "GLAT")}
_COLUMN_CARDS = {"TCTYP": "CTYPE", "TCUNI": "CUNIT", "TCRVL": "CRVAL"}


@dataclass(frozen=True)
class Coordinate:
    """The events' places along one side of a flat field, in the table's units; NaN if unknown."""

    values: np.ndarray
    edge: float  # Pixels are counted from here, so that any two lists have the same lattice.
    reference: float  # The place that has the world coordinate CRVAL.
    scale: float  # World units for one of the table's.
    cards: dict[str, Any]  # Without the axis's number.

    def pixels(self, size: float) -> np.ndarray:
        return np.floor((self.values - self.edge) / size)

    def wcs(self, size: float, first: float) -> dict[str, Any]:
        """For an image that starts at the pixel `first`."""
        centre = (self.reference - self.edge) / size - first + 0.5
        return self.cards | {"CRPIX": centre, "CDELT": self.scale * size}


def _extent(values: np.ndarray) -> tuple[float, float]:
    """From the bulk of the values outwards, as far as the first wide gap on each side."""
    ordered, few = np.sort(values), int(len(values) * _FEW)
    first, last = few, len(values) - 1 - few
    gaps = np.flatnonzero(np.diff(ordered) > _GAP * (ordered[last] - ordered[first] or math.inf))
    low, high = gaps[gaps < first].max(initial=-1) + 1, gaps[gaps >= last].min(initial=last + few)
    return ordered[low], ordered[high]


@dataclass(frozen=True)
class Field:
    x: Coordinate
    y: Coordinate
    unit: str  # "pixel" for a table's own X and Y, or "deg" for a projection of ours.
    whole: bool = False  # The places are whole numbers.

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.x.values) & np.isfinite(self.y.values)

    def without_strays(self) -> "Field":
        """With no place for the few events that lie far out on their own."""
        known = self.known
        stray = ~known
        for coordinate in (self.x, self.y) if known.any() else ():
            low, high = _extent(coordinate.values[known])
            stray |= (coordinate.values < low) | (coordinate.values > high)
        return replace(self, x=replace(self.x, values=np.where(stray, np.nan, self.x.values)))

    @property
    def sides(self) -> list[float]:
        known = self.known
        return [float(np.ptp(c.values[known])) if known.any() else 0.0 for c in (self.y, self.x)]

    def _round_sizes(self) -> Iterator[float]:
        for n in itertools.count():
            if self.unit == "pixel":
                yield 2.0**n
            else:
                yield from (round(m * 10**n * _FINEST_DEGREES, 9) for m in (1, 2, 5))

    def sensible_size(self) -> float:
        known, across = self.known, max(self.sides)

        def will_do(size: float) -> bool:
            if across > _WIDEST * size:
                return False
            rows, columns = (c.pixels(size)[known] for c in (self.y, self.x))
            places = (rows - rows.min()) * 2 * _WIDEST + columns - columns.min()
            alone = int(np.count_nonzero(np.bincount(places.astype(int)) == 1))
            return alone <= (1 - _IN_COMPANY) * len(places) or size > across

        return next(filter(will_do, self._round_sizes()))


def column_number(table: Any, name: str) -> int:
    """From 1, as in the header's cards; 0 if there is no such column."""
    names = [str(each).upper() for each in table.columns.names]
    return names.index(name) + 1 if name in names else 0


def column(table: Any, name: str) -> np.ndarray:
    """As floats, with NaN for the null value."""
    number = column_number(table, name)
    stored = table.data.field(number - 1)
    if stored.ndim != 1 or stored.dtype.kind not in "uif":
        raise SkellamError(f"its {name} column is not one number an event; give an event list")
    values = stored.astype(float)
    values[values == table.header.get(f"TNULL{number}", math.nan)] = np.nan
    return values


def is_whole(table: Any, name: str) -> bool:
    return table.data.field(column_number(table, name) - 1).dtype.kind != "f"


def _own_coordinate(table: Any, name: str) -> Coordinate:
    header, number, values = table.header, column_number(table, name), column(table, name)
    least, most = header.get(f"TLMIN{number}"), header.get(f"TLMAX{number}", math.inf)
    values[(values < (-math.inf if least is None else least)) | (values > most)] = np.nan
    # The limit of whole numbers is the first pixel's centre; of others, its edge.
    edge = 0.5 if least is None else least - 0.5 * is_whole(table, name)
    cards = {
        new: header[k] for old, new in _COLUMN_CARDS.items() if (k := f"{old}{number}") in header
    }
    reference, scale = header.get(f"TCRPX{number}", 0.0), header.get(f"TCDLT{number}", 1.0)
    if f"TCROT{number}" in header:
        cards["CROTA"] = header[f"TCROT{number}"]
    return Coordinate(values, edge, reference, scale, {"CRVAL": 0.0} | cards)


def _radius(centre: np.ndarray, directions: np.ndarray) -> float:
    cosines = centre @ directions / (np.linalg.norm(centre) or 1)
    return _extent(np.arccos(cosines.clip(-1, 1)))[1]


def _projected(longitude: np.ndarray, latitude: np.ndarray, kinds: tuple[str, str]) -> Field:
    """With pixels of equal area, so that an even sky gives an even image."""
    from astropy.wcs import WCS

    known = np.isfinite(longitude) & (abs(latitude) <= 90)
    lon, lat = np.radians(longitude[known]), np.radians(latitude[known])
    directions = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    a, b, c = total = directions.sum(1)
    projection, centre = "AIT", [0.0, 0.0]
    if known.any() and _radius(total, directions) < _WIDE_FIELD:
        middle = np.degrees([math.atan2(b, a) % math.tau, math.atan2(c, math.hypot(a, b))])
        projection, centre = "ZEA", middle.round(1).tolist()
    wcs, places = WCS(naxis=2), np.full((2, len(known)), np.nan)
    wcs.wcs.ctype = names = [f"{kind}-{projection}" for kind in kinds]
    wcs.wcs.crval, wcs.wcs.cdelt = centre, [-1, 1]
    places[:, known] = wcs.wcs_world2pix(longitude[known], latitude[known], 1)
    x, y = (
        Coordinate(values, 0.0, 0.0, sign, {"CTYPE": name, "CUNIT": "deg", "CRVAL": value})
        for values, sign, name, value in zip(places, (-1, 1), names, centre, strict=True)
    )
    return Field(x, y, "deg")


def field_of(table: Any) -> Field:
    """By X and Y; failing those, in whichever frame of the sky the events fill best."""
    if column_number(table, "X") and column_number(table, "Y"):
        x, y = (_own_coordinate(table, name) for name in "XY")
        return Field(x, y, "pixel", is_whole(table, "X"))
    fields = [
        _projected(column(table, names[0]), column(table, names[1]), kinds)
        for names, kinds in _SKY_FRAMES.items()
        if all(column_number(table, name) for name in names)
    ]
    if not fields:
        raise SkellamError(
            "its event list has no columns X and Y, RA and DEC, or L and B; "
            "give one with sky positions, or bin it yourself"
        )
    # A round field fills both alike, and then keeps the first.
    return min(
        fields, key=lambda f: math.prod(f.without_strays().sides) * (1 if f is fields[0] else 1.1)
    )
