"""The tags of any TIFF: the record, orientation, resolution, and those that describe the image."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from skellamctl.io import packing
from skellamctl.io.formats.tiff import exif
from skellamctl.model.image import LOSSY, Image
from skellamctl.model.record import Record

Tag = tuple[int, Any, int, Any, bool]  # As ``TiffWriter.write`` takes it.

_RECORD, _ORIENTATION, _OPAQUE = 65113, 274, 65114  # Tags from 65000 up are for private use.
_XMP, _NO_DATA = 700, 42113  # The second is GDAL's, for the value of missing pixels.
_LOSSY_CODECS = (6, 7, 34892, 50001)
_DOTS_PER_INCH = {2: 1.0, 3: 2.54}  # By resolution unit.
_FIRST_PRIVATE = 32768
# Names, dates, place on the page, colorimetry, XMP, IPTC, GeoTIFF's keys, and SEMs' settings.
_DESCRIPTIVE = {269, 271, 272, 285, 286, 287, 306, 315, 316, 318, 319, 700, 33723, 34735}
_DESCRIPTIVE |= {34118, 34119, 34680, 34682, 34683, *range(65000, 65100)}
# Read into fields of the image, or true only of the input's way of storing its pixels.
_SPENT = {_RECORD, _OPAQUE, _NO_DATA, 32995, 32996, 32997, 32998, 34665, 34675, 34853, 50838, 50839}
_TEXT_AND_REALS = (2, 5, 10, 11, 12)  # Unlike whole numbers, these cannot be places in the file.


def _copied(tag: Any, file: tifffile.TiffFile) -> Tag:
    """From the bytes, as tifffile turns some values into structures that it cannot write."""
    kind = np.dtype(file.byteorder + tag.dataformat[-1].replace("s", "B"))
    file.filehandle.seek(tag.valueoffset)
    content = file.filehandle.read(tag.valuebytecount)
    value = content if kind.itemsize == 1 else np.frombuffer(content, kind).tolist()
    return tag.code, int(tag.dtype), tag.count, value, True


def _is_carried(tag: Any) -> bool:
    plain = tag.code >= _FIRST_PRIVATE and tag.dtype in _TEXT_AND_REALS and tag.count > 0
    # Micro-Manager's is of one plane, and would make the output pass for one of its stacks.
    return tag.code not in (*_SPENT, 51123) and (plain or tag.code in _DESCRIPTIVE)


def _descriptions(page: Any) -> tuple[str, dict[str, Any]]:
    """The user's own text, and the user's keys in tifffile's JSON."""
    structured = (
        page.shaped_description,
        page.imagej_description,
        page.is_ome and page.description,
    )
    text = next((t for t in (page.description, page.description1) if t not in structured), "")
    shaped = page.shaped_description or ""
    keys = json.loads(shaped) if shaped.startswith("{") else {}
    return text, {k: v for k, v in keys.items() if k not in ("shape", "axes", "truncated")}


def _no_data(page: Any) -> list[float]:
    try:
        return [float(page.tags.valueof(_NO_DATA))]
    except (TypeError, ValueError):
        return []


def described(image: Image, page: Any) -> Image:
    tags, dots, file = page.tags, _DOTS_PER_INCH.get(page.resolutionunit), page.parent
    record, resolution = tags.valueof(_RECORD), page.resolution
    ours = isinstance(record, str) and record.startswith('{"schema"')
    calibrated = "XResolution" in tags and min(resolution) > 0
    carried = {tag.code: _copied(tag, file) for tag in tags if _is_carried(tag)}
    text, keys = _descriptions(page)
    extras = {"the TIFF tags": "tiff"} if carried else {}
    if text or keys:
        extras["the description"] = "shaped" if keys else "description"
    for tag in tags:
        if tag.code >= _FIRST_PRIVATE and tag.code not in (*carried, *_SPENT):
            extras[f"the tag {tag.name}"] = ""
    own = {
        "resolution": resolution if calibrated else None,
        "resolutionunit": page.resolutionunit if calibrated else None,
        "description": text,
        "keys": keys,
        "tags": [*carried.values()],
        "inverted": page.photometric == tifffile.PHOTOMETRIC.MINISWHITE,
    }
    return replace(
        image,
        pixels=packing.unpacked(image.pixels, {packing.FILL: _no_data(page)}),
        record=Record.from_json(record) if ours else None,
        opaque=tags.valueof(_OPAQUE, image.opaque) if ours else image.opaque,
        warnings=image.warnings + (LOSSY,) * (page.compression in _LOSSY_CODECS),
        icc_profile=tags.valueof(34675),
        orientation=int(tags.valueof(_ORIENTATION, 0)) or None,
        dpi=(resolution[0] * dots, resolution[1] * dots) if dots and calibrated else None,
        exif=exif.read(page),
        native={**image.native, "tiff": own},
        extras={**image.extras, **extras},
    )


def for_output(image: Image) -> list[Tag]:
    tags: list[Tag] = [*image.native.get("tiff", {}).get("tags", ())]
    if xmp := image.native.get("picture", {}).get("xmp"):
        tags.append((_XMP, "B", len(xmp), xmp, True))
    if image.record:
        tags.append((_RECORD, "s", 0, image.record.to_json(), True))
    if image.blank is not None:
        tags.append((_NO_DATA, "s", 0, str(image.blank), True))
    if image.orientation:
        tags.append((_ORIENTATION, "H", 1, image.orientation, True))
    if image.alpha:
        tags.append((_OPAQUE, "d", 1, image.opaque, True))
    return tags
