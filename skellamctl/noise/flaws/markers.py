"""Values that are no measurement: fill, a detector's gap markers, and saturation.

They show in the histogram, as one value that far more pixels have than the values beside it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

REACH = 1
_PILE, _FEWEST_PILED = 4, 10  # Times the next value's pixels, and so many more: beyond chance.
_DARKEST = 0.02  # The quantile where data begin; interpolation leaves a few pixels below it.
_GAP = 4.0  # Deviations below that, which noise does not reach.
_TAIL = 1.5  # A deviation is at most this times the way from a tenth of that quantile to it.
_SOLID = 0.8  # Of a region's pixels, the least share whose next pixel is in it too.
_FULL_SCALES = frozenset(2**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 20, 24))
_PILATUS = (-2.0, -1.0)  # Dead pixels, and gaps between modules.
# Zeros begin or end at this share of the pixels if a sixth of the data are zero by chance.
# They then make no run of this length.
_RARE_CHANGES, _RUN = 0.28, 12
_MOST_FILLS = 3
_NOISE_TAIL = 0.01  # Read noise that gives -1 gives at least this many for each 0.


def _neighbours_in(region: np.ndarray, plane: tuple[int, ...]) -> np.ndarray:
    """How many of each pixel's neighbours, and itself, lie in `region`."""
    count = region.astype(np.uint8)
    for axis in plane:
        own = np.moveaxis(count, axis, 0)
        before = own.copy()
        own[1:] += before[:-1]
        own[:-1] += before[1:]
    return count


@dataclass(frozen=True)
class Markers:
    values: tuple[float, ...] = ()  # Never data.
    rim: float = -math.inf  # Beside those, anything lower is a blend of fill and data.
    zero_regions: bool = False  # Zero lies among the data's values, so only regions of it are fill.
    ceiling: float = math.inf  # Where the detector saturates.
    saturated: float = 0.0  # The share of pixels that reach it.
    ends_at_zero: bool = False  # No value is lower, and that is no fill.

    @property
    def leave_gaps(self) -> bool:
        return bool(self.values) or self.zero_regions

    def found_in(self, values: np.ndarray, plane: tuple[int, ...]) -> np.ndarray:
        """Where `values` are not data; `plane` names the axes along which pixels are neighbours."""
        found = np.zeros(values.shape, bool)
        for marker in self.values:
            found |= values == marker
        if self.rim > -math.inf and found.any():
            found |= (values < self.rim) & (_neighbours_in(found, plane) > 0)
        if self.zero_regions:
            zero = values == 0
            found |= zero & (_neighbours_in(zero, plane) > len(plane))
        return found


def _is_solid(regions: Sequence[np.ndarray]) -> bool:
    """Whether the true pixels lie together, along some axis, rather than scattered."""
    total = sum(map(np.count_nonzero, regions))
    along = sum(np.count_nonzero(r[..., 1:] & r[..., :-1]) for r in regions)
    down = sum(np.count_nonzero(r[1:] & r[:-1]) for r in regions)
    return bool(max(along, down) > _SOLID * total)


def _dark_noise(patches: Sequence[np.ndarray], above: float) -> float:
    """The deviation between neighbours, among the darker pixels that lie `above` a value."""
    first = np.concatenate([patch[..., :-1:4].ravel() for patch in patches]).astype(float)
    second = np.concatenate([patch[..., 1::4].ravel() for patch in patches]).astype(float)
    both = (first > above) & (second > above)
    if not both.any():
        return 0.0
    sums, differences = (first + second)[both], abs(first - second)[both]
    return float(differences[sums <= np.quantile(sums, 0.25)].mean()) * math.sqrt(math.pi) / 2


def _fills(patches: Sequence[np.ndarray], values: np.ndarray) -> tuple[list[float], float]:
    """The lowest values, if they are 0 or less and far below all others; and where those begin."""
    lowest, found, rim = [], [], -math.inf
    for _ in range(_MOST_FILLS):
        if (value := float(values.min())) > 0:
            break
        rest = values[values > value]
        piled, values = len(values) - len(rest), rest
        lowest.append(value)
        if not len(rest):
            break
        noise = _dark_noise(patches, value)
        tail, darkest = np.quantile(rest[:: 1 + len(rest) // 2**16], (_DARKEST / 10, _DARKEST))
        if darkest > tail:  # Fine structure adds to the differences, but not to the tail's width.
            noise = min(noise, _TAIL * float(darkest - tail))
        begin = float(darkest) - _GAP * noise
        if (
            noise > 0
            and value < begin
            and piled > 2 + np.count_nonzero(rest <= value + noise)
            # Lone events on a thresholded detector also stand far above its zeros.
            and _is_solid([patch > value for patch in patches])
        ):
            found, rim = lowest.copy(), begin
    return found, rim


def _pilatus(patches: Sequence[np.ndarray], values: np.ndarray) -> list[float]:
    """Of -2 and -1 among counts, those present, unless they are the tail of read noise."""
    dead, gaps, zeros = (np.count_nonzero(values == value) for value in (*_PILATUS, 0))
    scattered = gaps > max(dead, _NOISE_TAIL * zeros) and not _is_solid([p < 0 for p in patches])
    if scattered and zeros > gaps:
        return []
    return [value for value, count in zip(_PILATUS, (dead, gaps), strict=True) if count]


def _zeros(patches: Sequence[np.ndarray]) -> tuple[bool, bool]:
    """Whether there are longer runs of zeros than noise gives, and whether there are lone zeros."""
    runs = lone = changes = 0
    for patch in patches:
        if (zero := patch == 0).any():
            lone += int((zero & (_neighbours_in(zero, (*range(zero.ndim),)) == 1)).sum())
            for axis in (axis for axis, extent in enumerate(zero.shape) if extent >= _RUN):
                runs += int(sliding_window_view(zero, _RUN, axis).all(-1).sum())
            changes += int((zero[..., 1:] != zero[..., :-1]).sum())
    rare = changes < _RARE_CHANGES * sum(patch.size for patch in patches)
    return runs > _FEWEST_PILED and rare, bool(lone)


def _saturation(values: np.ndarray) -> tuple[float, float]:
    """The value at which pixels pile up at the top (else infinity), and their share."""
    top = np.fmax.reduce(values, axis=None)
    piled = np.count_nonzero(values == top)
    if piled <= _FEWEST_PILED:
        return math.inf, 0.0
    rest = values[values < top]
    if not len(rest) or piled <= _PILE * np.count_nonzero(rest == rest.max()) + _FEWEST_PILED:
        return math.inf, 0.0
    return float(top), piled / (piled + len(rest))


def _top_markers(values: np.ndarray) -> list[float]:
    """Eiger's largest value of the type, and the one below; or a full scale far above all data."""
    top = float(values.max())
    for largest in (2**31 - 1, 2**32 - 1):
        if largest - 1 <= top <= largest:
            return [float(v) for v in (largest - 1, largest) if (values == v).any()]
    if top in _FULL_SCALES:
        rest = values[values < top]
        if len(rest) and len(values) - len(rest) > _FEWEST_PILED and top > 2 * float(rest.max()):
            return [top]
    return []


def find_markers(patches: Sequence[np.ndarray]) -> Markers:
    """From 1-D or 2-D patches as they are stored, with NaN where missing."""
    values = patches[0].ravel() if len(patches) == 1 else np.concatenate(patches, axis=None)
    if values.dtype.kind == "f":
        values = values[~np.isnan(values)]
    if not len(values) or values.dtype.kind == "b":
        return Markers()
    if high := _top_markers(values):
        values = values[values < high[0]]
        patches = [np.where(patch < high[0], patch, np.nan) for patch in patches]
    if not len(values):
        return Markers(tuple(high))
    lowest, low, rim = float(values.min()), list[float](), -math.inf
    if lowest in _PILATUS and not (values % 1).any() and values.max() > 0:
        low = _pilatus(patches, values)
    # Where ones are common the histogram runs down to zero, as it does for most counts.
    elif lowest < 0 or (lowest == 0 and np.count_nonzero(values == 1) < _DARKEST * len(values)):
        low, rim = _fills(patches, values)
    if np.count_nonzero(values < 0) > _DARKEST * len(values) and not low:
        filled, by_chance_too = _zeros(patches)
        if filled:  # It may lie above all the data, and is then no ceiling.
            everywhere = [] if by_chance_too else [0.0]
            return Markers(
                (*everywhere, *high), rim, by_chance_too, *_saturation(values[values != 0])
            )
    return Markers((*low, *high), rim, False, *_saturation(values), lowest == 0 and not low)
