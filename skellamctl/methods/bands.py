"""What the methods that shrink Haar bands share."""

from collections.abc import Callable, Iterator

import numpy as np

from skellamctl.core.fused import sampled_details
from skellamctl.core.haar import Band, Haar
from skellamctl.methods.interface import Estimator, Fitted, OnEvenCounts, Sample, Settings

_WHOLE_ENOUGH = 0.75  # A block with fewer of its pixels present has no say in a fit.


def band_samples(
    sample: Sample, haar: Haar, most: int = 2**16, step: int = 5
) -> Iterator[tuple[Band, np.ndarray, np.ndarray, np.ndarray]]:
    """Each band's y, t and weight, flattened, from up to about `most` coefficients.

    But for the smallest images, at most every `step`th is taken.
    """
    pixels = sum(patch.counts.size for patch in sample)
    # Neighbouring coefficients mostly repeat each other. An odd stride meets every phase.
    stride = max(pixels // most, min(pixels // 2**13, step)) | 1
    quick = haar.kind == "undecimated" and all(
        min(p.counts.shape) >= 2**haar.levels for p in sample
    )

    def details(values: np.ndarray) -> Iterator[tuple[Band, np.ndarray, np.ndarray]]:
        if quick:
            return sampled_details(values, haar.levels, stride)
        taken = slice(None, None, 1 if haar.kind == "decimated" else stride)
        return ((band, y.ravel()[taken], t.ravel()[taken]) for band, y, t in haar.details(values))

    coverage = [None if p.valid is None else details(p.valid.astype(np.float32)) for p in sample]
    for per_patch in zip(*(details(patch.counts) for patch in sample), strict=True):
        columns = []
        for (band, y, t), patch, covered in zip(per_patch, sample, coverage, strict=True):
            weight = np.empty(len(y), np.float32)
            weight.fill(patch.weight)
            if covered is not None:
                present = next(covered)[2] / block_size(band, patch.counts.ndim)
                weight *= np.where(present > _WHOLE_ENOUGH, 1, 1e-6)
            columns.append((y, t, weight))
        if len(columns) > 1:
            y, t, weight = (np.concatenate(column) for column in zip(*columns, strict=True))
        yield band, y, t, weight


def block_size(band: Band, ndim: int) -> int:
    """The number of pixels in one of the band's coefficients."""
    return 2 ** (ndim * len(band))


def haar_fitted(
    apply: Callable[[np.ndarray], np.ndarray], settings: Settings, margin: int = 0
) -> Fitted:
    return holding_all_bands(OnEvenCounts(apply), settings, margin)


def holding_all_bands(apply: Estimator, settings: Settings, margin: int = 0) -> Fitted:
    """For an `apply` that works as `Haar.shrink` does."""
    haar, ndim = settings.haar, len(settings.shape)
    arrays = 2**ndim * (haar.levels * (2 if haar.kind == "filterbank" else 1) + 4) + 20
    return Fitted(apply, haar.receptive_field(ndim, margin), haar.levels, 4 * arrays)
