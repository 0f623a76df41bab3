"""Values that may be no measurement: fill, gap markers, dead pixels, a header row, saturation.

They stand apart in the histogram. They are kept out of the noise's measurement, and are then data
after all if the noise model could have produced them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skellamctl.core.haar import local_mean
from skellamctl.noise.model import NoiseModel

HALO = 1
_PILE, _FEWEST_PILED = 4, 10  # Times the next value's pixels, and so many more: beyond chance.
_DARKEST = 0.02  # The quantile where data begin; interpolation leaves a few pixels below it.
_GAP = 4.0  # Deviations below that, which noise does not reach.
_TAIL = 1.5  # A deviation is at most this times the way from a tenth of that quantile to it.
_BELOW_ZERO = 6.0  # Deviations of the read noise, which it reaches once in a billion pixels.
_STRAY = 0.05  # The largest share of pixels that can be stray, and not a part of the scene.
_SOLID = 0.8  # Of a region's pixels, the least share whose next pixel is in it too.
_FULL_SCALES = frozenset(2**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 20, 24))
_BEYOND = 1e9  # Times all other values. No detector has that range; netCDF's fill is 1e37.
_PILATUS = (-2.0, -1.0)  # Dead pixels, and gaps between modules.
# Zeros begin or end at this share of the pixels if a sixth of the data are zero by chance.
# They then make no run of this length.
_RARE_CHANGES, _RUN = 0.28, 12
_MOST_FILLS = 3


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
    values: tuple[float, ...] = ()  # Never data,
    stray: float = -math.inf  # and nor is this, or anything lower.
    rim: float = -math.inf  # Beside those, anything lower is a blend of fill and data.
    zero_regions: bool = False  # Zero lies among the data's values, so only regions of it are fill.
    ceiling: float = math.inf  # Where the detector saturates.
    saturated: float = 0.0  # The share of pixels that reach it.
    black: float | None = None  # The lowest value, if many pixels have it and it is no fill.
    floor: float = -math.inf  # As `stray`, but from the noise model.
    lowest: float = math.inf  # Of the values that were looked at, markers aside.

    @property
    def leave_gaps(self) -> bool:
        return self.were_seen or self.floor > -math.inf

    @property
    def were_seen(self) -> bool:
        return bool(self.values) or self.zero_regions or self.stray > -math.inf

    def beyond(self, models: Sequence[NoiseModel]) -> Self:
        """Without the values that one of these models produces in the dark."""

        def is_dark(value: float, model: NoiseModel) -> bool:
            if model.source == "fit":  # Its offset and read noise may stand for each other.
                return value == model.offset and model.read_noise < model.gain
            return abs(value - model.offset) <= _GAP * model.read_noise

        values = tuple(v for v in self.values if not any(is_dark(v, model) for model in models))
        black = min(model.offset - _GAP * model.read_noise for model in models)
        return replace(
            self,
            values=values,
            stray=self.stray if self.stray < black else -math.inf,
            rim=self.rim if any(value <= 0 for value in values) else -math.inf,
        )

    def with_floor(self, models: Sequence[NoiseModel], sampled: bool) -> Self:
        """What lies far below a fitted line's zero is no light, and an estimator would cut it off.

        Such values are looked for only if one was seen, or if the image was only `sampled`.
        """
        # More read noise than three photons lifts the dark from that zero by more than it adds.
        floor = min(
            m.offset
            - m.read_noise**2 / m.gain
            - _BELOW_ZERO * math.hypot(min(m.read_noise, 3 * m.gain), m.gain) * m.factors[1] ** 0.5
            for m in models
        )
        fitted = all(model.source == "fit" for model in models)
        return replace(self, floor=floor) if fitted and (sampled or self.lowest < floor) else self

    def found_in(self, values: np.ndarray, plane: tuple[int, ...]) -> np.ndarray:
        """Where `values` are not data; `plane` names the axes along which pixels are neighbours."""
        found = values <= max(self.stray, self.floor)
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
        if piled <= 2:
            continue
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


def _strays(patches: Sequence[np.ndarray], values: np.ndarray) -> float:
    """The highest of a few values that a wide gap parts from all others, or minus infinity."""
    rank = int(_STRAY * len(values))
    values = values.astype(np.result_type(values, np.int32))  # Narrower types sort slowly.
    lowest = np.sort(np.partition(values, rank)[: rank + 1]).astype(float)
    if len(lowest) < 2 or not (gaps := np.diff(lowest)).any():
        return -math.inf
    last = int(gaps.argmax())
    # The data's own dark tail must be narrow beside the gap, which is quicker to see than noise.
    if gaps[last] < _GAP * (lowest[-1] - lowest[last + 1]):
        return -math.inf
    noise = _dark_noise(patches, lowest[last])
    return float(lowest[last]) if 0 < 2 * _GAP * noise < gaps[last] else -math.inf


def _pilatus(patches: Sequence[np.ndarray], values: np.ndarray) -> list[float]:
    """Of -2 and -1 among counts, those present, unless they are the foot of the histogram.

    So they are if they come, one by one, about as often as photon noise would bring them there.
    """
    found = [value for value in _PILATUS if (values == value).any()]
    seen = expected = in_runs = pixels = 0.0
    for patch in patches:
        solid = np.zeros(patch.shape, bool)
        for axis in (axis for axis, extent in enumerate(patch.shape) if extent >= _RUN):
            solid |= (
                sliding_window_view(patch < 0, _RUN, axis).all(-1).mean(axis, keepdims=True) > 0.5
            )
        photons = local_mean(np.nan_to_num(patch - found[0]).astype(np.float32), 2)[~solid]
        seen += np.count_nonzero(patch[~solid] < 0)
        in_runs, pixels = in_runs + np.count_nonzero(solid), pixels + photons.size
        expected += float(np.exp(-photons).sum())
    has_gap = in_runs and seen < _RARE_CHANGES * pixels  # Chance makes no whole rows of them.
    return [] if expected / 10 < seen < 10 * expected and not has_gap else found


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
    """The type's largest value and the one below, as Eiger's; or a value far above all data."""
    top = float(values.max())
    if values.dtype.kind == "f" and top > 2**64:
        rest = values[values < top]
        if len(rest) and top > _BEYOND * max(abs(float(rest.max())), abs(float(rest.min()))):
            return [top]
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
                (*everywhere, *high),
                -math.inf,
                rim,
                by_chance_too,
                *_saturation(values[values != 0]),
            )
    rest = values[values > max(low)] if low else values
    stray = _strays(patches, rest)
    piled = np.count_nonzero(values == lowest) > _DARKEST / 2 * len(values)
    black = lowest if piled and not low and stray < lowest else None
    markers = Markers((*low, *high), stray, rim, False, *_saturation(values), black)
    return replace(markers, lowest=float(rest[rest > stray].min() if len(rest) else math.inf))
