"""The MRC header: MRC2014's fields, with those that IMOD and SerialEM put in its spare bytes."""

from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from skellamctl.io.raw import TRUNCATED
from skellamctl.model.errors import SkellamError

SIZE = HEADER_DTYPE.itemsize
MARK = b"skellamctl "  # Starts each label that holds a part of the record.
SIGNED_BYTES, PAIRED_NIBBLES = 1, 16  # IMOD's flags.
_MODES = (0, 1, 2, 3, 4, 6, 12, 16, 101)
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152


def _record(content: bytes, order: str) -> Any:
    return np.frombuffer(bytearray(content), HEADER_DTYPE.newbyteorder(order)).view(np.recarray)


def parse(content: bytes) -> Any:
    """A header that can be edited. Old programs leave no sound stamp of their byte order."""
    if len(content) < SIZE:
        raise SkellamError(TRUNCATED)
    either = (_record(content[:SIZE], order).reshape(()) for order in "<>")
    sound = [h for h in either if h.mode in _MODES and min(h.nx, h.ny, h.nz) > 0 <= h.nsymbt]
    if not sound:
        raise SkellamError(
            "it has no MRC header; it may be damaged or mislabelled, so copy or export it again"
        )
    return min(sound, key=lambda header: int(header.nx) * int(header.ny) * int(header.nz))


def blank() -> Any:
    header = _record(bytes(SIZE), "<").reshape(())
    header.mapc, header.mapr, header.maps, header.cellb = 1, 2, 3, (90, 90, 90)
    return header


def byte_order(header: Any) -> str:
    return header.mode.dtype.str[0]


def imod_flags(header: Any) -> np.ndarray | None:
    """A view of IMOD's flags, if its stamp says that they are there."""
    words = np.frombuffer(header, header.mode.dtype, 2, _IMOD_PLACE)
    return words[1:] if words[0] == _IMOD_STAMP else None


def cell_steps(header: Any) -> list[float]:
    """In Å, from one column, row and section to the next; 0 where it is not stated."""
    counts = (header.mx, header.my, header.mz)
    steps = [
        float(side) / int(count) if count > 0 else 0.0
        for side, count in zip(header.cella.item(), counts, strict=True)
    ]
    # The cell's sides are along X, Y and Z, which the data may take in any order.
    order = [abs(int(axis)) for axis in (header.mapc, header.mapr, header.maps)]
    return [steps[axis - 1] for axis in order] if sorted(order) == [1, 2, 3] else steps
