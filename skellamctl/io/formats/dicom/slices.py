"""Finds the files that are the slices of one volume, or the frames of one movie."""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from skellamctl.model.series import Series

# Images that differ in any of these are not planes of one image.
_SHARED = (
    "SeriesInstanceUID",
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "PixelSpacing",
    "ImageType",
    "EchoNumbers",
    "Units",
)
_TIMES = ("TemporalPositionIdentifier", "TriggerTime", "FrameReferenceTime", "AcquisitionTime")


def _place(path: Path) -> tuple[Hashable, float, Any] | None:
    """What its series shares, its depth in mm, and its header. None if it stands alone."""
    try:
        with warnings.catch_warnings(action="ignore"):
            header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            if not header.SeriesInstanceUID or int(header.get("NumberOfFrames") or 1) > 1:
                return None
            axes = np.reshape(np.array(header.ImageOrientationPatient, float), (2, 3))
            depth = np.cross(*axes) @ np.array(header.ImagePositionPatient, float)
            shared = (str(header.get(keyword)) for keyword in _SHARED)
            return (path.parent, *shared, *axes.round(3).flat), round(float(depth), 2), header
    except Exception:  # It has no position, or reading it will say what is wrong.
        return None


def _in_time(files: list[tuple[Path, Any]]) -> list[Path] | None:
    """The files of one position in order of time, if something tells them all apart."""
    for keyword in _TIMES:
        try:
            times = {float(header.get(keyword)): path for path, header in files}
        except (TypeError, ValueError):
            continue
        if len(times) == len(files):
            return [times[time] for time in sorted(times)]
    return [files[0][0]] if len(files) == 1 else None


def series(paths: Sequence[Path]) -> list[Series]:
    groups = defaultdict[Hashable, dict[float, list[tuple[Path, Any]]]](dict)
    for path in paths:
        if place := _place(path):
            groups[place[0]].setdefault(place[1], []).append((path, place[2]))
    found = []
    for positions in groups.values():
        columns = [_in_time(positions[depth]) or [] for depth in sorted(positions)]
        if len({*map(len, columns)}) == 1 and len(columns) * len(columns[0]) > 1:
            sizes = {"T": len(columns[0]), "Z": len(columns)}
            files = tuple(path for frame in zip(*columns, strict=True) for path in frame)
            axes = "".join(axis for axis, size in sizes.items() if size > 1)
            found.append(Series(files, axes, tuple(sizes[axis] for axis in axes)))
    return found
