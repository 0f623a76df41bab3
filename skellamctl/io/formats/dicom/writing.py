"""Writes a derived image: the source's data set, with new pixels and new identifiers."""

import copy
import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from skellamctl.io.formats.dicom import frames, grey, meaning
from skellamctl.io.formats.dicom.meaning import PIXEL_DATA
from skellamctl.io.formats.dicom.reading import CREATOR, GROUP
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Image
from skellamctl.model.record import Record

# They describe the pixels that are being replaced.
_STALE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
    "HistogramSequence",
    "IconImageSequence",
)
_WORD_SIZES = {"OW": 2, "OL": 4, "OF": 4, "OD": 8, "OV": 8}


def _make_little_endian(dataset: Any) -> None:
    """pydicom converts numbers, but not the runs of words in overlays and tables."""
    for element in dataset.iterall():
        size = _WORD_SIZES.get(element.VR)
        if size and element.value and element.keyword not in PIXEL_DATA:
            element.value = np.frombuffer(element.value, f"u{size}").byteswap().tobytes()


def _recipe(image: Image, record: Record) -> str:
    """What the images of one run share. A gain that is measured differs from slice to slice."""
    return f"{image.history} {record.seed} {record.provenance and record.provenance.options}"


def _renew_identifiers(dataset: Any, recipe: str) -> None:
    """They come from the old ones, so reruns agree and a series stays one series."""
    pixels = b"".join(dataset.get(keyword, b"") for keyword in PIXEL_DATA)
    digest, old = hashlib.sha256(pixels).hexdigest(), dataset.get("SOPInstanceUID")
    dataset.SOPClassUID = dataset.get("SOPClassUID") or uid.SecondaryCaptureImageStorage
    if old:
        source = pydicom.Dataset()
        source.ReferencedSOPClassUID, source.ReferencedSOPInstanceUID = dataset.SOPClassUID, old
        dataset.SourceImageSequence = [source]
    dataset.SOPInstanceUID = uid.generate_uid(entropy_srcs=[old or "", recipe, digest])
    series = dataset.get("SeriesInstanceUID") or dataset.SOPInstanceUID
    dataset.SeriesInstanceUID = uid.generate_uid(entropy_srcs=[series, CREATOR, recipe])
    dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID


def _mark_derived(dataset: Any, history: str, kind: str) -> None:
    kinds = dataset.get("ImageType") or ""
    # PET and NM allow only PRIMARY here, whatever was done to the image.
    second = "PRIMARY" if dataset.get("Modality") in ("PT", "NM") else "SECONDARY"
    dataset.ImageType = ["DERIVED", *([second] if isinstance(kinds, str) else kinds[1:])]
    for group in meaning.frame_groups(dataset):
        for element in group.iterall():
            if element.keyword == "FrameType" and element.VM > 1:
                element.value = ["DERIVED", *element.value[1:]]
    dataset.DerivationDescription = f"skellamctl: {history}"
    dataset.SeriesDescription = f"{dataset.get('SeriesDescription') or ''} {kind}".strip()[-64:]


def write(path: Path, images: Sequence[Image], extension: str) -> list[str]:
    image, record, note = images[0], images[0].record or Record("denoised"), None
    if "dicom" not in image.native:
        raise SkellamError("DICOM is written only from DICOM, which names the study; write .tif")
    with warnings.catch_warnings(action="ignore"):
        dataset = copy.deepcopy(image.native["dicom"])
        framed, syntax = "NumberOfFrames" in dataset, dataset.file_meta.TransferSyntaxUID
        colour = dataset.SamplesPerPixel > 1
        if image.pixels.ndim - colour > 2:  # Back into the order in which they were stored.
            stack = image.pixels.reshape(-1, *image.pixels.shape[-2 - colour :])
            image = replace(image, pixels=stack[np.argsort(frames.grid(dataset, len(stack)).order)])
        if colour:
            dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
            dataset.pop("PixelData")
            bits = 8 * image.pixels.dtype.itemsize
            dataset.set_pixel_data(image.pixels, "RGB", bits, generate_instance_uid=False)
        else:
            record, note = grey.store(dataset, image.pixels, record)
            dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        if framed or image.pixels.ndim - colour > 2:  # Nuclear medicine requires it even at 1.
            dataset.NumberOfFrames = len(image.pixels) if image.pixels.ndim - colour > 2 else 1
        if syntax == uid.ExplicitVRBigEndian:
            _make_little_endian(dataset)
        for keyword in _STALE:
            dataset.pop(keyword, None)
        _renew_identifiers(dataset, _recipe(image, record))
        _mark_derived(dataset, image.history, record.kind)
        # Not through the block, which after a copy still writes to the data set that was copied.
        tag = dataset.private_block(GROUP, CREATOR, create=True).get_tag(0)
        dataset.add_new(tag, "UT", record.to_json())
        dataset.preamble = None  # One that doubles as a TIFF header would point at the old pixels.
        pydicom.dcmwrite(
            path, dataset, implicit_vr=False, little_endian=True, enforce_file_format=True
        )
    return [note] if note else []
