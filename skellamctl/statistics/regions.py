"""A region's net signal, with its error and its significance, from raw pixels.

The net signal is a weighted sum of pixels, ``net = sum(k * value)``: k is 1 in the region, and in
its surroundings it is minus their weight in the background. So its variance is
``sum(k**2 * variance)``, times the inflation of that kernel by correlated noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import chdtri, xlogy

from skellamctl.core.correlation import Correlation
from skellamctl.model.image import Window
from skellamctl.model.regions import Region

GAP = 2  # Pixels between any region and any surroundings, for the light that spills over.
_AREAS = 4  # The surroundings' size, in the region's. They then add a quarter to its variance.
_FEWEST, _PLENTY = 100, 4000  # Pixels of surroundings: the least sought, and enough for any.
_WIDEST_SEARCH = 8  # Times the distance at which unobstructed surroundings would end.
_DEAREST_SLOPE = 4.0  # The factor by which fitting a slope may raise the background's variance.
_FALSE_ALARMS = 1e-4  # The share of smooth surroundings that are taken for uneven.


@dataclass(frozen=True)
class Raw:
    """A window of raw pixels, in the input's units. Every array has its shape."""

    values: np.ndarray
    variance: np.ndarray  # An unbiased estimate of each value's.
    photon: np.ndarray  # What one photon adds to a value.
    exposure: np.ndarray  # Relative; 0 where a pixel is missing.
    correlation: Correlation
    background: np.ndarray | None = None  # If it is known.
    lag: int = 0  # Slices of a volume that are up to this many apart share noise.


@dataclass(frozen=True)
class Photometry:
    pixels: int
    total: float = math.nan
    background: float = math.nan
    net: float = math.nan
    error: float = math.nan
    significance: float = math.nan
    uneven: bool = False  # Most of `error` is from surroundings that vary by more than noise.


def significance(on: float, background: float, alpha: float) -> float:
    """In standard deviations, of `on` counts where `background` of them would be no signal.

    The background is ``alpha * off``, from ``off`` counts elsewhere. This is the signed root of
    twice the log likelihood ratio: equation 17 of Li and Ma, ApJ 272, 317 (1983). With
    ``alpha = 0`` the background is known, and the ratio is that of Cash, ApJ 228, 939 (1979).
    """
    on, background = max(on, 0.0), max(background, 0.0)
    if not alpha:
        ratio = xlogy(on, on) - xlogy(on, background) - on + background
    else:
        off = background / alpha
        pooled = (on + off) / (1 + alpha) or 1.0  # What `off` would average with no signal.
        ratio = xlogy(on, on / (alpha * pooled)) + xlogy(off, off / pooled)
    return math.copysign(math.sqrt(2 * max(ratio, 0)), on - background)


def _padded(box: Window, reach: int, shape: tuple[int, ...]) -> Window:
    pairs = zip(box, shape, strict=True)
    return tuple(slice(max(part.start - reach, 0), min(part.stop + reach, n)) for part, n in pairs)


def _painted(region: Region, box: Window) -> np.ndarray:
    """The region, in a box that holds its own."""
    pairs = zip(region.box, box, strict=True)
    return np.pad(region.inside, [(a.start - b.start, b.stop - a.stop) for a, b in pairs])


def with_gap(region: Region, shape: tuple[int, ...]) -> Region:
    box = _padded(region.box, GAP, shape)
    return Region(region.name, box, ndimage.distance_transform_edt(~_painted(region, box)) <= GAP)


def surroundings(region: Region, taken: np.ndarray) -> Region:
    """The nearest pixels outside `region` that are not `taken`, and not in a hole of it."""
    area, ndim = int(region.inside.sum()), taken.ndim
    wanted = max(min(_AREAS * area, max(area, _PLENTY)), _FEWEST)
    usual = GAP + math.ceil(0.65 * (area + wanted) ** (1 / ndim))
    reach = usual
    while True:
        box = _padded(region.box, reach, taken.shape)
        own = _painted(region, box)
        distance = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(own))
        free = (distance > GAP) & (distance <= reach) & ~taken[box]
        if free.sum() >= wanted:
            last = np.partition(distance[free], wanted - 1)[wanted - 1]
            return Region(region.name, box, free & (distance <= last))
        if reach >= _WIDEST_SEARCH * usual:
            return Region(region.name, box, free)
        reach *= 2


def _sectors(offsets: np.ndarray) -> np.ndarray:
    """Which of a plane's eight directions each offset lies in, or a volume's 24; from 0 up."""
    signs = (offsets > 0) @ 2 ** np.arange(offsets.shape[1])
    return np.unique(signs * offsets.shape[1] + abs(offsets).argmax(1), return_inverse=True)[1]


class Aperture:
    """A region and its surroundings, laid on planes that all have one `exposure` and correlation.

    The background is a plane fitted to the surroundings by weighted least squares, so that a
    gradient does no harm at an edge or beside another region. Where the surroundings lie too far
    to one side to fix a slope, it is their mean.
    """

    def __init__(self, region: Region, around: Region | None, window: Window, raw: Raw) -> None:
        def places(part: Region) -> np.ndarray:
            corner = [a.start - b.start for a, b in zip(part.box, window, strict=True)]
            found = np.argwhere(part.inside) + corner
            return found[raw.exposure[tuple(found.T)] > 0]

        inside = places(region)
        outside = places(around) if around and len(inside) else inside[:0]
        self._on, self._off = tuple(inside.T), tuple(outside.T)
        self._shares = np.zeros(0)  # Of each surrounding pixel, in the region's background.
        if len(outside):
            self._fit_background(outside - inside.mean(0), raw.exposure[self._off], len(inside))
        self._inflation = self._inflation_of(inside, outside, raw)

    def _fit_background(self, offsets: np.ndarray, weights: np.ndarray, pixels: int) -> None:
        terms = np.c_[np.ones(len(offsets)), offsets]
        normal = terms.T @ (weights[:, None] * terms)
        if np.linalg.matrix_rank(normal) < len(normal) or (
            np.linalg.inv(normal)[0, 0] * normal[0, 0] > _DEAREST_SLOPE
        ):
            terms, normal = terms[:, :1], normal[:1, :1]
        # The offsets are from the region's centre, so the first coefficient is its mean level.
        self._terms, self._solve = terms, np.linalg.solve(normal, terms.T * weights)
        self._shares, self._weights = pixels * self._solve[0], weights
        self._sectors = _sectors(offsets)

    def _inflation_of(self, inside: np.ndarray, outside: np.ndarray, raw: Raw) -> float:
        """Within planes, times that between slices, whose correlation falls in a line."""
        if not (raw.correlation or raw.lag) or not len(inside):
            return 1.0
        places = np.concatenate([inside, outside])
        places -= places.min(0)
        kernel = np.zeros(places.max(0) + 1)
        kernel[tuple(places.T)] = np.r_[np.ones(len(inside)), -self._shares]
        planes = [plane for plane in kernel.reshape(-1, *kernel.shape[-2:]) if plane.any()]
        energies = [np.square(plane).sum() for plane in planes]
        within = np.average([*map(raw.correlation.inflation_of, planes)], weights=energies)
        shared = sum(
            (1 - step / (raw.lag + 1)) * (kernel[step:] * kernel[:-step]).sum()
            for step in range(1, raw.lag + 1)
        )
        return float(within * (1 + 2 * shared / sum(energies)))

    def _unevenness(self, raw: Raw) -> float:
        """The background's variance by the scatter of its sectors, if noise cannot explain that.

        The test is the sectors' Poisson deviance, and the variance is the cluster-robust one.
        """
        sectors = self._sectors.max() + 1
        if (freedom := sectors - len(self._solve)) < 1:
            return 0.0
        values, weights = raw.values[self._off], self._weights
        residuals = values - self._terms @ (self._solve @ values)

        def by_sector(each: np.ndarray) -> np.ndarray:
            return np.bincount(self._sectors, each)

        photon = self._inflation * float(np.mean(weights * raw.photon[self._off]))
        variance = self._inflation * by_sector(weights**2 * raw.variance[self._off])
        counts = np.maximum(variance, 0) / photon**2
        expected = np.maximum(counts - by_sector(weights * residuals) / photon, 0.5)
        deviance = 2 * (xlogy(counts, counts / expected) - counts + expected).sum()
        if deviance < chdtri(freedom, _FALSE_ALARMS) or counts.sum() < sectors:
            return 0.0
        return float(np.square(by_sector(self._shares * residuals)).sum() * sectors / freedom)

    def measure(self, raw: Raw) -> Photometry:
        values, photons = raw.values[self._on], raw.photon[self._on]
        if not (pixels := len(values)):
            return Photometry(0)
        total, shares = float(values.sum()), self._shares
        if raw.background is None and not len(shares):
            return Photometry(pixels, total)
        # The total is like `on` Poisson counts of this size, with read noise as further counts.
        photon = self._inflation * float(photons.mean())
        variance = self._inflation * max(float(raw.variance[self._on].sum()), 0)
        on, alpha, spread, scatter = variance / photon**2, 0.0, 0.0, 0.0
        if raw.background is not None:
            background = float(raw.background[self._on].sum())
        else:
            background = float(shares @ raw.values[self._off])
            spread = self._inflation * max(float(shares**2 @ raw.variance[self._off]), 0)
            alpha = float(shares**2 @ raw.photon[self._off] / photons.sum())
            scatter = self._unevenness(raw)
        net = total - background
        uneven = scatter > variance + 2 * spread > 0
        if scatter > spread > 0:
            alpha, spread = alpha * scatter / spread, scatter
        # A count of zero is not exact, so there is always one photon's doubt.
        error = math.sqrt(max(variance, photon**2 / self._inflation) + spread)
        found = significance(on, on - net / photon, alpha)
        return Photometry(pixels, total, background, net, error, found, uneven)
