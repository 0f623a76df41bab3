"""DICOM. An output is a derived image of its source, in the same units."""

from skellamctl.io.formats.dicom.reading import read
from skellamctl.io.formats.dicom.slices import series
from skellamctl.io.formats.dicom.writing import write

__all__ = ["read", "series", "write"]
