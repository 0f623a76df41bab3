"""Reads and writes images. One module per format family stands behind `read` and `write`."""

import importlib.util
import stat
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from skellamctl.io import atomic, encoding, families, losses
from skellamctl.io.families import BY_EXTENSION, UNKNOWN, Format
from skellamctl.io.request import Request, split_hdu
from skellamctl.model.errors import SkellamError, first_line, missing_extra
from skellamctl.model.image import Image, Mapped
from skellamctl.model.record import Record
from skellamctl.model.series import Series


def sidecar_of(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def identify(path: Path) -> Format:
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        if families.is_store(path):
            return BY_EXTENSION[".zarr"]
        raise SkellamError("it is a folder; name one image")
    if not stat.S_ISREG(status.st_mode):
        raise SkellamError("it is not a regular file; save the image to a file first")
    if not status.st_size:
        raise SkellamError("the file is empty; copy or export it again")
    with path.open("rb") as file:
        head = file.read(families.HEAD)
    named = families.named(path)
    found = families.by_content(head, guess=named is None)
    if found and found.signature:
        return found
    if named and found and found.module != named.module and not head.startswith(named.magic):
        raise SkellamError(
            f"it holds {found.name} data, not {named.name}; "
            f"rename it to end in {found.extensions[0]}"
        )
    if family := named or found:
        return family
    if importlib.util.find_spec("rsciio") is None:
        raise SkellamError(UNKNOWN)
    return families.LAST_RESORT


def members(path: Path) -> tuple[Path, ...]:
    """The other files that are read with this one, as one data set."""
    family = families.named(path)
    if family is None or not family.linked or not path.is_file():
        return ()
    try:
        return family.code.members(path)
    except Exception:  # Reading it will say what is wrong.
        return ()


def companions(source: Path | None, output: Path) -> dict[Path, bytes]:
    """The source's companion files that an output does not have beside it yet."""
    family = families.named(output)
    if source is None or not (family and family.companions and families.named(source) is family):
        return {}
    with suppress(ImportError, OSError):  # Reading it will say what is wrong.
        found = family.code.companions(source, output).items()
        return {path: new for path, new in found if not path.is_file() or path.read_bytes() != new}
    return {}


def series_among(paths: Sequence[Path]) -> list[Series]:
    """The sets of files that say of themselves that they are one image."""
    by_format, found = defaultdict[Format, list[Path]](list), list[Series]()
    for path in paths:
        with suppress(OSError, SkellamError):  # Reading it will say what is wrong.
            family = families.named(path)
            if family is None or family.series:
                by_format[identify(path)].append(path)
    for family, own in by_format.items():
        with suppress(ImportError):  # Likewise.
            if own[1:] and family.series:
                found += family.code.series(own)
    return found


def _unreadable(family: Format, error: Exception) -> Exception:
    if isinstance(error, SkellamError | MemoryError | PermissionError):
        return error
    if isinstance(error, ImportError) and family.extra:
        return missing_extra(f"{family.name} files need", family.extra)
    return SkellamError(
        f"it cannot be read as {family.name} ({first_line(error)}); "
        "it may be truncated or mislabelled, so copy or export it again"
    )


class _Guarded(Mapped):
    """Pixels read later, whose faults are reported as those found on opening are."""

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        try:
            return super().__getitem__(window)
        except Exception as error:
            raise SkellamError(
                f"its pixels cannot be decoded ({first_line(error)}); copy or export it again"
            ) from error


def _unstretched(image: Image) -> Image:
    pixels, record = image.pixels, image.record
    if not isinstance(pixels, np.ndarray):
        pixels = _Guarded(pixels, np.asarray, np.dtype(pixels.dtype).newbyteorder("="))
    if record is not None and (record.stretch, record.zero, record.blank) != (1, 0, None):
        convert = partial(encoding.unstretch, record, encoding.alpha_axis(image))
        pixels = (
            convert(pixels)
            if isinstance(pixels, np.ndarray)
            else Mapped(pixels, convert, np.dtype(np.float32))
        )
        record = replace(record, stretch=1.0, zero=0.0, blank=None)
    return replace(image, pixels=pixels, record=record)


def read(path: Path, request: Request) -> list[Image]:
    """Every image in a file, with any stretch undone. Large ones are read later, by windows."""
    path, hdu = split_hdu(path)
    family, request = identify(path), replace(request, hdu=hdu or request.hdu)
    try:
        images = family.code.read(path, request)
    except Exception as error:  # Decoders raise anything at all on damaged input.
        raise _unreadable(family, error) from error
    if family.sidecar and sidecar_of(path).is_file():
        text = sidecar_of(path).read_bytes()
        if b'"schema"' in text and b'"kind"' in text:  # Other programs leave sidecars too.
            images = [replace(image, record=Record.from_json(text)) for image in images]
    return [_unstretched(replace(image, source=path)) for image in images]


def write(path: Path, images: Sequence[Image]) -> list[str]:
    """Write in the format that the name gives, and return any warnings."""
    extension = families.split_name(path.name)[1]
    family = families.writable_format(extension)
    if len(images) > 1 and not family.many:
        raise SkellamError(
            f"it holds {len(images)} images and {family.name} takes one; "
            "write TIFF or FITS, or pick one with --hdu or --dataset"
        )
    if images[0].origin and not family.croppable:
        raise SkellamError(f"a crop cannot be written as {family.name}; write .tif instead")
    encoded, notes = zip(*(encoding.for_format(image, family) for image in images), strict=True)
    with atomic.staged(path) as scratch:
        try:
            notes += tuple(family.code.write(scratch, encoded, extension) or ())
        except ImportError as error:
            raise _unreadable(family, error) from error
        # The sidecar goes first: an output that exists is then always complete.
        for beside, content in companions(images[0].source, path).items():
            with atomic.staged(beside) as copy:
                copy.write_bytes(content)
        if family.sidecar and encoded[0].record is not None:
            atomic.write_text(sidecar_of(path), encoded[0].record.to_json() + "\n")
    dropped = losses.warning(encoded, extension, family)
    return list(dict.fromkeys(filter(None, (*notes, dropped))))
