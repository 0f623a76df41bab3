"""Where an image's pixels lie: on the sky, and along its spectrum."""

from typing import Any

import numpy as np

from skellamctl.model.image import Image


def sky_wcs(image: Image) -> Any:
    """Of its planes; None if it has none."""
    if image.sky_step is None:
        return None
    from skellamctl.io.formats.fits.world import wcs_of

    wcs = wcs_of(image)
    return wcs.celestial if wcs is not None and wcs.has_celestial else None


def channel_centres(image: Image) -> tuple[np.ndarray, str]:
    """Along E, in the file's own unit, and that unit. With no scale, channels count from 0."""
    axis = image.axes.index("E")
    numbers = np.arange(image.pixels.shape[axis], dtype=float)
    if "fits" in image.native:  # Its WCS may be a table, or curved.
        from skellamctl.io.formats.fits.world import along_axis

        if found := along_axis(image, len(image.axes) - axis, numbers):
            return found
    return image.places("E") or (numbers, "")
