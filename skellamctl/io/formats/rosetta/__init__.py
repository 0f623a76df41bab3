"""The formats of electron microscopes and spectrometers, through RosettaSciIO.

All are written as HyperSpy's. That library is under the GPL, so it is an extra, and is imported
only here.
"""

from skellamctl.io.formats.rosetta.reading import read
from skellamctl.io.formats.rosetta.writing import kept, write

__all__ = ["kept", "read", "write"]
