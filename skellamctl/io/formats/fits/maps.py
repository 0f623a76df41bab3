"""Places events on the pixels of a map that has a WCS."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from skellamctl.io.formats.fits import blocks, choosing, grids
from skellamctl.io.request import Request, split_hdu
from skellamctl.model.errors import SkellamError

_SKY_CARDS = re.compile(
    r"(C(TYPE|UNIT|RPIX|RVAL|DELT)|PC|PV|[AB]P?_).*|LONPOLE|LATPOLE|RADESYS|EQUINOX"
)


@dataclass(frozen=True)
class Map:
    wcs: Any  # Celestial.
    shape: tuple[int, int]

    @property
    def cards(self) -> dict[str, Any]:
        header = self.wcs.to_header(relax=True)
        return {key: value for key, value in header.items() if _SKY_CARDS.fullmatch(key)}

    @property
    def degrees(self) -> float:
        """A pixel's side."""
        return float(np.sqrt(abs(np.linalg.det(self.wcs.pixel_scale_matrix))))

    def pixels(self, table: Any, field: grids.Field) -> list[np.ndarray] | None:
        """Each event's row and column, or NaN; None if the table does not say where its sky is."""
        from astropy.wcs import WCS

        header = fits.Header(
            {k: table.header[k] for k in ("RADESYS", "RADECSYS", "EQUINOX") if k in table.header}
        )
        for number, side in enumerate((field.x, field.y), 1):
            own = side.cards | {"CRPIX": side.reference, "CDELT": side.scale}
            header.update({f"{key}{number}": value for key, value in own.items()})
        if not (wcs := WCS(header)).has_celestial:
            return None
        known, places = field.known, np.full((2, len(field.known)), np.nan)
        sky = wcs.pixel_to_world(field.x.values[known] - 1, field.y.values[known] - 1)
        places[::-1, known] = np.floor(np.add(self.wcs.world_to_pixel(sky), 0.5))
        inside = ((places >= 0) & (places < np.reshape(self.shape, (2, 1)))).all(0)
        return [*np.where(inside, places, np.nan)]


def of(request: Request) -> Map | None:
    """None if there is no map with a sky. If it cannot be read, its own reading will say why."""
    if request.grid is None:
        return None
    from astropy.wcs import WCS

    path, hdu = split_hdu(request.grid)
    with suppress(OSError, ValueError, KeyError, SkellamError), blocks.opened(path) as hdus:
        chosen = hdus[choosing.choose(hdus, replace(request, hdu=hdu))[0][0]]
        wcs = WCS(chosen.header, hdus, naxis=2)
        return Map(wcs, chosen.shape[-2:]) if wcs.has_celestial else None
    return None
