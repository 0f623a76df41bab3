"""Undecimated Haar shrinkage of counts ~ Poisson(exposure * rate).

Given a block's sum, its counts are multinomial, with chances in proportion to exposure where the
rate is flat. So each detail is shrunk towards what exposure alone would give, and not towards
zero. With even exposure this is `Haar.shrink`.
"""

from collections.abc import Callable

import numpy as np

from skellamctl.core.haar import Band, block_sums, centre, hadamard, merge, mirror, split

# (band, y, t, the block's exposure) -> the estimate of the detail.
ExposedRule = Callable[[Band, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_TINY = np.float32(1e-20)


def _level(
    counts: np.ndarray, exposure: np.ndarray, total: np.ndarray, level: int, rule: ExposedRule
) -> np.ndarray:
    """The estimate of `counts`, given that of their blocks' sums."""
    (t, *details), (exposed, *unevenness) = (
        [centre(band, total.shape) for band in split(array, 2**level)]
        for array in (counts, exposure)
    )
    flat = [band / (exposed + _TINY) for band in (exposed, *unevenness)]
    shares = [np.maximum(corner, 0) / len(flat) for corner in hadamard(flat)]
    usual = sum(share * share for share in shares) * exposed / 2 ** (level * counts.ndim)
    kept = [np.zeros_like(total)]
    for number, (y, lean) in enumerate(zip(details, flat[1:], strict=True), 1):
        spread = np.sqrt(np.maximum(1 - lean * lean, 1e-6))  # Of y, over that for even exposure.
        kept.append(spread * rule((*(0,) * level, number), (y - t * lean) / spread, t, usual))
    # A corner takes its part of the detail by its exposure, and one with none takes nothing.
    most = np.maximum.reduce(shares) + _TINY
    changes = [
        c * (share / most) / len(flat) for c, share in zip(hadamard(kept), shares, strict=True)
    ]
    rest = total - sum(changes)
    corners = [change + share * rest for change, share in zip(changes, shares, strict=True)]
    return merge(hadamard(corners), 2**level, positive=True)


def shrink(counts: np.ndarray, exposure: np.ndarray, levels: int, rule: ExposedRule) -> np.ndarray:
    """The rate. Counts are kept exactly: ``sum(exposure * rate) == sum(counts)``."""
    pyramid = [[mirror(array, 2**levels - 1) for array in (counts, exposure)]]
    for level in range(levels):
        pyramid.append([block_sums(array, 2**level) for array in pyramid[-1]])
    estimate, _ = pyramid.pop()
    for level in reversed(range(levels)):
        sums, exposed = pyramid.pop()
        estimate = _level(sums, exposed, estimate, level, rule)
    return np.divide(estimate, exposure, out=np.zeros_like(estimate), where=exposure > 0)
