"""EXIF in a TIFF. It has directories of its own, which tifffile reads but does not write."""

import os
import struct
import warnings
from collections.abc import Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import tifffile

_CAMERA, _GPS, _INTEROPERABILITY = 34665, 34853, 40965
_ORIENTATION, _MAKERS_NOTE = 274, 37500
_TEXTS = (270, 271, 272, 306, 315, 33432)  # Description, make, model, date, artist, copyright.
# tifffile refuses a pointer's own number, so it writes the unused one below, which sorts the same.
_STAND_IN = -1
_HEADER = b"II*\0\x08\0\0\0"


def _blank() -> Any:
    import PIL.Image  # Most TIFFs have no EXIF, and need not wait for this.

    return PIL.Image.Exif()


def _parsed(content: bytes) -> tuple[dict[int, str], dict[int, dict[int, Any]]]:
    exif = _blank()
    with warnings.catch_warnings(action="ignore"):  # Pillow warns of cameras' odd fields.
        exif.load(content)
        directories = {code: dict(exif.get_ifd(code)) for code in (_CAMERA, _GPS)}
    directories[_CAMERA].pop(_INTEROPERABILITY, None)  # A place in the old file.
    texts = {code: exif[code] for code in _TEXTS if isinstance(exif.get(code), str)}
    return texts, {code: fields for code, fields in directories.items() if fields}


def _gathered(first: Mapping[int, Any], directories: Mapping[int, Mapping[int, Any]]) -> bytes:
    kept = _blank()
    kept.update({code: first[code] for code in (*_TEXTS[1:], _ORIENTATION) if code in first})
    for code, fields in directories.items():
        kept[code] = {key: value for key, value in fields.items() if key != _INTEROPERABILITY}
    return kept.tobytes().removeprefix(b"Exif\0\0")


def _loaded(file: BinaryIO) -> tuple[Any, dict[int, Any]]:
    """A TIFF's first directory, and those that it points to."""
    found = _blank()
    found.load_from_fp(file)
    return found, {code: found.get_ifd(code) for code in (_CAMERA, _GPS) if code in found}


def read(page: Any) -> bytes | None:
    if page.parent.is_bigtiff or not any(code in page.tags for code in (_CAMERA, _GPS)):
        return None
    # Pillow raises anything on a damaged directory, which is no reason to refuse the pixels.
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        open(page.parent.filehandle.path, "rb") as file,
    ):
        return _gathered(*_loaded(file))
    return None


def of_raw(content: bytes) -> bytes | None:
    """A camera's raw file is a TIFF, has each directory in a box (CR3), or holds a JPEG (RAF)."""

    def after(mark: bytes) -> BinaryIO:
        return BytesIO(content[content.index(mark) + len(mark) :])

    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # As for a TIFF.
        if signature := {b"II": b"II*\0", b"MM": b"MM\0*"}.get(content[:2]):  # Makers vary the 42.
            first, directories = _loaded(BytesIO(signature + content[4:]))
        elif content[4:11] == b"ftypcrx":
            first = _loaded(after(b"CMT1"))[0]
            directories = {_CAMERA: dict(_loaded(after(b"CMT2"))[0])}
        else:
            first, directories = _loaded(after(b"Exif\0\0"))
        directories.get(_CAMERA, {}).pop(_MAKERS_NOTE, None)  # It points into the old file.
        return _gathered(first, directories)
    return None


def _encoded(code: int, fields: dict[int, Any], offset: int) -> bytes:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    directory = ImageFileDirectory_v2(_HEADER, group=code)
    directory.update(fields)
    return directory.tobytes(offset)


def can_write(content: bytes) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            for code, fields in _parsed(content)[1].items():
                _encoded(code, fields, 0)
    except Exception:  # As on reading.
        return False
    return True


def texts(content: bytes) -> dict[int, bytes]:
    return {code: text.encode("latin-1", "replace") for code, text in _parsed(content)[0].items()}


def stand_ins(content: bytes) -> list[tuple[int, str, int, int, bool]]:
    return [(code + _STAND_IN, "I", 1, 0, True) for code in _parsed(content)[1]]


def append(path: Path, content: bytes) -> None:
    """Add the directories to a classic little-endian TIFF, and point its stand-ins at them."""
    directories = _parsed(content)[1]
    with tifffile.TiffFile(path) as tiff:
        places = {code: tiff.pages.first.tags[code + _STAND_IN].offset for code in directories}
    with path.open("r+b") as file, warnings.catch_warnings(action="ignore"):
        for code, fields in directories.items():
            file.write(bytes(file.seek(0, os.SEEK_END) % 2))  # A directory starts on a word.
            offset = file.tell()
            file.write(_encoded(code, fields, offset))
            file.seek(places[code])
            file.write(struct.pack("<HHII", code, 4, 1, offset))
