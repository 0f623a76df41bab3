"""The masks that NeXus gives an array. Here, as everywhere, true marks a pixel that is no data."""

import posixpath
import re
from typing import Any

import h5py
import numpy as np

from skellamctl.io.formats.hdf5 import files

_PIXEL_MASK = re.compile(r"pixel_mask(_\d+)?")
_UNUSABLE = 0xFFFF  # NXdetector's higher bits only describe a pixel.


def _fits(mask: Any, shape: tuple[int, ...]) -> bool:
    numeric = isinstance(mask, h5py.Dataset) and mask.dtype.kind in "bui" and mask.ndim > 0
    return numeric and mask.shape == shape[-mask.ndim :]


def _nearest(masks: list[str], names: list[str]) -> list[str]:
    """Those of the array's own detector: none, if two detectors are equally near."""
    groups = {posixpath.dirname(mask).removesuffix("/detectorSpecific") for mask in masks}

    def nearness(group: str) -> int:
        return max(len(posixpath.commonpath([group, n]).rstrip("/").split("/")) for n in names)

    best = [group for group in groups if nearness(group) == max(map(nearness, groups))]
    return [mask for mask in masks if len(best) == 1 and mask.startswith(best[0])]


def flagged(file: Any, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    masks = [n for n in files.links(file) if _PIXEL_MASK.fullmatch(posixpath.basename(n))]
    masks = [mask for mask in masks if _fits(file.get(mask), shape)]
    masks = masks and _nearest(masks, files.names_of(file, name))
    group = posixpath.dirname(name)
    if stated := files.text(file[group], "mask"):  # NXcanSAS's.
        masks += [n for n in [posixpath.join(group, stated)] if _fits(file.get(n), shape)]
    found = None
    for mask in masks:
        bad = file[mask][()].astype(np.uint32) & _UNUSABLE != 0
        found = bad if found is None else found | bad
    return found
