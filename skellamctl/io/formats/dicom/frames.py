"""Where each frame of a multi-frame image lies in time and depth, and which head took it.

Nuclear medicine gives a vector of indices for each dimension (DICOM PS3.3, the NM Multi-frame
module), and enhanced images give them frame by frame (the Frame Content macro).
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from skellamctl.io import units
from skellamctl.io.formats.dicom import meaning

# By our axis, slowest first. Heads, windows and the like are channels, and so are not mixed.
_VECTORS = {
    "C": ("EnergyWindowVector", "DetectorVector", "RotationVector", "RRIntervalVector"),
    "T": ("PhaseVector", "TimeSliceVector", "TimeSlotVector"),
    "Z": ("SliceVector",),
    "Q": ("AngularViewVector",),
}
_CONTENT = {"C": "StackID", "T": "TemporalPositionIndex", "Z": "InStackPositionNumber"}


class Grid(NamedTuple):
    sizes: dict[str, int]  # By axis.
    order: np.ndarray  # The stored frames' numbers, with the last axis running fastest.


def _ranks(vectors: list[Any], frames: int) -> np.ndarray:
    """Each frame's place along the axis that these vectors span together."""
    usable = [np.ravel(vector) for vector in vectors if np.size(vector) == frames]
    keys = [*zip(*usable, strict=True)] or [()] * frames
    places = {key: place for place, key in enumerate(sorted(set(keys)))}
    return np.array([places[key] for key in keys])


def _repeats(indices: dict[str, np.ndarray]) -> np.ndarray:
    """For each frame, how many before it have the same indices."""
    seen, found = Counter[tuple[int, ...]](), []
    for key in zip(*indices.values(), strict=True):
        found.append(seen[key])
        seen[key] += 1
    return np.array(found)


def _indices(dataset: Any, frames: int) -> dict[str, np.ndarray]:
    contents = meaning.in_frame_groups(dataset, "FrameContentSequence")
    if len(contents) == frames and all(_CONTENT["Z"] in each for each in contents):
        found = {
            axis: _ranks([[each.get(keyword) or 0 for each in contents]], frames)
            for axis, keyword in _CONTENT.items()
        }
        # Frames of one place and time differ in something else, such as their echo.
        return found | {"C": _ranks([found["C"], _repeats(found)], frames)}
    found = {
        axis: _ranks([dataset.get(keyword) or () for keyword in keywords], frames)
        for axis, keywords in _VECTORS.items()
    }
    return found | {"Q": _ranks([found["Q"], _repeats(found)], frames)}


def grid(dataset: Any, frames: int) -> Grid:
    """Frames that fill no grid, or whose heads cannot be told apart, each stand alone."""
    indices = _indices(dataset, frames)
    sizes = {axis: int(places.max()) + 1 for axis, places in indices.items() if places.any()}
    several = any((dataset.get(f"NumberOf{k}") or 1) > 1 for k in ("Detectors", "EnergyWindows"))
    # A reconstruction, which has slices, still counts the heads that it was made from.
    told = "Z" in sizes or any(np.size(dataset.get(k) or ()) == frames for k in _VECTORS["C"][:2])
    if math.prod(sizes.values()) != frames or (several and not told):
        return Grid({"C": frames}, np.arange(frames))
    return Grid(sizes, np.lexsort([*indices.values()][::-1]))


def durations(dataset: Any, frames: int) -> tuple[float, ...]:
    """Of each time, in ms. They go by a dynamic study's phases, or by the frame, or by the file."""
    each = [dataset.get("ActualFrameDuration")] * frames
    phases = dict(enumerate(dataset.get("PhaseInformationSequence") or (), 1))
    contents = meaning.in_frame_groups(dataset, "FrameContentSequence")
    if np.size(vector := dataset.get("PhaseVector") or ()) == frames:
        each = [phases.get(n, {}).get("ActualFrameDuration") for n in np.ravel(vector)]
    elif len(contents) == frames and "FrameAcquisitionDuration" in contents[0]:
        each = [content.get("FrameAcquisitionDuration") for content in contents]
    by_time = dict(zip(_indices(dataset, frames)["T"], each, strict=True))
    return units.durations(by_time[time] for time in sorted(by_time))
