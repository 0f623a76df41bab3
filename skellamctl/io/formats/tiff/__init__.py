"""TIFF, BigTIFF, ImageJ, OME-TIFF, LSM, and the TIFFs of microscopes."""

from skellamctl.io.formats.tiff.ome_set import members
from skellamctl.io.formats.tiff.reading import read
from skellamctl.io.formats.tiff.writing import kept, write

__all__ = ["kept", "members", "read", "write"]
