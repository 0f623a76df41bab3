"""HDF5 and NeXus: one array is denoised, and the rest of the file is kept."""

from skellamctl.io.formats.hdf5.files import members
from skellamctl.io.formats.hdf5.reading import read
from skellamctl.io.formats.hdf5.writing import kept, write

__all__ = ["kept", "members", "read", "write"]
