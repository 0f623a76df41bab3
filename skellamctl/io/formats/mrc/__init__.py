"""MRC maps, tomograms and image stacks."""

from skellamctl.io.formats.mrc.reading import read
from skellamctl.io.formats.mrc.writing import kept, write

__all__ = ["kept", "read", "write"]
