"""The format families: their extensions, their modules, and what they can hold."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from skellamctl.data.errors import SkellamError


@dataclass(frozen=True)
class Format:
    name: str
    module: (
        str  # Holds ``read(path, request)`` and, if writable, ``write(path, images, extension)``.
    )
    extensions: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    types: tuple[str, ...] | None = (
        None  # The pixel types it stores, narrowest first; None for all.
    )
    windowed: bool = False  # Can be written without holding the image in memory.
    many: bool = False  # Holds several images.
    sidecar: bool = False  # Has no place of its own for the record.
    lossy: bool = False
    writable: bool = True
    croppable: bool = True  # Its source's description can be made true of a part.
    extra: str | None = None
    becomes: str = ".ome.tif"  # If it cannot be written.

    @property
    def holds_floats(self) -> bool:
        return self.types is None or "float32" in self.types


_BYTE, _WORD = ("uint8",), ("uint8", "uint16")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_MAGIC = (b"\x89HDF\r\n",)
_RAW = tuple(".cr2 .cr3 .nef .nrw .arw .raf .orf .rw2 .pef .srw".split())
_FITS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz")
_FITS_TYPES = ("uint8", "int16", "uint16", "int32", "uint32", "int64", "float32", "float64")
FORMATS = (
    Format(
        "TIFF",
        "tiff",
        (".tif", ".tiff", ".ome.tif", ".ome.tiff", ".btf", ".tf8"),
        _TIFF_MAGIC,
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
    Format("GIF", "picture", (".gif",), (b"GIF87a", b"GIF89a"), _BYTE, sidecar=True),
    Format("WebP", "picture", (".webp",), (), _BYTE, sidecar=True),
    Format("PNM", "pnm", (".pgm", ".ppm", ".pnm", ".pbm"), (), _WORD, sidecar=True),
    Format("NPY", "npy", (".npy",), (b"\x93NUMPY",), windowed=True, sidecar=True),
    Format("text", "text", (".csv", ".tsv", ".txt"), sidecar=True),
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
        croppable=False,
        extra="dicom",
    ),
    Format("Zarr", "zarr", (".zarr", ".ome.zarr"), windowed=True, many=True),
    Format(
        "HDF5",
        "hdf5",
        (".h5", ".hdf5", ".nxs", ".nx", ".nexus"),
        _HDF5_MAGIC,
        windowed=True,
        croppable=False,
        extra="hdf5",
    ),
    Format("NIfTI", "nifti", (".nii", ".nii.gz"), (), _FITS_TYPES, windowed=True, extra="nifti"),
    Format("PTU", "ptu", (".ptu",), (b"PQTTTR",), writable=False, extra="ptu"),
    Format("BCF", "rosetta", (".bcf",), writable=False, extra="em"),
    Format("EMD", "rosetta", (".emd",), _HDF5_MAGIC, writable=False, extra="em"),
    Format("DigitalMicrograph", "rosetta", (".dm3", ".dm4"), writable=False, extra="em"),
    Format("HyperSpy", "rosetta", (".hspy",), _HDF5_MAGIC, writable=False, extra="em"),
    Format("CZI", "vendor", (".czi",), (b"ZISRAWFILE",), writable=False, extra="vendor"),
    Format("ND2", "vendor", (".nd2",), (b"\xda\xce\xbe\x0a",), writable=False, extra="vendor"),
    Format("LIF", "vendor", (".lif",), writable=False, extra="vendor"),
)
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


def _is_bare_dicom(head: bytes) -> bool:
    """A data set with no preamble opens with an early element of group 2 or 8."""
    head = head.removeprefix(b"DICM")
    if len(head) < 8:
        return False
    for order in "<>":
        group, element, length = struct.unpack_from(f"{order}HHI", head)
        typed = head[4:6] in (b"UL", b"OB", b"UI", b"CS", b"DA", b"SH", b"LO")
        if group in (2, 8) and element <= 0x20 and (typed or (order == "<" and length <= 128)):
            return True
    return False


def by_content(head: bytes, guess: bool = True) -> Format | None:
    """The family that a file's first 132 bytes point to; without `guess`, only by a signature."""
    if head[128:132] == b"DICM" or (guess and _is_bare_dicom(head)):
        return BY_EXTENSION[".dcm"]
    return next((family for family in FORMATS if head.startswith(family.magic)), None)


def writable_format(extension: str) -> Format:
    family = BY_EXTENSION.get(extension)
    if family is None or not family.writable:
        known = " ".join(dict.fromkeys(f.extensions[0] for f in FORMATS if f.writable))
        raise SkellamError(f"that format cannot be written; choose one of {known}")
    return family
