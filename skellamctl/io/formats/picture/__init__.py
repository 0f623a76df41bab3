"""PNG, JPEG, BMP, GIF and WebP."""

from skellamctl.io.formats.picture.reading import read
from skellamctl.io.formats.picture.writing import kept, single_plane, write

__all__ = ["kept", "read", "single_plane", "write"]
