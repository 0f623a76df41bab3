"""Reads MRC pixels in the order in which they are stored: sections, rows, columns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils

from skellamctl.io.formats.mrc import headers
from skellamctl.io.raw import RawArray
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Pixels, Window, default_axes, load
from skellamctl.model.record import Record

_BYTE = np.dtype(np.uint8)
_NIBBLE_MODE = 101


@dataclass(frozen=True)
class _Nibbles:
    """Two pixels to a byte, the first in its low bits. Each row starts on a new byte."""

    packed: RawArray
    shape: tuple[int, ...]
    dtype: np.dtype = _BYTE

    def __getitem__(self, window: Window) -> np.ndarray:
        start, stop = window[-1].start, window[-1].stop
        pairs = self.packed[(*window[:-1], slice(start // 2, (stop + 1) // 2))]
        values = np.stack([pairs & 15, pairs >> 4], -1).reshape(*pairs.shape[:-1], -1)
        return values[..., start % 2 :][..., : stop - start]


def _restate_paired_nibbles(header: Any) -> None:
    """SerialEM also saves mode 101 as bytes of half the width, with a flag."""
    flags = headers.imod_flags(header)
    if header.mode == 0 and flags is not None and flags & headers.PAIRED_NIBBLES:
        if header.mx == header.nx:
            header.mx, header.cella.x = 2 * header.mx, 2 * header.cella.x
        header.nx, header.mode = 2 * header.nx, _NIBBLE_MODE
        flags &= ~headers.PAIRED_NIBBLES


def _has_unsigned_bytes(header: Any) -> bool:
    if (flags := headers.imod_flags(header)) is not None:
        return not flags & headers.SIGNED_BYTES
    return bool(header.dmin >= 0 and 127 < header.dmax <= 255)  # Signed bytes cannot reach that.


def _stored(path: Path, header: Any) -> Pixels:
    offset, shape = headers.SIZE + int(header.nsymbt), utils.data_shape_from_header(header)
    if header.mode == _NIBBLE_MODE:
        packed = RawArray(path, offset, (*shape[:-1], (shape[-1] + 1) // 2), _BYTE)
        return _Nibbles(packed.checked(), shape)
    if header.mode in (3, 4, 16):
        raise SkellamError(
            f"it holds {'colours' if header.mode == 16 else 'complex numbers'} "
            f"(MRC mode {header.mode}); save it as real numbers"
        )
    unsigned = header.mode == 0 and _has_unsigned_bytes(header)
    dtype = _BYTE if unsigned else utils.data_dtype_from_header(header)
    return RawArray(path, offset, shape, dtype).checked()


def read(path: Path, request: Request) -> list[Image]:
    with path.open("rb") as file:
        header = headers.parse(file.read(headers.SIZE))
        _restate_paired_nibbles(header)
        pixels = _stored(path, header)
        extended = file.read(int(header.nsymbt))
    ndim = len(pixels.shape)
    volume = ndim >= 3 and header.ispg != 0
    labels = [label for label in header.label if label.startswith(headers.MARK)]
    record = b"".join(label.removeprefix(headers.MARK).strip() for label in labels)
    steps = zip("XYZ"[: 2 + volume], headers.cell_steps(header), strict=False)
    contents = {
        "the origin": any((*header.origin.item(), header.nxstart, header.nystart, header.nzstart)),
        "the order of the map's axes": (header.mapc, header.mapr) not in ((1, 2), (1, -2), (0, 0)),
        "the extended header": extended,
    }
    image = Image(
        pixels if request.prefers_windows(pixels.shape, pixels.dtype) else load(pixels),
        "QZYX"[-ndim:] if volume else default_axes(ndim),
        Record.from_json(record) if record else None,
        # The cell has single precision, so further digits would be noise.
        spacing={axis: (float(f"{s:.7g}"), "Å") for axis, s in steps if 0 < s < np.inf},
        native={"mrc": (header.tobytes(), extended)},
        extras={words: "mrc" for words, present in contents.items() if present},
    )
    return [image]
