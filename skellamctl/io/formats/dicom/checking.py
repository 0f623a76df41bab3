"""Checks that a data set holds the pixels that it claims, before any are decoded."""

import struct
from typing import Any

from pydicom import uid
from pydicom.encaps import generate_fragments
from pydicom.pixels.utils import get_expected_length

from skellamctl.io.formats.dicom.meaning import PIXEL_DATA
from skellamctl.io.raw import TRUNCATED
from skellamctl.model.errors import SkellamError

_BEST_RLE_RATIO = 64
# The markers that start a frame's header: JPEG's kinds of coding, and JPEG-LS.
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}


def _coded_shape(stream: bytes) -> tuple[int, ...] | None:
    """The rows and columns that a JPEG, JPEG-LS or JPEG 2000 stream states at its start."""
    if stream.startswith(b"\xff\xd8"):
        place = 2
        while place + 9 <= len(stream) and stream[place] == 0xFF:
            if stream[place + 1] in _FRAME_MARKERS:
                return struct.unpack_from(">HH", stream, place + 5)
            place += 2 + int.from_bytes(stream[place + 2 : place + 4])
    if stream.startswith(b"\xff\x4f\xff\x51") and len(stream) >= 24:
        right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
        return bottom - top, right - left
    return None


def _check_compressed(dataset: Any, frames: int) -> None:
    fragments = [*generate_fragments(dataset.PixelData)][1:]  # After the table of offsets.
    if len(fragments) < frames:
        raise SkellamError(TRUNCATED)
    if dataset.file_meta.TransferSyntaxUID == uid.RLELossless:
        if _BEST_RLE_RATIO * len(dataset.PixelData) < get_expected_length(dataset):
            raise SkellamError(TRUNCATED)
        return
    # GDCM aborts the process where the two disagree. JPEG may leave its rows open, as 0.
    coded, claimed = _coded_shape(fragments[0]), (dataset.Rows, dataset.Columns)
    if coded and all(coded) and coded != claimed:
        raise SkellamError(
            f"its header claims {claimed[0]} x {claimed[1]} pixels and its frames hold "
            f"{coded[0]} x {coded[1]}; it is damaged, so export it again"
        )


def check_whole(dataset: Any, frames: int) -> None:
    content = next((dataset.get(key) for key in PIXEL_DATA if key in dataset), None)
    if not content or "Rows" not in dataset:
        raise SkellamError("it holds no pixels: it is truncated or not an image; export it again")
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in uid.MPEGTransferSyntaxes:
        raise SkellamError("it holds video, which cannot be read; export its frames uncompressed")
    if syntax not in uid.UncompressedTransferSyntaxes:
        _check_compressed(dataset, frames)
    elif len(content) < get_expected_length(dataset):
        raise SkellamError(TRUNCATED)
