"""The attributes by which the CF conventions say what an array's stored numbers mean.

netCDF, HDF5, Zarr and xarray all use them: ``value = stored * scale_factor + add_offset``, and
``_FillValue`` and ``missing_value`` mark missing pixels.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from skellamctl.model.image import Pixels, mapped

FILL = "_FillValue"
MARKS = (FILL, "missing_value")
# All are true only of the stored numbers, and so not of an estimate.
KEYS = (*MARKS, "scale_factor", "add_offset", "_Unsigned", "valid_min", "valid_max", "valid_range")
ERRORS = "ancillary_variables"  # Names the arrays that hold the stored numbers' errors.


def _numbers(attributes: Mapping[str, Any], key: str) -> list[Any]:
    values = np.ravel(attributes.get(key, ()))
    return [*values[values == values]] if values.dtype.kind in "uif" else []


def _unpacked(
    marks: list[Any], line: tuple[float, float], types: tuple[np.dtype, np.dtype], stored: Any
) -> np.ndarray:
    values = stored.astype(types[0])
    if types[1].kind != "f":
        return values
    if stored.dtype.kind == "f":  # A mark may have been noted in another precision.
        with np.errstate(over="ignore"):
            marks = [*np.array(marks).astype(stored.dtype)]
    missing = np.isin(stored, marks) | np.isin(values, marks)
    return np.where(missing, np.nan, values * line[0] + line[1]).astype(types[1])


def unpacked(pixels: Pixels, attributes: Mapping[str, Any]) -> Pixels:
    """The values, with NaN where they are missing."""
    marks, stored = [m for key in MARKS for m in _numbers(attributes, key)], np.dtype(pixels.dtype)
    scale = float(next(iter(_numbers(attributes, "scale_factor")), 1))
    offset = float(next(iter(_numbers(attributes, "add_offset")), 0))
    unsigned = stored.kind == "i" and attributes.get("_Unsigned") in ("true", b"true")
    meant = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    result = np.result_type(meant, np.float32) if marks or (scale, offset) != (1, 0) else meant
    if stored.kind not in "uif" or not (marks or result != stored or (scale, offset) != (1, 0)):
        return pixels
    return mapped(pixels, partial(_unpacked, marks, (scale, offset), (meant, result)), result)
