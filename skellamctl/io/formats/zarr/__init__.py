"""Zarr arrays and OME-Zarr images, plates and series, versions 2 and 3."""

from skellamctl.io.formats.zarr.reading import read
from skellamctl.io.formats.zarr.writing import kept, write

__all__ = ["kept", "read", "write"]
