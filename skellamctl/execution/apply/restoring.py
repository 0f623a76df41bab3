"""What a result holds where the image has no measurement."""

import numpy as np

from skellamctl.execution.input.acquisition import Acquisition, read_values
from skellamctl.model.image import Window


def is_needed(data: Acquisition) -> bool:
    """If not, the pixels of no weight are just those that are to be missing."""
    flaws = data.flaws
    return bool(flaws.fill or flaws.halo or data.flagged) or flaws.saturated_from is not None


def restore(
    data: Acquisition, window: Window, crop: Window, result: np.ndarray, errors: bool
) -> int:
    """In `result`, which estimates all of `crop` within `window`. Returns the pixels left missing.

    What is not data is put back as it was; in a map of `errors`, it has none.
    """
    stored, flaws = read_values(data.pixels, window), data.flaws
    kept, missing = np.zeros((2, *stored.shape), bool)
    if flaws.saturated_from is not None:
        kept |= stored == flaws.markers.ceiling
        if not errors:
            kept[crop] &= ~(result < flaws.saturated_from)
    if (marked := data.not_data(stored, window)) is not None:
        kept = kept & ~marked if flaws.fill else kept | marked
    for absent in (stored != stored, *(factor == 0 for factor in data.weight_factors(window))):
        missing |= absent
    np.copyto(result, np.nan if errors else stored[crop], "unsafe", (kept & ~missing)[crop])
    if flaws.fill:
        return 0
    result[..., missing[crop]] = np.nan
    return int(np.count_nonzero(missing[crop]))
