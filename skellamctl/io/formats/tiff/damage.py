"""Refuses a TIFF that is cut short. tifffile would fall back on the pages that it can find."""

import json
import math
import struct
from typing import Any

import tifffile

from skellamctl.io.raw import TRUNCATED
from skellamctl.model.errors import SkellamError

_CUT = "the file ends before its pages and tags do; it is truncated, so copy or export it again"
_TYPE_BYTES = {kind: struct.calcsize(f"<{f}") for kind, f in tifffile.TIFF.DATA_FORMATS.items()}
# The most that each codec can shrink data by: none, LZW, deflate, PackBits, LZMA, Zstandard.
_BEST_RATIO = {1: 1, 5: 4096, 8: 1040, 32946: 1040, 32773: 128, 34925: 2**13, 50000: 2**16}


def check_directories(file: tifffile.TiffFile) -> None:
    """Every page's list of tags, and every known tag's value, must lie within the file."""
    handle, form = file.filehandle, file.tiff
    if handle.size >= 2**32 and not file.is_bigtiff:  # Such files' offsets wrap round.
        return
    word = "Q" if file.is_bigtiff else "I"
    entry = struct.Struct(f"{file.byteorder}HH{word}{word}")

    def take(size: int) -> bytes:
        if handle.tell() + size > handle.size:
            raise SkellamError(_CUT)
        return handle.read(size)

    handle.seek(form.offsetsize)
    seen = {0}
    while (offset := struct.unpack(form.offsetformat, take(form.offsetsize))[0]) not in seen:
        seen.add(offset)
        handle.seek(min(offset, handle.size))
        (tags,) = struct.unpack(form.tagnoformat, take(form.tagnosize))
        for code, kind, count, place in entry.iter_unpack(take(tags * entry.size)):
            size = count * _TYPE_BYTES.get(kind, 0)
            beyond = size > form.offsetsize and place + size > handle.size
            # Some instruments write private tags that point nowhere.
            if beyond and (code in tifffile.TIFF.TAGS or code >= 65000):
                raise SkellamError(_CUT)


def check_series(file: tifffile.TiffFile, described: int | None) -> None:
    """The series must be those that the file describes: `described` of them, if by OME-XML."""
    kinds = [series.kind for series in file.series]
    if not kinds or (described is not None and kinds.count("ome") < described):
        raise SkellamError(TRUNCATED)
    if kinds[0] in ("generic", "uniform") and (file.imagej_metadata or {}).get("images", 1) > 1:
        raise SkellamError(TRUNCATED)
    for series in file.series:
        text = series.keyframe.shaped_description if series.kind == "shaped" else ""
        if text.startswith("{") and math.prod(json.loads(text)["shape"]) > series.size:
            raise SkellamError(TRUNCATED)


def check_strips(page: Any) -> None:
    if min(len(page.dataoffsets), len(page.databytecounts)) < math.prod(page.keyframe.chunked):
        raise SkellamError(TRUNCATED)
    if page.parent.is_lsm and not all(page.dataoffsets):  # Its acquisition was stopped.
        raise SkellamError(TRUNCATED)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=0) > page.parent.filehandle.size:
        raise SkellamError(TRUNCATED)


def check_pixels(series: Any) -> None:
    """Every strip must lie within its file, and be long enough for what the header claims."""
    key = series.keyframe
    if len(series.pages) * key.size < series.size:
        raise SkellamError(TRUNCATED)
    for page in filter(None, series.pages):
        check_strips(page)
    if key.compression in _BEST_RATIO and any(key.databytecounts) and not key.is_subsampled:
        bits = key.bitspersample if isinstance(key.bitspersample, int) else 1
        claimed = min(math.prod(key.chunks), key.size) * bits // 8
        # Old writers give wrong lengths for uncompressed strips.
        held = key.parent.filehandle.size if key.compression == 1 else max(key.databytecounts)
        if claimed > held * _BEST_RATIO[key.compression]:
            raise SkellamError(TRUNCATED)
