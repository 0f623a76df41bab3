"""HDF5 and NeXus: the images are denoised, and the rest of the file is kept."""

from skellamctl.io.formats.hdf5.files import members
from skellamctl.io.formats.hdf5.reading import read
from skellamctl.io.formats.hdf5.viewer import companions
from skellamctl.io.formats.hdf5.writing import kept, write

__all__ = ["companions", "kept", "members", "read", "write"]
