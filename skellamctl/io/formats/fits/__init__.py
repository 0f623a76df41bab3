"""FITS: plain, gzipped or tile-compressed. An output is its source with the images replaced."""

from skellamctl.io.formats.fits.reading import read
from skellamctl.io.formats.fits.writing import kept, write

__all__ = ["kept", "read", "write"]
