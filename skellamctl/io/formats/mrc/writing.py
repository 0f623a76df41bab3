"""Writes MRC under its source's header, whose spare bytes describe the extended header."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils

from skellamctl.io import units
from skellamctl.io.formats.mrc import headers
from skellamctl.io.raw import RawArray
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Pending

_LABEL_LENGTH, _LABELS = 80, 10
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # Space groups.
_VERSION = 20141


def _step(image: Image, axis: str) -> float:
    """In Å; 0 for what is unknown, or no length."""
    return units.in_unit(image.spacing.get(axis, (0, "Å")), "Å")


def _new_header(image: Image) -> Any:
    header, shape = headers.blank(), image.pixels.shape
    stack = len(shape) == 2 or (len(shape) == 3 and image.axes[0] != "Z")
    header.ispg = _IMAGES if stack else _VOLUME if len(shape) == 3 else _VOLUMES
    counts = (shape[-1], shape[-2], 1 if stack else shape[-3])
    header.mx, header.my, header.mz = counts
    steps = [*(_step(image, axis) for axis in image.axes[::-1]), 0][:3]
    header.cella = tuple(np.multiply(counts, steps))
    return header


def _move_origin(header: Any, image: Image) -> None:
    """Programs place a map by its origin if it has one, and else by its first column and row."""
    starts = [*reversed(image.origin), 0][:3]
    if not any(header.origin.item()):
        for name, start in zip(("nxstart", "nystart", "nzstart"), starts, strict=True):
            header[name] += start
        return
    order = [abs(int(axis)) for axis in (header.mapc, header.mapr, header.maps)]
    names = ["xyz"[axis - 1] for axis in order] if sorted(order) == [1, 2, 3] else list("xyz")
    # IMOD's older files hold the origin's opposite.
    sign = -1 if headers.imod_flags(header) is not None and header.nversion < _VERSION - 1 else 1
    for name, start, step in zip(names, starts, headers.cell_steps(header), strict=True):
        header.origin[name] += sign * start * step


def _set_labels(header: Any, image: Image) -> None:
    text = image.record.to_json().encode() if image.record else b""
    room = _LABEL_LENGTH - len(headers.MARK)
    ours = [headers.MARK + text[start : start + room] for start in range(0, len(text), room)]
    if len(ours) > _LABELS:
        raise SkellamError("MRC's labels cannot hold the record of so many channels; write .tif")
    theirs = [t for t in header.label if t.strip() and not t.startswith(headers.MARK)]
    labels = [*theirs[: _LABELS - len(ours)], *ours]
    header.label, header.nlabl = [*labels, *[b""] * (_LABELS - len(labels))], len(labels)


def _describe(header: Any, pixels: np.ndarray | Pending) -> None:
    *sections, header.ny, header.nx = pixels.shape
    header.nz = math.prod(sections)
    header.mode, header.map = utils.mode_from_dtype(pixels.dtype), b"MAP "
    header.machst = utils.machine_stamp_from_byte_order(headers.byte_order(header))
    if (flags := headers.imod_flags(header)) is not None:
        flags |= headers.SIGNED_BYTES
    # IMOD takes the origin's sign from the version, so that stays where it would matter.
    if flags is None or not any(header.origin.item()):
        header.nversion = _VERSION
    if isinstance(pixels, Pending):  # The standard's way to say that they are unknown.
        header.dmin, header.dmax, header.dmean, header.rms = 0, -1, -2, -1
    else:
        header.dmin, header.dmax = np.nanmin(pixels), np.nanmax(pixels)
        header.dmean, header.rms = np.nanmean(pixels, dtype=float), np.nanstd(pixels, dtype=float)


def kept(images: Sequence[Image], extension: str) -> set[str]:
    image = images[0]
    if "mrc" in image.native:
        return {"mrc", *image.spacing}
    return {axis for axis in image.axes[-3:] if _step(image, axis)}


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    image, pixels = images[0], images[0].pixels
    if not 2 <= len(pixels.shape) <= 4 or "S" in image.axes:
        raise SkellamError(f"MRC cannot hold axes {image.axes}; write .tif instead")
    old, extended = image.native.get("mrc", (None, b""))
    header = headers.parse(old) if old else _new_header(image)
    if image.origin:
        _move_origin(header, image)
    _describe(header, pixels)
    _set_labels(header, image)
    offset = path.write_bytes(header.tobytes() + extended)
    # The source's byte order stays, as the extended header is in it.
    stored = pixels.dtype.newbyteorder(headers.byte_order(header))
    RawArray(path, offset, pixels.shape, stored).fill(pixels)
