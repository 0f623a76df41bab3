"""Writes small files in formats that skellamctl only reads. A stack's first axis is spectral."""

import struct
from pathlib import Path

import numpy as np
import ptufile
import tifffile
from rsciio import emd, hspy


def ptu_file(path, stack):
    ptufile.imwrite(path, np.moveaxis(stack, 0, -1).copy(), 1e-9, 2.5e-10, pixel_resolution=0.5)


def signal(stack):
    axes = [("y", 2.0, "nm"), ("x", 2.0, "nm"), ("Energy", 0.01, "keV")]
    data = np.moveaxis(stack, 0, -1)
    return {
        "data": data,
        "axes": [
            {"name": name, "size": size, "scale": scale, "offset": 0.0, "units": unit}
            | {"navigate": unit == "nm"}
            for (name, scale, unit), size in zip(axes, data.shape, strict=True)
        ],
        "metadata": {"General": {"title": "EDS"}, "Signal": {"signal_type": ""}},
        "package_info": {"name": "test", "version": "1"},
        "attributes": {"_lazy": False},
        **{
            key: {} for key in ("original_metadata", "tmp_parameters", "learning_results", "models")
        },
    }


def hspy_file(path, stack):
    hspy.file_writer(path, signal(stack), show_progressbar=False)


def emd_file(path, stack):
    emd.file_writer(path, signal(stack))


def _dm_value(value):
    if isinstance(value, str):
        value = np.frombuffer(value.encode("utf-16-le"), "<u2")
    if isinstance(value, np.ndarray):
        kind = {"u1": 10, "u2": 4}[value.dtype.str[1:]]
        return struct.pack(">4s4I", b"%%%%", 3, 20, kind, value.size) + value.tobytes()
    kind, code = (6, "<f") if isinstance(value, float) else (3, "<i")
    return struct.pack(">4s2I", b"%%%%", 1, kind) + struct.pack(code, value)


def _dm_group(group):
    entries = group.items() if isinstance(group, dict) else [("", entry) for entry in group]
    content = struct.pack(">BBI", 0, 0, len(group))
    for name, entry in entries:
        nested = isinstance(entry, dict | list)
        content += struct.pack(">BH", 20 if nested else 21, len(name)) + name.encode()
        content += _dm_group(entry) if nested else _dm_value(entry)
    return content


def dm3_file(path, stack):
    """No library writes these. They are a tree of tags, with the fastest axis first."""
    scales = [(2.0, "nm"), (2.0, "nm"), (10.0, "eV")]
    axes = [{"Origin": 0.0, "Scale": scale, "Units": unit} for scale, unit in scales]
    data = {
        "Calibrations": {"Brightness": {"Origin": 0.0, "Scale": 1.0}, "Dimension": axes},
        "Data": stack,
        "DataType": {"uint8": 6, "uint16": 10}[stack.dtype.name],
        "Dimensions": list(stack.shape[::-1]),
    }
    tags = {"Meta Data": {"Format": "Spectrum image"}}
    root = _dm_group({"ImageList": [{"ImageData": data, "ImageTags": tags, "Name": "EDS"}]})
    Path(path).write_bytes(struct.pack(">3I", 3, len(root), 1) + root + bytes(8))


def dng_file(path, mosaic, cell=(0, 1, 1, 2), tags=()):
    """Of 12 bits and a black level of 256, under a preview, as cameras write it."""
    side = round(len(cell) ** 0.5)
    matrix = [n for value in np.eye(3, dtype=int).ravel() for n in (value, 1)]
    camera = [(50706, 1, 4, bytes((1, 4, 0, 0))), (50708, 2, 0, "Test"), (50721, 10, 9, matrix)]
    sensor = [(33421, 3, 2, (side, side)), (33422, 1, len(cell), bytes(cell))]
    sensor += [(50714, 3, 1, 256), (50717, 3, 1, 4095), *tags]
    with tifffile.TiffWriter(path) as file:
        preview = np.zeros((8, 8, 3), np.uint8)
        file.write(preview, subfiletype=1, subifds=1, extratags=camera, metadata=None)
        file.write(mosaic.astype(np.uint16), photometric=32803, extratags=sensor, metadata=None)
