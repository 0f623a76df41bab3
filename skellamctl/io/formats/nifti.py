"""NIfTI-1 and NIfTI-2, in one file. The fastest axis is X, so the image's order is CTZYX."""

import gzip
import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import nibabel
import numpy as np

from skellamctl.io import families, units
from skellamctl.io.raw import TRUNCATED, RawArray
from skellamctl.io.request import Request
from skellamctl.io.zipping import zipping
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image, Pixels, load, mapped
from skellamctl.model.record import Record

_AXES = "XYZTCAB"
_MARK = b"skellamctl "  # Opens the comment extension that holds the record.
_UNITS = {"meter": "m", "mm": "mm", "micron": "µm", "sec": "s", "msec": "ms", "usec": "µs"}
_SPECTRAL = ("hz", "ppm", "rads")
_SIDECARS = (".json", ".bval", ".bvec")
_MOST_IN_VERSION_1 = 32767


def _header(file: BinaryIO | gzip.GzipFile) -> Any:
    block = file.read(nibabel.Nifti2Header.sizeof_hdr)
    file.seek(0)
    for kind in (nibabel.Nifti2Header, nibabel.Nifti1Header):
        if kind.may_contain_header(block):
            return kind.from_fileobj(file, check=False)
    raise ValueError("there is no NIfTI header")


def _axes(header: Any) -> dict[str, int]:
    """Slowest first, without those beyond Y that have one entry."""
    letters = _AXES.replace("T", "E") if header.get_xyzt_units()[1] in _SPECTRAL else _AXES
    sizes = [*zip(letters, map(int, header.get_data_shape()), strict=False)]
    return {axis: size for axis, size in reversed(sizes) if size > 1 or axis in "YX"}


def _spacing(header: Any) -> dict[str, units.Step]:
    length, time = (_UNITS.get(unit, "") for unit in header.get_xyzt_units())
    steps = zip("XYZT", header.get_zooms(), (length, length, length, time), strict=False)
    return units.usable({a: (float(f"{abs(step):.7g}"), unit) for a, step, unit in steps if unit})


def _scaled(slope: float, zero: float, dtype: np.dtype, stored: np.ndarray) -> np.ndarray:
    return (stored * float(slope) + zero).astype(dtype)


def _is_ours(extension: Any) -> bool:
    return extension.code == 6 and extension.content.startswith(_MARK)


def _unzipped(file: Any, offset: int, shape: tuple[int, ...], stored: np.dtype) -> np.ndarray:
    file.seek(offset)
    content = file.read(size := math.prod(shape) * stored.itemsize)
    if len(content) < size:
        raise SkellamError(TRUNCATED)
    while file.read(2**20):  # Its checksum is at the end.
        pass
    return np.frombuffer(content, stored).reshape(shape).astype(stored.newbyteorder("="))


def _durations(path: Path) -> tuple[float, ...]:
    """Of a PET study's frames, from its BIDS sidecar."""
    sidecar = path.with_name(families.split_name(path.name)[0] + ".json")
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        return units.durations(json.loads(sidecar.read_bytes())["FrameDuration"])
    return ()


def read(path: Path, request: Request) -> list[Image]:
    with path.open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
    with gzip.open(path) if zipped else path.open("rb") as file:
        header = _header(file)
        sizes, stored = _axes(header), header.get_data_dtype()
        if stored.kind not in "uif":
            raise SkellamError("it holds colours or complex numbers; save it as real numbers")
        shape = tuple(sizes.values())
        offset = max(header.get_data_offset(), header.single_vox_offset)
        pixels: Pixels
        if zipped:
            request.check_fits_whole(shape, stored.itemsize)
            pixels = _unzipped(file, offset, shape, stored)
        else:
            windowed = request.prefers_windows(shape, stored)
            pixels = RawArray(path, offset, shape, stored).checked()
            pixels = pixels if windowed else load(pixels)
    slope, zero = header.get_slope_inter()
    if slope is not None and (slope, zero) != (1, 0):
        floats = np.result_type(stored, np.float32).newbyteorder("=")
        pixels = mapped(pixels, partial(_scaled, slope, zero, floats), floats)
    records = [e.content[len(_MARK) :].rstrip(b"\0") for e in filter(_is_ours, header.extensions)]
    contents = {
        "the place in the scanner": header["qform_code"] or header["sform_code"],
        "the NIfTI extensions": len(header.extensions) > len(records),
    }
    image = Image(
        pixels,
        "".join(sizes),
        Record.from_json(records[0]) if records else None,
        spacing=_spacing(header),
        durations=_durations(path),
        native={"nifti": header},
        extras={words: "nifti" for words, present in contents.items() if present},
    )
    return [image]


def _steps(image: Image) -> dict[str, float]:
    """In millimetres and seconds; 0 if unknown."""
    found = {a: image.spacing.get(a, (0, "")) for a in "XYZT"}
    return {a: units.in_unit(step, "s" if a == "T" else "mm") for a, step in found.items()}


def _new_header(image: Image) -> Any:
    axes = image.axes.replace("QYX", "ZYX")
    if not re.fullmatch("C?T?Z?YX", axes):
        raise SkellamError(f"NIfTI cannot hold axes {image.axes}; write .tif instead")
    sizes, steps = dict(zip(axes, image.pixels.shape, strict=True)), _steps(image)
    letters = _AXES[: _AXES.index(axes[0]) + 1]
    small = max(sizes.values()) <= _MOST_IN_VERSION_1
    header = nibabel.Nifti1Header() if small else nibabel.Nifti2Header()
    header.set_data_shape([sizes.get(axis, 1) for axis in letters])
    # Beside a unit, a step of 1 would pass for a measurement. 0 says that it is unknown.
    metric = any(steps[axis] for axis in "XYZ")
    zooms = [steps.get(a) or float(not (metric and a in "XYZ")) for a in letters]
    header["pixdim"][1 : len(zooms) + 1] = zooms
    header.set_xyzt_units("mm" if metric else "unknown", "sec" if steps["T"] else "unknown")
    return header


def _crop(header: Any, image: Image) -> None:
    shape, starts = list(header.get_data_shape()), np.zeros(4)
    for axis, size, start in zip(_axes(header), image.pixels.shape, image.origin, strict=True):
        place = _AXES.index(axis.replace("E", "T"))
        shape[place], starts[min(place, 3)] = size, start * (place < 3)
    # The standard takes any first pixdim but a negative one for 1; nibabel would refuse it.
    plain = header.copy()
    plain["pixdim"][:4] = -1 if header["pixdim"][0] < 0 else 1, *abs(header["pixdim"][1:4])
    by_quaternions = plain.get_qform() if header["qform_code"] else np.zeros((4, 4))
    moved = (by_quaternions @ starts)[:3], (header.get_sform() @ starts)[:3]
    header.set_data_shape(shape)
    for axis, by_quaternion, by_matrix in zip("xyz", *moved, strict=True):
        header[f"qoffset_{axis}"] += by_quaternion
        header[f"srow_{axis}"][3] += by_matrix


def kept(images: Sequence[Image], extension: str) -> set[str]:
    return {"nifti", *(axis for axis, step in _steps(images[0]).items() if step)}


def companions(source: Path, output: Path) -> dict[Path, bytes]:
    """BIDS keeps an image's timing, units and gradients in files of its name."""
    old, new = (families.split_name(path.name)[0] for path in (source, output))
    pairs = ((source.with_name(old + end), output.with_name(new + end)) for end in _SIDECARS)
    return {copy: file.read_bytes() for file, copy in pairs if file.is_file()}


def _write_unzipped(path: Path, image: Image) -> None:
    header = image.native["nifti"].copy() if "nifti" in image.native else _new_header(image)
    if image.origin:
        _crop(header, image)
    header.set_data_dtype(image.pixels.dtype)
    header.set_slope_inter(1, 0)
    header["vox_offset"], header["magic"] = 0, header.single_magic  # nibabel then finds the offset.
    header.extensions[:] = [each for each in header.extensions if not _is_ours(each)]
    if image.record is not None:
        content = _MARK + image.record.to_json().encode()
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", content))
    header.write_to(start := BytesIO())
    offset = path.write_bytes(start.getvalue().ljust(header.get_data_offset(), b"\0"))
    RawArray(path, offset, image.pixels.shape, header.get_data_dtype()).fill(image.pixels)


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    if not extension.endswith(".gz"):
        _write_unzipped(path, images[0])
        return
    with zipping(path) as plain:
        _write_unzipped(plain, images[0])
