"""MRC maps, tomograms and image stacks."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import mrcfile
import numpy as np

from skellamctl.io import units
from skellamctl.io.raw import RawArray
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Pending, default_axes, load
from skellamctl.model.record import Record

_MARK, _LABEL_LENGTH, _LABELS = b"skellamctl ", 80, 10
_GEOMETRY = (
    "nxstart",
    "nystart",
    "nzstart",
    "mx",
    "my",
    "mz",
    "cella",
    "cellb",
    "mapc",
    "mapr",
    "maps",
    "ispg",
    "origin",
    "exttyp",
)


def read(path: Path, request: Request) -> list[Image]:
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header.copy()
        dtype, shape = (
            mrcfile.utils.data_dtype_from_header(header),
            mrcfile.utils.data_shape_from_header(header),
        )
        voxel = file.voxel_size
    offset = header.nbytes + int(header.nsymbt)
    windowed = request.prefers_windows(shape, dtype)
    raw = RawArray(path, offset, shape, dtype).checked()
    with path.open("rb") as stream:
        extended = stream.read(offset)[header.nbytes :]
    volume = len(shape) >= 3 and header.ispg != 0
    record = b"".join(
        label[len(_MARK) :].strip() for label in header.label if label.startswith(_MARK)
    )
    sizes = {axis.upper(): float(voxel[axis]) for axis in "xyz"[: 2 + volume]}
    image = Image(
        raw if windowed else load(raw),
        "QZYX"[-len(shape) :] if volume else default_axes(len(shape)),
        Record.from_json(record) if record else None,
        spacing={axis: (size, "Å") for axis, size in sizes.items() if 0 < size < np.inf},
        native={"mrc": (header, extended)},
    )
    return [image]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    image, pixels = images[0], images[0].pixels
    if not 2 <= len(pixels.shape) <= 4 or "S" in image.axes:
        raise SkellamError(f"MRC cannot hold axes {image.axes}; write .tif instead")
    old, extended = image.native.get("mrc", (None, b""))
    mode = mrcfile.utils.mode_from_dtype(pixels.dtype)
    extra = np.frombuffer(extended, "V1") if extended else None
    with mrcfile.new_mmap(path, pixels.shape, mode, extended_header=extra) as file:
        header = file.header
        if old is not None:
            for name in _GEOMETRY:
                header[name] = old[name]
        else:
            if image.axes[0] != "Z" and len(image.axes) == 3:
                file.set_image_stack()
            file.voxel_size = tuple(
                units.in_unit(image.spacing.get(a, (0, "Å")), "Å") for a in "XYZ"
            )
        text, room = (
            image.record.to_json().encode() if image.record else b"",
            _LABEL_LENGTH - len(_MARK),
        )
        ours = [_MARK + text[start : start + room] for start in range(0, len(text), room)]
        theirs = (
            [] if old is None else [t for t in old.label if t.strip() and not t.startswith(_MARK)]
        )
        labels = [*theirs[: _LABELS - len(ours)], *ours]  # This drops mrcfile's dated label too.
        header.label, header.nlabl = [*labels, *[b""] * (_LABELS - len(labels))], len(labels)
        if isinstance(pixels, Pending):
            file.reset_header_stats()
        else:
            header.dmin, header.dmax = np.nanmin(pixels), np.nanmax(pixels)
            header.dmean, header.rms = (
                np.nanmean(pixels, dtype=float),
                np.nanstd(pixels, dtype=float),
            )
        offset = header.nbytes + int(header.nsymbt)
    RawArray(path, offset, pixels.shape, pixels.dtype).fill(pixels)
