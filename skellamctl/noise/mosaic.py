"""Colour mosaics, in which each pixel of a 2x2 cell lies behind a filter of its own."""

from skellamctl.data.image import Window

SITES: tuple[Window, ...] = tuple(
    (slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)
)


def sites(mosaic: bool) -> tuple[Window, ...]:
    """The parts of a plane in which neighbours see the same colour."""
    return SITES if mosaic else ((),)


def pattern_from(pattern: str, top: int, left: int) -> str:
    """The colours of the 2x2 pixels that begin there."""
    return "".join(pattern[(top + y) % 2 * 2 + (left + x) % 2] for y in (0, 1) for x in (0, 1))
