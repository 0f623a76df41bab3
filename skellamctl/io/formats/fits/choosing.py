"""Which of a FITS file's images hold light, and which only describe it."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skellamctl.io.formats.fits.cards import RECORD, contents
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError

# Where pipelines say what an extension is: most in its name, then ESO, Rubin and NOIRLab.
_LABELS = ("EXTNAME", "HDUCLAS2", "EXTTYPE", "PRODTYPE")
# These count as any word of a label, as in VAR_POISSON or CCD1.MASK.
_ANCILLARY = re.compile(
    r"""\b(
        [A-Z]*(MASK|DQ|FLAG|QUALITY|ERR|ERROR|VARIANCE|WEIGHT) | MSK | BPM | BAD(PIX(EL)?)? | QUAL
        | UNC(ERT(AINTY|AINTIES)?)? | SIGMA | STD(D?EV)? | RMS[DE]? | (I|INV|CO|FLUX|SCI)?VAR
        | WHT | WGH?T | WT | (EXP|EXPO|EXPOSURE)(?=MAP) | EXPTIME | WCSDVARR | D\ IMARR
    )(S|MAP|IMG|IMAGE)?\b""",
    re.VERBOSE,
)
# These count only as the last word, and only beside an image with a plainer name.
_LIKELY_ANCILLARY = re.compile(
    r"\b(EXP|EXPO|EXPOSURE|TIME|SAMP|STAT|SIG|NOISE|CON|CTX|CONTEXT|COV|COVERAGE|AREA|WAVE"
    r"|WAVELENGTH|PSF|SKYFIT|SKY$|BACKGROUND|BKG|BKGD|BGD|MODEL|NPRED|FIT|RESID|RESIDUALS?|EDISP"
    r"|RESPONSE|RESP|MATRIX|AEFF|VIGNETTING|VIGNET|FLAT|DARK|BIAS|SEGMAP|SEGMENTATION)( ?MAP)?$"
)
_ERRORS = re.compile(
    r"\b([A-Z]*(ERR|ERROR|VARIANCE)|UNC(ERT[A-Z]*)?|SIGMA|STD(D?EV)?|RMS[DE]?|(I|INV|CO|FLUX|SCI)?VAR"
    r"|STAT|NOISE)(S|MAP|IMG|IMAGE)?\b"
)
# Non-zero means bad in all of these. A MASK may instead mark sources, or the good pixels.
_QUALITY = re.compile(r"\b(DQ|QUAL(ITY)?|BPM|BAD ?PIX(EL)?S?)\b")
_RUBIN_BAD = ("MP_BAD", "MP_SAT", "MP_INTRP", "MP_CR", "MP_NO_DATA")  # Cards that number its bits.

Flags = Callable[[np.ndarray], np.ndarray]  # From a plane's values to true where pixels are bad.


def _labels(header: Any) -> list[str]:
    return [re.sub("[^A-Z]+", " ", str(header.get(key, "")).upper()).strip() for key in _LABELS]


def _any_of(bits: int, values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values).astype(np.int64) & bits != 0


def _sense(hdus: Any, image: Any, mask: Any) -> Flags | None:
    """How an extension flags bad pixels, if a convention says."""
    header = mask.header
    if str(header.get("HDUCLAS3", "")).strip().upper() == "MASKONE":  # ESO's: 1 is good.
        return partial(np.equal, 0)
    if bits := [header[key] for key in _RUBIN_BAD if isinstance(header.get(key), int)]:
        return partial(_any_of, sum(1 << bit for bit in bits))
    # Astropy's CCDData: an image with a unit, then bytes under a bare header, then UNCERT.
    bare = header["BITPIX"] == 8 and not contents(header) and mask.name == "MASK"
    astropy = bare and ("BUNIT" in image.header or any("UTYPE" in hdu.header for hdu in hdus))
    return (
        partial(np.not_equal, 0) if astropy or any(map(_QUALITY.search, _labels(header))) else None
    )


def quality_of(hdus: Any, index: int) -> tuple[int, Flags] | None:
    """The extension that flags an image's bad pixels: the next of its shape and version."""
    image = hdus[index]
    for number in () if _rank(image.header) else (*range(index + 1, len(hdus)), *range(index)):
        hdu = hdus[number]
        like = hdu.is_image and hdu.shape == image.shape and hdu.ver == image.ver
        if like and _rank(hdu.header) and (flags := _sense(hdus, image, hdu)):
            return number, flags
    return None


def holds_errors(hdu: Any) -> bool:
    return hdu.is_image and any(map(_ERRORS.search, _labels(hdu.header)))


def _rank(header: Any) -> int:
    """0 for light, 2 for masks, errors and the like, and 1 for what is probably one of those."""
    labels = _labels(header)
    if any(map(_ANCILLARY.search, labels)):
        return 2
    return int(any(map(_LIKELY_ANCILLARY.search, labels)))


def _named(hdus: Any, found: list[int], wanted: str) -> list[int]:
    def plain(name: str) -> str:
        return name.replace(" ", "").upper()

    names = {n: (str(n), hdus[n].name, f"{hdus[n].name},{hdus[n].ver}") for n in found}
    chosen = [n for n in found if plain(wanted) in map(plain, names[n])]
    if not chosen:
        choices = ", ".join(f"{n} ({name})" for n, name, _ in names.values())
        raise SkellamError(f"it has no image in HDU {wanted}; give --hdu one of {choices}")
    return chosen


def choose(hdus: Any, request: Request) -> tuple[list[int], tuple[str, ...]]:
    """The HDUs to read, and a warning if they do not seem to hold light."""
    found = [n for n, hdu in enumerate(hdus) if hdu.is_image and hdu.shape and 0 not in hdu.shape]
    if not found and request.hdu and any(hdu.name in ("EVENTS", "STDEVT") for hdu in hdus):
        raise SkellamError(f"HDU {request.hdu} is not its event list; leave out --hdu")
    if not found:
        raise SkellamError(
            "it holds no image, only tables or headers; give a FITS image, "
            "or copy it again if it is truncated"
        )
    if request.hdu is not None:
        return _named(hdus, found, request.hdu), ()
    if request.ancillary:
        return found, ()
    ranks = {n: _rank(hdus[n].header) for n in found}
    least = min(ranks.values())
    # One with a record was picked by --hdu in an earlier run.
    chosen = [n for n in found if ranks[n] == least or RECORD in hdus[n].header]
    if least < 2:
        return chosen, ()
    return chosen, (
        "its only images are labelled as masks, errors or weights, which are not counts; "
        "check that it is the right file",
    )
