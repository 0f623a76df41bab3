"""Reads DICOM pixels in their modality's units, with NaN where they are padding."""

import io
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from skellamctl.io.formats.dicom import checking, frames, meaning
from skellamctl.io.request import Request
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import LOSSY, Image
from skellamctl.model.record import Record

GROUP, CREATOR = 0x0099, "skellamctl"  # The private block that holds the record.
_SYNTAXES = {  # By whether value types are implicit, and whether it is little-endian.
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}


def _dataset(path: Path) -> Any:
    """Older archives hold bare data sets, with no preamble and often no transfer syntax."""
    with path.open("rb") as file:
        head = file.read(132)
    unled = head.startswith(b"DICM") and head[128:] != b"DICM"
    dataset = pydicom.dcmread(io.BytesIO(path.read_bytes()[4:]) if unled else path, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        dataset.file_meta.TransferSyntaxUID = _SYNTAXES[dataset.original_encoding]
    if any(element.is_raw and element.is_implicit_VR for element in dataset.elements()):
        # Whatever the syntax claims, these must be given their value types when written.
        dataset.set_original_encoding(True, True, dataset.original_character_set)
    # ACR-NEMA, which they often follow, did without these.
    dataset.setdefault("SamplesPerPixel", 1)
    dataset.setdefault("PhotometricInterpretation", "MONOCHROME2")
    return dataset


def _spacing(dataset: Any, axes: str) -> dict[str, tuple[float, str]]:
    measures = meaning.in_frame_groups(dataset, "PixelMeasuresSequence")[0]
    sides = measures.get("PixelSpacing") or dataset.get("ImagerPixelSpacing") or ()
    steps = dict(zip("YX", np.ravel(sides), strict=False))
    if "Z" in axes:
        steps["Z"] = measures.get("SpacingBetweenSlices")
    return {axis: (abs(float(step)), "mm") for axis, step in steps.items() if step}


def _levels(dataset: Any) -> np.ndarray:
    try:
        return dataset.pixel_array
    except RuntimeError as error:  # Every decoder has failed, or there is none.
        raise SkellamError(
            f"its pixels cannot be decoded as {dataset.file_meta.TransferSyntaxUID.name}; "
            "export it again, uncompressed"
        ) from error


def _image(dataset: Any) -> Image:
    levels, colour = _levels(dataset), dataset.SamplesPerPixel > 1
    pixels, missing = meaning.values_of(dataset, levels), meaning.padded(dataset, levels)
    stacked, order = frames.grid(dataset, len(levels)) if levels.ndim - colour > 2 else ({}, ...)
    axes = "".join(stacked) + "YX" + "S" * colour
    record = None
    if CREATOR in dataset.private_creators(GROUP):
        record = Record.from_json(dataset.private_block(GROUP, CREATOR)[0].value)
        if not colour:  # The rescale has undone the stretch already.
            missing |= levels == record.blank
            record = replace(record, stretch=1.0, zero=0.0, blank=None)
    lossy = (LOSSY,) * (dataset.get("LossyImageCompression") == "01")
    pixels = np.where(missing, np.float32("nan"), pixels) if missing.any() else pixels
    return Image(
        pixels[order].reshape(*stacked.values(), *pixels.shape[-2 - colour :]),
        axes,
        record,
        spacing=_spacing(dataset, axes),
        durations=frames.durations(dataset, math.prod(stacked.values())),
        warnings=lossy,
        white=255.0 if colour and dataset.BitsStored == 8 else None,
        native={"dicom": dataset},
        extras={"the DICOM patient, study and geometry": "dicom"},
    )


def read(path: Path, request: Request) -> list[Image]:
    with warnings.catch_warnings(action="ignore"):  # Of odd values that do not matter here.
        dataset = _dataset(path)
        count = int(dataset.get("NumberOfFrames") or 1)
        checking.check_whole(dataset, count)
        request.check_fits_whole((count, dataset.Rows, dataset.Columns), 8)
        return [_image(dataset)]
