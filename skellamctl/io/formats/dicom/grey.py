"""Stores grey values as DICOM's whole numbers.

New levels are the source's levels times one factor. Dividing each slope by that factor then keeps
every rescale and real-world mapping true, and leaves intercepts and units as they were.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.valuerep import format_number_as_ds

from skellamctl.io import rounding
from skellamctl.io.formats.dicom import meaning
from skellamctl.io.formats.dicom.meaning import PIXEL_DATA
from skellamctl.model.record import Record

# By the names of their storage classes: images whose standard allows no slope but 1,
_UNSCALED = re.compile("X-Ray|XA |XRF|Breast|Ultrasound|Multi-frame|Parametric|Dose|VL |Ophthalmic")
# and those whose standard has a rescale, so that every viewer applies it. NM and MR have none.
_SCALED = re.compile("CT |PET |Positron|Enhanced MR|Computed Radiography|Secondary Capture|RT Im")
_DIM = 100  # Below this many levels, rounding takes back a part of what denoising gave.
_ROUNDED = (
    "this kind of DICOM image holds only whole levels, so the result was rounded, keeping its "
    "totals; write .tif to keep fractions"
)


def _storage(dataset: Any) -> str:
    return uid.UID(dataset.get("SOPClassUID") or uid.SecondaryCaptureImageStorage).name


def _mappings(dataset: Any) -> list[Any]:
    return [
        item for holder in meaning.mapping_holders(dataset) for item in holder[meaning.MAPPINGS]
    ]


def _has_fixed_levels(dataset: Any) -> bool:
    """Whether its class, or a table with an entry for each level, rules out finer ones."""
    tables = any("RealWorldValueLUTData" in item for item in _mappings(dataset))
    storage = _storage(dataset)
    scaled = _SCALED.search(storage) and (
        not _UNSCALED.search(storage) or meaning.is_rescaled(dataset)
    )
    nuclear = dataset.get("Modality") == "NM"  # Its viewers show stored counts, in any class.
    return bool(tables or nuclear or not scaled or dataset.get("ModalityLUTSequence"))


def _forget_units(dataset: Any) -> None:
    """Simulated counts and standard errors are not what the source's levels stood for."""
    dataset.pop("ModalityLUTSequence", None)
    for holder in meaning.mapping_holders(dataset):
        del holder[meaning.MAPPINGS]
    for holder in meaning.rescale_holders(dataset):
        if "RescaleSlope" in holder:
            holder.RescaleSlope, holder.RescaleIntercept = 1, 0


def _limits(bits: int, signed: bool) -> tuple[int, int]:
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)


def _set_level(holder: Any, keyword: str, level: float, signed: bool) -> None:
    holder.add_new(keyword, "SS" if signed else "US", int(np.clip(level, *_limits(16, signed))))


def _divide_slopes(dataset: Any, factor: float) -> None:
    for holder in meaning.rescale_holders(dataset):
        if "RescaleSlope" not in holder:
            holder.setdefault("RescaleType", "HU" if dataset.get("Modality") == "CT" else "US")
        holder.RescaleSlope = format_number_as_ds(float(holder.get("RescaleSlope") or 1) / factor)
        holder.RescaleIntercept = holder.get("RescaleIntercept") or 0
    for item in _mappings(dataset):
        item.RealWorldValueSlope /= factor


def _move_mapped_ranges(dataset: Any, factor: float, signed: bool) -> None:
    for item in _mappings(dataset):
        for end, margin in (("First", -0.5), ("Last", 0.5)):
            # Each takes in the fractions that would have been rounded to it.
            if (keyword := f"RealWorldValue{end}ValueMapped") in item:
                level = (item[keyword].value + margin) * factor - margin
                _set_level(item, keyword, np.rint(level), signed)
            if (keyword := f"DoubleFloatRealWorldValue{end}ValueMapped") in item:
                item[keyword].value *= factor


def _store_floats(dataset: Any, levels: np.ndarray, source: np.ndarray) -> None:
    stored = np.where(meaning.padded(dataset, source), source, levels)
    keyword = next(key for key in PIXEL_DATA if key in dataset)
    dataset[keyword].value = stored.astype(source.dtype.newbyteorder("<")).tobytes()


def _store_whole(dataset: Any, stored: np.ndarray, bits: int, signed: bool) -> None:
    size = next(size for size in (1, 2, 4, 8) if 8 * size >= max(bits, dataset.BitsAllocated))
    content = stored.astype(f"<{'i' if signed else 'u'}{size}").tobytes()
    for keyword in PIXEL_DATA:
        dataset.pop(keyword, None)
    dataset.add_new("PixelData", "OB" if size == 1 else "OW", content)
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 8 * size, bits, bits - 1
    dataset.PixelRepresentation = int(signed)


def _pad(stored: np.ndarray, wanted: float | None, limits: tuple[int, int], fine: bool) -> int:
    """Give missing pixels a level that no other pixel has, and return it."""
    missing, (bottom, top) = np.isnan(stored), limits
    if wanted is None:
        wanted = np.fmin.reduce(stored, axis=None, initial=0) - 1
        if wanted < bottom and not fine:  # A count of 0 cannot give way by a whole count.
            wanted = top
    blank = int(np.clip(np.rint(wanted), bottom, top))
    stored[stored == blank] += -1 if blank == top else 1
    stored[missing] = blank
    return blank


def _plan(dataset: Any, levels: np.ndarray, fixed: bool) -> tuple[float, int, bool]:
    """The factor on the source's levels, the bits, and whether they have a sign."""
    bits, signed = int(dataset.BitsStored), bool(dataset.PixelRepresentation)
    low = float(np.fmin.reduce(levels, axis=None, initial=0))
    high = float(np.fmax.reduce(levels, axis=None, initial=0))
    whole, (bottom, top) = not np.nan_to_num(levels % 1).any(), _limits(bits, signed)
    if fixed or (whole and bottom <= low and high <= top):
        return 1.0, bits, signed
    signed = low < 0 or (signed and not whole)
    top = _limits(16, signed)[1]
    if whole and max(high, -low) <= top:
        return 1.0, 16, signed
    return (top - 1) / max(high, -low), 16, signed  # One level is left for padding.


def _drop_palette(dataset: Any) -> None:
    for keyword in dataset.dir("PaletteColor"):
        del dataset[keyword]
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        dataset.PhotometricInterpretation = "MONOCHROME2"


def store(dataset: Any, values: np.ndarray, record: Record) -> tuple[Record, str | None]:
    """Replace the pixels of `dataset`. Gives the record that fits them, and any warning."""
    source, denoised = dataset.pixel_array, record.kind == "denoised"
    if not denoised:
        _forget_units(dataset)
    levels = meaning.levels_of(dataset, values)
    if source.dtype.kind == "f":
        _store_floats(dataset, levels, source)
        return record, None
    fixed, note = _has_fixed_levels(dataset), None
    if fixed and np.nan_to_num(values % 1).any() and np.nanmedian(abs(levels)) < _DIM:
        note = _ROUNDED
    if fixed:
        levels = rounding.keeping_totals(levels)
    factor, bits, signed = _plan(dataset, levels, fixed and denoised)
    limits, padding = _limits(bits, signed), meaning.padding_range(dataset, source)
    stored, blank = np.clip(np.rint(levels * factor), *limits), None
    total = float(np.nansum(stored)) / factor
    for keyword in meaning.PADDING[0]:
        dataset.pop(keyword, None)
    if np.isnan(stored).any():
        blank = _pad(stored, None if padding is None else padding[0] * factor, limits, factor > 1)
        _set_level(dataset, "PixelPaddingValue", blank, signed)
    if factor != 1:
        _divide_slopes(dataset, factor)
        _drop_palette(dataset)
    _move_mapped_ranges(dataset, factor, signed)
    _store_whole(dataset, stored, bits, signed)
    if "CountsAccumulated" in dataset:
        counted = record.kind in ("noisy", "denoised") and 0 <= total < 2**31
        dataset.CountsAccumulated = round(total) if counted else None
    return replace(record, blank=blank), note
