"""The elements that say what a stored level means: rescale, look-up tables and padding."""

from typing import Any

import numpy as np
from pydicom.pixels import apply_modality_lut

PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
PADDING = tuple(
    (f"{kind}PixelPaddingValue", f"{kind}PixelPaddingRangeLimit")
    for kind in ("", "Float", "DoubleFloat")
)
MAPPINGS = "RealWorldValueMappingSequence"


def frame_groups(dataset: Any) -> list[Any]:
    """Of an enhanced image: the group that its frames share, and each frame's own."""
    kinds = ("Shared", "PerFrame")
    return [g for kind in kinds for g in dataset.get(f"{kind}FunctionalGroupsSequence") or ()]


def in_frame_groups(dataset: Any, keyword: str) -> list[Any]:
    """One item for all frames, or one for each; failing those, the dataset."""
    for kind in ("PerFrame", "Shared"):
        groups = dataset.get(f"{kind}FunctionalGroupsSequence") or ()
        if groups and all(group.get(keyword) for group in groups):
            return [group[keyword][0] for group in groups]
    return [dataset]


def rescale_holders(dataset: Any) -> list[Any]:
    return in_frame_groups(dataset, "PixelValueTransformationSequence")


def mapping_holders(dataset: Any) -> list[Any]:
    return [holder for holder in (dataset, *frame_groups(dataset)) if MAPPINGS in holder]


def rescale_of(dataset: Any, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and intercepts, shaped to go with the frames."""
    pairs = [
        (holder.get("RescaleSlope") or 1, holder.get("RescaleIntercept") or 0)
        for holder in rescale_holders(dataset)
    ]
    slope, intercept = np.array(pairs, float).T.reshape(2, -1, *(1,) * (ndim - 1))
    return slope, intercept


def is_rescaled(dataset: Any) -> bool:
    slope, intercept = rescale_of(dataset, 1)
    return bool((slope != 1).any() or intercept.any())


def values_of(dataset: Any, levels: np.ndarray) -> np.ndarray:
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return levels  # The palette only displays the counts.
    if dataset.get("ModalityLUTSequence"):
        return apply_modality_lut(levels.astype(np.int64), dataset)
    if not is_rescaled(dataset):
        return levels
    slope, intercept = rescale_of(dataset, levels.ndim)
    return (levels * slope + intercept).astype(np.float32)


def levels_of(dataset: Any, values: np.ndarray) -> np.ndarray:
    """The inverse of `values_of`, with fractions where the mapping is a line."""
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return values.astype(float)
    if dataset.get("ModalityLUTSequence"):
        count, first, _ = dataset.ModalityLUTSequence[0].LUTDescriptor
        table, places = np.unique(
            values_of(dataset, first + np.arange(count or 2**16)), return_index=True
        )
        nearest = np.searchsorted((table[:-1] + table[1:].astype(float)) / 2, values)
        return np.where(np.isnan(values), np.nan, first + places[nearest])
    slope, intercept = rescale_of(dataset, values.ndim)
    return (values - intercept) / slope


def _zeros_are_counts(dataset: Any, levels: np.ndarray) -> bool:
    """Whether some pixels must have counted nothing, going by those that counted 1 and 2.

    For any mixture of Poisson counts, n₀ ≥ n₁ (n₁ − 1) / (2 (n₂ + 1)) is to be expected: Chao's
    lower bound on the classes that a sample missed (Biometrics 43, 1987), corrected for bias.
    """
    ones, twos = (int(np.count_nonzero(levels == count)) for count in (1, 2))
    return not rescale_of(dataset, 1)[1].any() and ones * (ones - 1) >= 2 * (twos + 1)


def padding_range(dataset: Any, levels: np.ndarray) -> np.ndarray | None:
    """The padding value, and the other end of its range.

    It should lie outside the data, but some cameras name 0 where that is also a count.
    """
    dtype = levels.dtype
    for value, limit in PADDING:
        if dataset.get(value) is not None and dataset.SamplesPerPixel == 1:
            ends = [end for end in (dataset.get(value), dataset.get(limit)) if end is not None]
            # Writers mix up the signed and unsigned forms; the cast wraps 63536 to -2000.
            wide = np.array([ends[0], ends[-1]])
            if not wide.any() and _zeros_are_counts(dataset, levels):
                return None
            return wide.astype(dtype) if dtype.itemsize > 1 else wide
    return None


def padded(dataset: Any, levels: np.ndarray) -> np.ndarray:
    ends = padding_range(dataset, levels)
    if ends is None:
        return np.zeros(levels.shape, bool)
    return (ends.min() <= levels) & (levels <= ends.max())
