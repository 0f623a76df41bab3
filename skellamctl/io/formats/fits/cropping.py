"""Keeps a cropped image's WCS true, and its masks and errors in step with it."""

import re
from collections.abc import Sequence
from typing import Any

from astropy.io import fits

from skellamctl.model.image import Image

_REFERENCE = re.compile(r"(?:CRPIX|CTYPE|CRVAL|CDELT|CD|PC)\d+(?:_\d+)?([A-Z]?)")
_SECTIONS = ("DATASEC", "BIASSEC", "TRIMSEC", "CCDSEC", "DETSEC", "AMPSEC")


def shift(header: Any, starts: Sequence[int]) -> None:
    """`starts` are the pixels cut from the start of each axis, slowest first."""
    systems = {match[1] for key in header if (match := _REFERENCE.fullmatch(key))}
    for number, start in enumerate(reversed(starts), 1):
        if start:
            # LTV is IRAF's and DS9's way back to the source's pixels.
            for key in (*(f"CRPIX{number}{s}" for s in sorted(systems)), f"LTV{number}"):
                header[key] = float(header.get(key, 0)) - start
            header.setdefault(f"LTM{number}_{number}", 1.0)
    for key in _SECTIONS:  # They name pixels that have moved.
        header.remove(key, ignore_missing=True)


def companion(hdu: Any, owners: Sequence[tuple[Any, Image]]) -> Any | None:
    """An image HDU cut as the denoised image of its size was; None if it goes with none."""
    for owner, image in owners:
        if not (image.origin and hdu.is_image):
            continue
        count = len(owner.shape) if hdu.shape == owner.shape else min(len(owner.shape), 2)
        if hdu.shape[-count:] == owner.shape[-count:]:
            starts = image.origin[-count:]
            sides = zip(starts, image.pixels.shape[-count:], strict=True)
            data = hdu.data[(..., *(slice(start, start + n) for start, n in sides))]
            kind = fits.PrimaryHDU if isinstance(hdu, fits.PrimaryHDU) else fits.ImageHDU
            part = kind(data, hdu.header)
            for key in ("BSCALE", "BZERO", "BLANK"):  # The data are as stored, and need them still.
                if key in hdu.header:
                    part.header[key] = hdu.header[key]
            for key in ("CHECKSUM", "DATASUM"):
                part.header.remove(key, ignore_missing=True)
            shift(part.header, starts)
            return part
    return None
