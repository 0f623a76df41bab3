"""Which of a FITS file's images hold light, and which only describe it."""

import re
from typing import Any

from skellamctl.data.errors import SkellamError
from skellamctl.io.formats.fits.cards import RECORD
from skellamctl.io.request import Request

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
    r"|WAVELENGTH|PSF|SKYFIT)( ?MAP)?$"
)
# Non-zero means bad in all of these. A MASK may instead mark sources, or the good pixels.
_QUALITY = re.compile(r"\b(DQ|QUAL(ITY)?|BPM|BAD ?PIX(EL)?S?)\b")


def quality_of(hdus: Any, index: int) -> int | None:
    """The extension that flags an image's bad pixels: the next of its shape and version."""
    image = hdus[index]
    for number in (*range(index + 1, len(hdus)), *range(index)):
        hdu = hdus[number]
        like = hdu.is_image and hdu.shape == image.shape and hdu.ver == image.ver
        if like and _QUALITY.search(re.sub("[^A-Z]+", " ", hdu.name.upper())):
            return None if _doubt(image.header) else number
    return None


def _doubt(header: Any) -> int:
    """0 for light, 2 for masks, errors and the like, and 1 for what is probably one of those."""
    labels = [re.sub("[^A-Z]+", " ", str(header.get(key, "")).upper()).strip() for key in _LABELS]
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
    doubts = {n: _doubt(hdus[n].header) for n in found}
    least = min(doubts.values())
    # One with a record was picked by --hdu in an earlier run.
    chosen = [n for n in found if doubts[n] == least or RECORD in hdus[n].header]
    if least < 2:
        return chosen, ()
    return chosen, (
        "its only images are labelled as masks, errors or weights, which are not counts; "
        "check that it is the right file",
    )
