"""DICOM. An output is a derived image of its source, with the stretch as its rescale."""

import copy
import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import LOSSY, Image
from skellamctl.model.record import Record

_GROUP, _CREATOR = 0x0099, "skellamctl"
_STALE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "PixelPaddingValue",
    "PixelPaddingRangeLimit",
    "ModalityLUTSequence",
    "RealWorldValueMappingSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "IconImageSequence",
)


def _rescales(dataset: Any) -> list[Any]:
    """Where the rescale is stated: in the dataset, or in an enhanced image's frame groups."""
    for keyword in ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"):
        groups = dataset.get(keyword) or ()
        if groups and all("PixelValueTransformationSequence" in group for group in groups):
            return [group.PixelValueTransformationSequence[0] for group in groups]
    return [dataset]


def _values(dataset: Any) -> np.ndarray:
    pixels = dataset.pixel_array
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return pixels  # The palette only displays the counts.
    if "ModalityLUTSequence" in dataset:
        return pydicom.pixels.apply_modality_lut(pixels, dataset)
    pairs = [
        (r.get("RescaleSlope") or 1, r.get("RescaleIntercept") or 0) for r in _rescales(dataset)
    ]
    if all(pair == (1, 0) for pair in pairs):
        return pixels
    slope, intercept = np.array(pairs, float).T.reshape(2, -1, *(1,) * (pixels.ndim - 1))
    return (pixels * slope + intercept).astype(np.float32)


def _frame_axis(dataset: Any) -> str:
    if max(dataset.get(key) or 1 for key in ("NumberOfDetectors", "NumberOfEnergyWindows")) > 1:
        return "H"  # Heads and windows are never mixed.
    return "Z" if "SliceVector" in dataset else "T" if "TimeSliceVector" in dataset else "Q"


def read(path: Path, request: Request) -> list[Image]:
    with warnings.catch_warnings(
        action="ignore"
    ):  # Of non-standard values that do not matter here.
        dataset = pydicom.dcmread(path)
        if "Rows" not in dataset or not any(key.endswith("PixelData") for key in dataset.dir()):
            raise SkellamError(
                "it holds no pixels: it is truncated or not an image; export it again"
            )
        frames = int(dataset.get("NumberOfFrames") or 1)
        request.check_fits_whole((frames, dataset.Rows, dataset.Columns), 8)
        pixels = _values(dataset)
    axes = _frame_axis(dataset) * (frames > 1) + "YX" + "S" * (dataset.SamplesPerPixel > 1)
    record = None
    if _CREATOR in dataset.private_creators(_GROUP):
        record = Record.from_json(dataset.private_block(_GROUP, _CREATOR)[0].value)
        if "S" not in axes:  # The rescale has undone the stretch already.
            if record.blank is not None:
                pixels = np.where(dataset.pixel_array == record.blank, np.float32("nan"), pixels)
            record = replace(record, stretch=1.0, zero=0.0, blank=None)
    steps = dict(zip("YX", dataset.get("PixelSpacing") or (), strict=False))
    if dataset.get("SpacingBetweenSlices") and "Z" in axes:
        steps["Z"] = dataset.SpacingBetweenSlices
    image = Image(
        pixels,
        axes,
        record,
        spacing={axis: (abs(float(step)), "mm") for axis, step in steps.items()},
        cautions=(LOSSY,) * (dataset.get("LossyImageCompression") == "01"),
        native={"dicom": dataset},
    )
    return [image]


def _mark_derived(dataset: Any, image: Image) -> None:
    """New identifiers come from the old ones, so reruns agree and a series stays one series."""
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = dataset.SOPClassUID
    source.ReferencedSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SourceImageSequence = [source]
    digest = hashlib.sha256(dataset.PixelData).hexdigest()
    dataset.SOPInstanceUID = generate_uid(
        entropy_srcs=[dataset.SOPInstanceUID, image.history, digest]
    )
    series = dataset.get("SeriesInstanceUID", dataset.SOPInstanceUID)
    dataset.SeriesInstanceUID = generate_uid(entropy_srcs=[series, _CREATOR, image.history])
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    kinds = dataset.get("ImageType") or ["", "SECONDARY"]
    dataset.ImageType = ["DERIVED", *(["SECONDARY"] if isinstance(kinds, str) else kinds[1:])]
    dataset.DerivationDescription = f"skellamctl: {image.history}"
    label = image.record.kind if image.record else _CREATOR
    dataset.SeriesDescription = f"{dataset.get('SeriesDescription') or ''} {label}".strip()[-64:]


def write(path: Path, images: Sequence[Image], extension: str) -> None:
    image, record = images[0], images[0].record or Record("denoised")
    if "dicom" not in image.native:
        raise SkellamError("DICOM is written only from DICOM, which names the study; write .tif")
    with warnings.catch_warnings(action="ignore"):
        dataset = copy.deepcopy(image.native["dicom"])
        for keyword in (*_STALE, *dataset.dir("PixelData"), *dataset.dir("PaletteColor")):
            dataset.pop(keyword, None)
        grey = (
            "MONOCHROME1" if dataset.PhotometricInterpretation == "MONOCHROME1" else "MONOCHROME2"
        )
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        framed, colour = "NumberOfFrames" in dataset, "S" in image.axes
        bits = 8 * image.pixels.dtype.itemsize
        dataset.set_pixel_data(
            image.pixels, "RGB" if colour else grey, bits, generate_instance_uid=False
        )
        if framed and "NumberOfFrames" not in dataset:  # Nuclear medicine requires it even at 1.
            dataset.NumberOfFrames = 1
        for holder in () if colour else _rescales(dataset):
            holder.RescaleSlope = format_number_as_ds(1 / record.stretch)
            holder.RescaleIntercept = format_number_as_ds(float(record.zero))
            holder.RescaleType = holder.get("RescaleType") or "US"
        _mark_derived(dataset, image)
        dataset.private_block(_GROUP, _CREATOR, create=True).add_new(0, "UT", record.to_json())
        pydicom.dcmwrite(
            path, dataset, implicit_vr=False, little_endian=True, enforce_file_format=True
        )
