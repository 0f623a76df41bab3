"""Stores of many images: OME-Zarr plates and wells, and bioformats2raw's series."""

import itertools
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import zarr

from skellamctl.io.formats.zarr.source import ome_part
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image

SERIES = "bioformats2raw.layout"
_METADATA = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata")
_XML = "OME/METADATA.ome.xml"
_OME_TYPES = {"float32": "float", "float64": "double"}


@dataclass(frozen=True)
class Member:
    store: Path
    place: str  # Within the store.


def _node(store: Path, place: str) -> Any:
    if ".." in PurePosixPath(place).parts or not (store / place).resolve().is_dir():
        raise SkellamError(f"it lists {place}, which is not in it; copy or export it again")
    return zarr.open_group(str((store / place).resolve()), mode="r")


def _wells(attributes: dict[str, Any]) -> list[str]:
    return [well["path"].strip("/") for well in attributes.get("plate", {}).get("wells", ())]


def _is_written(store: Path, well: str) -> bool:
    """A plate lists the wells that were planned."""
    folder = store / well
    return ".." in PurePosixPath(well).parts or (folder.is_dir() and any(folder.iterdir()))


def places(store: Path, place: str = "") -> Iterator[str]:
    """Where the images that a group lists are; nothing if it is no such group."""
    found, prefix = ome_part(dict(_node(store, place).attrs)), place and f"{place}/"
    if "plate" in found and not place:
        for well in _wells(found):
            yield from places(store, well) if _is_written(store, well) else ()
    elif "well" in found:
        yield from (prefix + image["path"].strip("/") for image in found["well"]["images"])
    elif SERIES in found:
        described = any((store / "OME" / name).is_file() for name in _METADATA)
        listed = ome_part(dict(_node(store, "OME").attrs)).get("series") if described else None
        numbers = map(str, itertools.count())
        yield from listed or itertools.takewhile(lambda n: (store / n).is_dir(), numbers)


def members(store: Path) -> tuple[list[Member], tuple[str, ...]]:
    """The images, and a warning of any wells that have none."""
    found = [Member(store, place.strip("/")) for place in dict.fromkeys(places(store))]
    for member in found:
        _node(store, member.place)
    wells = _wells(ome_part(dict(_node(store, "").attrs)))
    absent = [well for well in wells if not _is_written(store, well)]
    if not absent:
        return found, ()
    if not found:
        raise SkellamError("none of the wells that it lists is in it; copy or export it again")
    more = f" and {len(absent) - 1} more" * (len(absent) > 1)
    return found, (f"it lists the well {absent[0]}{more} with no images, which stays empty",)


def copy_files(folder: Path, to: Path) -> None:
    """File by file, so that a read-only source does not make a store that cannot be replaced."""
    for root, _, names in os.walk(folder, followlinks=True):
        copied = to / Path(root).relative_to(folder)
        copied.mkdir(exist_ok=True)
        for name in names:
            shutil.copyfile(Path(root, name), copied / name)


def _copy_frame(folder: Path, to: Path, images: set[Path]) -> None:
    """All but the images. Groups above them are made anew, without any consolidated metadata."""
    to.mkdir(exist_ok=True)
    if any((folder / name).is_file() for name in _METADATA[:2]):
        old = zarr.open_group(str(folder.resolve()), mode="r")
        zarr.create_group(str(to), zarr_format=old.metadata.zarr_format, attributes=dict(old.attrs))
    for entry in sorted(folder.iterdir()):
        if any(entry in image.parents for image in images):
            _copy_frame(entry, to / entry.name, images)
        elif entry.is_dir() and entry not in images:
            copy_files(entry, to / entry.name)
        elif entry.is_file() and entry.name not in _METADATA:
            shutil.copyfile(entry, to / entry.name)


def _restate_pixels(xml: bytes, images: Sequence[Image]) -> bytes:
    """OME-XML has the images in the series' order, each with its type and size."""
    remaining = iter(images)

    def restated(match: re.Match[bytes]) -> bytes:
        tag, image = re.sub(rb'\sSignificantBits="\d+"', b"", match[0]), next(remaining, images[-1])
        name, sizes = image.pixels.dtype.name, zip(image.axes, image.pixels.shape, strict=True)
        values = {f"Size{axis}": str(n) for axis, n in sizes if axis in "YX" and image.origin}
        for key, value in {**values, "Type": _OME_TYPES.get(name, name)}.items():
            tag = re.sub(rf'(?<=\s{key}=")[^"]*'.encode(), value.encode(), tag)
        return tag

    return re.sub(rb"<(\w+:)?Pixels\s[^>]*>", restated, xml)


def prepare(store: Path, images: Sequence[Image]) -> list[Path]:
    """Write all that lies around the images, and say where each of them goes."""
    if "zarr_member" not in images[0].native:
        zarr.create_group(str(store), zarr_format=2, attributes={SERIES: 3})
        return [store / str(number) for number in range(len(images))]
    found: list[Member] = [image.native["zarr_member"] for image in images]
    _copy_frame(found[0].store, store, {member.store / member.place for member in found})
    if (store / _XML).is_file():
        (store / _XML).write_bytes(_restate_pixels((store / _XML).read_bytes(), images))
    return [store / member.place for member in found]
