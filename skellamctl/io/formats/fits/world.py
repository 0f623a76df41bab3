"""The world coordinates of an image that was read from FITS."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from astropy.wcs import WCS

from skellamctl.io.formats.fits import blocks
from skellamctl.model.image import Image

_UNUSABLE = ValueError, KeyError, MemoryError  # wcslib's errors are of these kinds.


@contextmanager
def _header(image: Image) -> Iterator[tuple[Any, Any]]:
    """With its file's HDUs, where tables of distortion or of energies may lie."""
    path, place = image.native["fits"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of old spellings, which astropy mends.
        if path is None:  # An event list's, made as it was binned.
            yield place, None
        else:
            with blocks.opened(path) as hdus:
                yield hdus[place].header, hdus


def wcs_of(image: Image) -> Any:
    """None if its header has none that can be used."""
    with _header(image) as (header, hdus), suppress(*_UNUSABLE):
        return WCS(header, hdus)
    return None


def along_axis(image: Image, number: int, pixels: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The coordinates of `pixels`, from 0, along FITS axis `number`, in the header's own unit."""
    with _header(image) as (header, hdus), suppress(*_UNUSABLE):
        if f"CRVAL{number}" not in header and f"CDELT{number}" not in header:
            return None
        header = header.copy()
        unit = str(header.pop(f"CUNIT{number}", None) or "")  # Or wcslib would change it to SI.
        return WCS(header, hdus).sub([number]).wcs_pix2world(pixels, 0)[0], unit
    return None
