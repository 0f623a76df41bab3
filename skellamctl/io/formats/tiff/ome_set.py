"""Finds which file holds each plane of an OME-TIFF data set.

tifffile fills the planes of a file that it cannot find with zeros, and takes a renamed file for a
missing one. So it is given XML in which those questions are already settled.
"""

import copy
import glob
import math
import os
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from skellamctl.io.formats.tiff import damage
from skellamctl.io.raw import TRUNCATED
from skellamctl.model.errors import SkellamError

_FILE_NAMES = "{*}Pixels/{*}TiffData/{*}UUID"


class UnusableXml(Exception):
    """The pages are sound, but the XML does not say what they are."""


@dataclass(frozen=True)
class DataSet:
    root: Element  # The XML as it was written.
    own_name: str | None  # What the XML calls the opened file.
    path: Path
    master: Path  # The file that holds the XML.

    def file_of(self, uuid: Element) -> Path:
        name = uuid.get("FileName", self.own_name)
        return self.path if name is None or name == self.own_name else self.path.parent / name

    def files_of(self, image: Element) -> list[Path]:
        return [*dict.fromkeys(map(self.file_of, image.findall(_FILE_NAMES)))] or [self.path]

    @property
    def images(self) -> list[Element]:
        return self.root.findall("{*}Image")

    @property
    def files(self) -> list[Path]:
        """Those with pixels, whether they are there or not."""
        return [*dict.fromkeys(path for image in self.images for path in self.files_of(image))]


def _missing(path: Path) -> SkellamError:
    return SkellamError(
        f"it is part of an OME-TIFF set whose file {path.name} is missing; "
        "put the set's files in one folder, under the names that they were saved with"
    )


def _own_name(path: Path, file: tifffile.TiffFile, root: Element, uuid: str | None) -> str | None:
    names = {e.get("FileName"): e.text for e in root.iterfind("{*}Image/" + _FILE_NAMES)}
    by_uuid = [name for name, text in names.items() if uuid and text == uuid]
    if len(by_uuid) == 1:
        return by_uuid[0]
    if path.name in names:
        return path.name
    if len(names) == 1:
        return next(iter(names))
    plane = file.pages.first.tags.valueof("MicroManagerMetadata")
    return plane.get("FileName") if isinstance(plane, dict) else None


def find(path: Path, file: tifffile.TiffFile) -> DataSet | None:
    if not file.is_ome:
        return None
    try:
        root, master = ElementTree.fromstring(file.ome_metadata), path
    except ElementTree.ParseError:
        raise UnusableXml("its OME-XML is malformed") from None
    uuid, pointer = root.get("UUID"), root.find("{*}BinaryOnly")
    if pointer is not None:
        master = path.parent / pointer.attrib["MetadataFile"]
        if not master.is_file():
            raise UnusableXml(f"its OME-XML is in {master.name}, which is missing")
        tiff = master.suffix.lower() not in (".ome", ".xml")
        root = ElementTree.fromstring(tifffile.tiffcomment(master) if tiff else master.read_bytes())
    page, images = file.pages.first, root.findall("{*}Image/{*}Pixels")
    sizes = {(int(pixels.attrib["SizeX"]), int(pixels.attrib["SizeY"])) for pixels in images}
    if len(images) == 1 and (page.imagewidth, page.imagelength) not in sizes:
        raise UnusableXml("its OME-XML is of an image of another size")  # As editors leave it.
    return DataSet(root, _own_name(path, file, root, uuid), path, master)


def _micro_manager_files(path: Path) -> list[Path]:
    """Without XML, as after a crash, Micro-Manager's files are known by their names."""
    prefix, mark, _ = path.name.partition("_MMStack")
    found = path.parent.glob(glob.escape(prefix + mark) + "*.tif") if mark else ()
    return sorted(p for p in found if "_denoised" not in p.name)


def members(path: Path) -> tuple[Path, ...]:
    with tifffile.TiffFile(path) as file:
        found = find(path, file)
        if found is not None:
            files = [found.master, *found.files]
        else:
            files = _micro_manager_files(path) if file.is_micromanager else []
    return tuple(p for p in dict.fromkeys(files) if p != path and os.path.isfile(p))


def _check_planes(pixels: Element, may_be_unfinished: bool) -> None:
    """The planes that are listed must be all that the sizes claim."""
    blocks, channel = pixels.findall("{*}TiffData"), pixels.find("{*}Channel")
    counts = [
        b.get("PlaneCount", b.get("NumPlanes", "1" if "IFD" in b.attrib else "0")) for b in blocks
    ]
    if not blocks or "0" in counts:  # It means all of a file's pages, which tifffile counts.
        return
    if may_be_unfinished and set(counts) == {"1"}:
        for axis in "ZT":
            reached = 1 + max(int(block.get(f"First{axis}", 0)) for block in blocks)
            pixels.set(f"Size{axis}", str(min(reached, int(pixels.attrib[f"Size{axis}"]))))
        return
    samples = 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
    if math.prod(int(pixels.attrib[f"Size{a}"]) for a in "ZCT") // samples > sum(map(int, counts)):
        raise SkellamError(TRUNCATED)


def _check_member(path: Path) -> int:
    """Its size in bytes."""
    try:
        with tifffile.TiffFile(path) as file:
            damage.check_directories(file)
            damage.check_strips(file.pages[-1])
            return file.filehandle.size
    except Exception as error:  # tifffile raises anything at all on a damaged header.
        raise SkellamError(
            f"{path.name}, of the same OME-TIFF set, is truncated or unreadable; copy it again"
        ) from error


def settled(found: DataSet, may_be_unfinished: bool) -> tuple[str, int, tuple[str, ...]]:
    """XML for tifffile, with each image named by its number; how many it has; and any warnings."""
    absent = [path for path in found.files if not path.is_file()]
    others = [path for path in found.files if path != found.path and path not in absent]
    size = found.path.stat().st_size + sum(map(_check_member, others))
    root = copy.deepcopy(found.root)
    root.set("UUID", "opened")
    for number, image in enumerate(root.findall("{*}Image")):
        files = found.files_of(image)
        lacking = [path for path in files if path in absent]
        if lacking == files:
            root.remove(image)
            continue
        if lacking:
            raise _missing(lacking[0])
        image.set("Name", str(number))
        for pixels in image.findall("{*}Pixels"):
            _check_planes(pixels, may_be_unfinished)
            if math.prod(int(pixels.attrib[f"Size{a}"]) for a in "ZCT") > size:
                raise SkellamError(TRUNCATED)
        for uuid in image.findall(_FILE_NAMES):
            own = found.file_of(uuid) == found.path
            uuid.text = "opened" if own else "file " + uuid.attrib["FileName"]
    if absent and root.find("{*}Image") is None:
        raise _missing(absent[0])
    notes = []
    if others:
        notes.append(f"it is one of a set of {len(others) + 1} files, which go into one output")
    if absent:
        more = f" and {len(absent) - 1} more" * (len(absent) > 1)
        notes.append(f"the set's images in {absent[0].name}{more} are left out, as it is missing")
    return ElementTree.tostring(root, "unicode"), len(root.findall("{*}Image")), tuple(notes)
