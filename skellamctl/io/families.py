"""Every format: its extensions, its module, and what it can hold.

Other code asks a `Format` what it can do, and never which one it is.
"""

import importlib
import struct
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from skellamctl.model.errors import SkellamError

UNKNOWN = "its format is unknown; convert it to TIFF, FITS, PNG or NPY"
HEAD = 132  # The bytes of a file that tell its format.


@dataclass(frozen=True)
class Format:
    """A line of `FORMATS`. Its module, in `formats/`, is loaded when a file needs it, and has:

    - ``read(path, request) -> list[Image]``
    - ``write(path, images, extension) -> list[str] | None``, giving any warnings, if it is writable

    and may have:

    - ``kept(images, extension) -> set[str]``: the metadata that it writes, as `losses` names it
    - ``members(path) -> tuple[Path, ...]``: the other files that are read with this one
    - ``series(paths) -> list[Series]``: the sets of files that are one image
    - ``companions(source, output) -> dict[Path, bytes]``: the files that go beside an output
    """

    name: str
    module: str
    extensions: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    types: tuple[str, ...] | None = None  # The pixel types it stores, narrowest first; or all.
    _: KW_ONLY
    extra: str | None = None  # That installs its library.
    # How its files are found.
    signature: Callable[[bytes, bool], bool] | None = None  # For files that go by any name.
    folder: bool = False  # An image is a folder.
    incidental: bool = False  # In a folder that holds other images, its files are only notes.
    linked: bool = False  # Its files may draw on others: the module has `members`.
    sets: bool = False  # Those others are then no inputs of their own.
    series: bool = False  # The module has `series`.
    companions: bool = False  # The module has `companions`.
    # What it can hold.
    writable: bool = True
    becomes: str = ".ome.tif"  # If it cannot be written.
    windowed: bool = False  # Can be written without holding the image in memory.
    compressed: bool = False  # An output's size cannot be told beforehand.
    many: bool = False  # Holds several images.
    sidecar: bool = False  # Has no place of its own for the record.
    lossy: bool = False
    for_display: bool = False  # Never chosen for counts.
    own_levels: bool = False  # Its writer turns grey floats, with their gaps, into whole numbers.
    croppable: bool = True  # Its source's description can be made true of a part.

    @property
    def code(self) -> Any:
        return importlib.import_module(f"skellamctl.io.formats.{self.module}")

    @property
    def holds_floats(self) -> bool:
        return self.types is None or "float32" in self.types

    @property
    def holds_estimates(self) -> bool:
        """In their own units, so that other programs read them rightly."""
        return self.holds_floats or self.own_levels

    @property
    def holds_counts(self) -> bool:
        return not (self.lossy or self.for_display)


def _is_dicom(head: bytes, guess: bool) -> bool:
    """A data set with no preamble opens with an early element of group 2 or 8."""
    bare = head.removeprefix(b"DICM")
    for order in "<>" if guess and len(bare) >= 8 else "":
        group, element, length = struct.unpack_from(f"{order}HHI", bare)
        typed = bare[4:6] in (b"UL", b"OB", b"UI", b"CS", b"DA", b"SH", b"LO")
        if group in (2, 8) and element <= 0x20 and (typed or (order == "<" and length <= 128)):
            return True
    return head[128:132] == b"DICM"


_BYTE, _WORD = ("uint8",), ("uint8", "uint16")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_MAGIC = (b"\x89HDF\r\n",)
_RAW = tuple(".cr2 .cr3 .nef .nrw .arw .raf .orf .rw2 .pef .srw".split())
_FITS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz")
_FITS_TYPES = ("uint8", "int16", "uint16", "int32", "uint32", "int64", "float32", "float64")


def _instrument(name: str, extensions: str, magic: tuple[bytes, ...] = ()) -> Format:
    listed = tuple(extensions.split())
    return Format(name, "rosetta", listed, magic, writable=False, becomes=".hspy", extra="em")


FORMATS = (
    Format(
        "TIFF",
        "tiff",
        (".tif", ".tiff", ".ome.tif", ".ome.tiff", ".btf", ".tf8"),
        _TIFF_MAGIC,
        linked=True,
        sets=True,
        windowed=True,
        many=True,
    ),
    Format("DNG", "camera", (".dng",), _TIFF_MAGIC, ("uint16", "float32"), croppable=False),
    Format("camera raw", "camera", _RAW, _TIFF_MAGIC, writable=False, extra="raw", becomes=".dng"),
    Format("LSM", "tiff", (".lsm",), _TIFF_MAGIC, writable=False),
    Format("FITS", "fits", _FITS, (b"SIMPLE  =",), _FITS_TYPES, windowed=True, many=True),
    Format("FITS", "fits", (".fz", ".fits.fz"), (b"SIMPLE  =",), _FITS_TYPES, many=True),
    Format("PNG", "picture", (".png",), (b"\x89PNG",), _WORD),
    Format("JPEG", "picture", (".jpg", ".jpeg"), (b"\xff\xd8\xff",), _BYTE, lossy=True),
    Format("BMP", "picture", (".bmp",), (), _BYTE, sidecar=True),
    Format(
        "GIF", "picture", (".gif",), (b"GIF87a", b"GIF89a"), _BYTE, sidecar=True, for_display=True
    ),
    Format("WebP", "picture", (".webp",), (), _BYTE, sidecar=True, for_display=True),
    Format("PNM", "pnm", (".pgm", ".ppm", ".pnm", ".pbm"), (), _WORD, sidecar=True),
    Format("NPY", "npy", (".npy",), (b"\x93NUMPY",), windowed=True, sidecar=True),
    Format("text", "text", (".csv", ".tsv", ".txt"), incidental=True, sidecar=True),
    Format(
        "MRC",
        "mrc",
        (".mrc", ".mrcs", ".map", ".rec", ".st"),
        (),
        ("int8", "int16", "uint16", "float32"),
        windowed=True,
        extra="mrc",
    ),
    Format(
        "DICOM",
        "dicom",
        (".dcm", ".dicom", ".ima"),
        (),
        ("uint8", "int16", "uint16"),
        signature=_is_dicom,
        series=True,
        own_levels=True,
        croppable=False,
        extra="dicom",
    ),
    Format(
        "Zarr",
        "zarr",
        (".zarr", ".ome.zarr"),
        folder=True,
        windowed=True,
        compressed=True,
        many=True,
    ),
    Format(
        "HDF5",
        "hdf5",
        (".h5", ".hdf5", ".nxs", ".nx", ".nexus"),
        _HDF5_MAGIC,
        linked=True,
        companions=True,
        many=True,
        windowed=True,
        croppable=False,
        extra="hdf5",
    ),
    Format(
        "NIfTI",
        "nifti",
        (".nii", ".nii.gz"),
        (),
        _FITS_TYPES,
        companions=True,
        windowed=True,
        extra="nifti",
    ),
    Format("PTU", "ptu", (".ptu",), (b"PQTTTR",), writable=False, extra="ptu"),
    Format("HyperSpy", "rosetta", (".hspy",), _HDF5_MAGIC, windowed=True, many=True, extra="em"),
    _instrument("BCF", ".bcf"),
    _instrument("EMD", ".emd .de5", _HDF5_MAGIC),
    _instrument("DigitalMicrograph", ".dm3 .dm4"),
    _instrument("JEOL", ".pts .eds"),
    _instrument("EDAX", ".spd"),
    _instrument("TIA", ".ser"),
    _instrument("Merlin", ".mib"),
    _instrument("Topspin", ".app5", _HDF5_MAGIC),
    _instrument("instrument data", ".blo .elid .msa .emsa .prz .rpl .spx .sur .tvf .unf .wdf"),
    Format("CZI", "vendor", (".czi",), (b"ZISRAWFILE",), writable=False, extra="vendor"),
    Format("ND2", "vendor", (".nd2",), (b"\xda\xce\xbe\x0a",), writable=False, extra="vendor"),
    Format("LIF", "vendor", (".lif",), writable=False, extra="vendor"),
)
# For a named file that nothing else knows. Such extensions as .img are not sought in folders.
LAST_RESORT = _instrument("instrument data", "")
BY_EXTENSION = {extension: family for family in FORMATS for extension in family.extensions}


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str]:
    """The stem, and the known extension in lower case or else "". ``.fits.gz`` is one extension."""
    parts = name.lower().split(".")
    for count in (2, 1):
        extension = "." + ".".join(parts[-count:])
        if len(parts) > count and extension in BY_EXTENSION:
            return name[: -len(extension)], extension
    return name, ""


def is_store(path: Path) -> bool:
    """Whether a folder is one Zarr image."""
    markers = ("zarr.json", ".zarray", ".zgroup")
    return path.suffix.lower() == ".zarr" or any((path / marker).exists() for marker in markers)


def named(path: Path) -> Format | None:
    """The format that a path's extension stands for."""
    return BY_EXTENSION.get(split_name(path.name)[1])


def by_content(head: bytes, guess: bool = True) -> Format | None:
    """The format that a file's `HEAD` points to; without `guess`, only by a sure sign."""
    signed = (family for family in FORMATS if family.signature and family.signature(head, guess))
    return next(signed, None) or next((f for f in FORMATS if head.startswith(f.magic)), None)


def of_output(path: Path) -> Format:
    return writable_format(split_name(path.name)[1])


def writable_format(extension: str) -> Format:
    family = BY_EXTENSION.get(extension)
    if family is None or not family.writable:
        known = " ".join(dict.fromkeys(f.extensions[0] for f in FORMATS if f.writable))
        raise SkellamError(f"that format cannot be written; choose one of {known}")
    return family
