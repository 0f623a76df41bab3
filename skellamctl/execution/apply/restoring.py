"""What a result holds where the image has no measurement."""

import numpy as np

from skellamctl.execution.input.acquisition import Acquisition, read_values
from skellamctl.model.image import Window

# Of the ceiling. With a lower estimate, a pixel saturated by its noise, and would stay as a speck.
_NEARLY_FULL = 0.9


def is_needed(data: Acquisition) -> bool:
    """If not, the pixels of no weight are just those that are to be missing."""
    flaws = data.flaws
    return bool(flaws.fill or flaws.halo or flaws.keeps_saturated or data.flagged)


def restore(
    data: Acquisition, window: Window, crop: Window, result: np.ndarray, errors: bool
) -> int:
    """In `result`, which estimates all of `crop` within `window`. Returns the pixels left missing.

    What is not data is put back as it was; in a map of `errors`, it has none.
    """
    stored, flaws = read_values(data.pixels, window), data.flaws
    kept, missing = np.zeros((2, *stored.shape), bool)
    if flaws.keeps_saturated:
        kept |= stored == flaws.markers.ceiling
        if not errors:
            kept[crop] &= ~(result < _NEARLY_FULL * flaws.markers.ceiling)
    if (marked := data.not_data(stored, window)) is not None:
        kept = kept & ~marked if flaws.fill else kept | marked
    for absent in (stored != stored, *(factor == 0 for factor in data.weight_factors(window))):
        missing |= absent
    np.copyto(result, np.nan if errors else stored[crop], "unsafe", (kept & ~missing)[crop])
    if flaws.fill:
        return 0
    result[..., missing[crop]] = np.nan
    return int(np.count_nonzero(missing[crop]))
