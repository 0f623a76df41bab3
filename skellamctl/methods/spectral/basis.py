"""Finds the few ways in which a cube's spectra depart from their mean.

Given a cell's total, its photons fall into the channels as a multinomial, whose noise is known.
A component is a direction in which cells differ by more than the largest eigenvalue of that noise.
It is sought at every binning of the cells and every smoothness of the spectrum, as a faint one
shows only where both suit it. A line that only a few places emit raises no eigenvalue, but the
Skellam check finds it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from skellamctl.core.correlation import SHARES
from skellamctl.core.ratios import blur
from skellamctl.methods.spectral.survey import Survey
from skellamctl.noise.observation import Observation
from skellamctl.statistics.check import discoveries

MOST_COMPONENTS = 40
_MOST_BANDS = 256  # Channels are summed into this many for the search, whose cost is cubic.
_FEWEST_CELLS = 12
_MARGIN = 3.0  # Beyond the noise's largest eigenvalue, in its own deviations.
_SPARSE = 10.0  # Photons: in a band with fewer, two that meet by chance would pass for a component.
_LIKE_STRENGTH = 4.0  # Components within this factor of the strongest are taken with it.
_DOUBT = 2.0  # Times the noise's energy, below which a spectrum's detail is dropped.
_MOST_LINES = 6  # Any more are left to the check, place by place.
_SAME_LINE = 0.7  # The cosine between two spectra.
_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
_LEAST_PHOTONS = 0.05  # In a channel of the mean spectrum, which divides.


@dataclass(frozen=True)
class Basis:
    """A pixel's spectrum is its total times ``mean + shares @ spectra``."""

    mean: np.ndarray  # Adds up to 1.
    directions: np.ndarray  # Orthonormal rows, in units of the noise.

    @property
    def spectra(self) -> np.ndarray:
        return self.directions * np.sqrt(self.mean)

    @property
    def scores(self) -> np.ndarray:
        """A photon's vote for each share, by its channel: unbiased, with a variance near 1."""
        return self.directions / np.sqrt(self.mean)


def smooth_spectra(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Along the last axis, by Wiener gains from the energy around each spline wavelet."""
    result, length = np.zeros_like(values), values.shape[-1]
    impulse = np.eye(1, 4 * length + 1, 2 * length)[0]
    for level in range(max(length.bit_length() - 3, 0)):

        def blur(rows: np.ndarray, step: int = 2**level) -> np.ndarray:
            padding = [(0, 0)] * (rows.ndim - 1) + [(2 * step, 2 * step)]
            padded, size = np.pad(rows, padding, "symmetric"), rows.shape[-1]
            return np.tensordot(_SPLINE, [padded[..., n * step :][..., :size] for n in range(5)], 1)

        coarse, response, variance = blur(values), blur(impulse), blur(variance)
        detail, span = values - coarse, 6 * 2**level + 1
        noise = np.square(impulse - response).sum() * variance
        energy, noise = (ndimage.uniform_filter1d(a, span) for a in (detail**2, noise))
        result += detail * np.clip(1 - _DOUBT * noise / np.maximum(energy, 1e-30), 0, 1)
        values, impulse = coarse, response
    return result + values


@dataclass(frozen=True)
class _Table:
    """The cells of one binning, less what their totals predict, with noise of unit variance."""

    rows: np.ndarray  # By channel and cell.
    bands: np.ndarray  # The same by cosine over the bands, smoothest first.
    excess: np.ndarray  # Their covariance, less the noise's.
    cells: float  # As many of equal weight would be as steady.


def _table(survey: Survey, mean: np.ndarray, to_bands: "_Bands") -> _Table | None:
    light, variance, weight = (
        array.reshape(len(array), -1) for array in (survey.light, survey.variance, survey.weight)
    )
    usual = (light.sum(1, float) / np.maximum(weight.sum(1, float), 1e-30)).astype(np.float32)
    usual = usual[:, None] * (weight if len(weight) > 1 else 1)
    noise = np.maximum(variance.sum(0), 0)
    # Dark cells say little, and bright ones must not drown the rest.
    trust = 1 / (noise + noise.mean() + 1e-30)
    spread = trust * noise
    cells = float(spread.sum() ** 2 / (spread @ spread + 1e-30))
    cells /= float((SHARES * np.square(survey.correlation.binned(survey.cell).table)).sum())
    if cells < _FEWEST_CELLS:
        return None
    trust /= spread.sum()
    rows = light - usual / np.maximum(usual.sum(0), 1e-30) * light.sum(0)
    rows *= np.sqrt(trust / survey.inflation)
    rows /= np.sqrt(mean, dtype=np.float32)[:, None]
    bands = to_bands.summed(rows)
    own = to_bands.summed(variance @ trust / mean, squared=True)
    excess = (bands @ bands.T).astype(float) - np.diag(own)
    cosines = to_bands.cosines
    return _Table(rows, cosines.astype(np.float32) @ bands, cosines @ excess @ cosines.T, cells)


class _Bands:
    """Sums of neighbouring channels that keep the noise at unit variance, or below if sparse."""

    def __init__(self, mean: np.ndarray, photons: float) -> None:
        width = math.ceil(len(mean) / _MOST_BANDS)
        self._starts = np.arange(0, len(mean), width)
        share = np.add.reduceat(mean, self._starts) + _SPARSE / photons
        self._taps = np.sqrt(mean / np.repeat(share, width)[: len(mean)]).astype(np.float32)
        self.cosines = fft.dct(np.eye(len(share)), norm="ortho", axis=0)

    def summed(self, values: np.ndarray, squared: bool = False) -> np.ndarray:
        weighted = (values.T * self._taps ** (1 + squared)).T
        return np.add.reduceat(weighted, self._starts) if len(weighted) > _MOST_BANDS else weighted


def _threshold(size: int, cells: float) -> float:
    """The largest excess that noise gives: the Marchenko-Pastur edge, and Tracy-Widom's tail."""
    edge = math.sqrt(cells) + math.sqrt(size)
    deviation = edge * (cells**-0.5 + size**-0.5) ** (1 / 3)
    return (edge**2 + _MARGIN * deviation) / cells - 1


def _strongest(tables: list[_Table], known: np.ndarray) -> tuple[_Table, np.ndarray] | None:
    """The table in which most stands out besides the `known` directions, and the new ones."""
    span = np.linalg.qr(known.T)[0]
    rest = np.eye(len(span)) - span @ span.T
    best, found = 1.0, None
    for table in tables:
        excess, size = rest @ table.excess @ rest, len(rest)
        while size >= min(4, len(rest)):
            limit = _threshold(size, table.cells)
            if (top := np.linalg.eigvalsh(excess[:size, :size])[-1]) > best * limit:
                best, found = top / limit, (table, excess[:size, :size], limit)
            size //= 2
    if found is None:
        return None
    table, excess, limit = found
    values, vectors = np.linalg.eigh(excess)
    chosen = vectors[:, values >= max(limit, values[-1] / _LIKE_STRENGTH)]
    return table, chosen.T[::-1] @ rest[: len(excess)]


def _with_lines(survey: Survey, mean: np.ndarray, directions: np.ndarray, most: int) -> np.ndarray:
    """`directions`, and the spectra of features that the counts prove beyond them."""
    root, light = np.sqrt(mean).astype(np.float32), survey.light
    rows = directions.astype(np.float32)
    exposed = light.sum((1, 2), keepdims=True) / (survey.weight.sum((1, 2), keepdims=True) + 1e-30)
    usual = exposed * survey.weight
    usual *= light.sum(0) / (usual.sum(0) + 1e-30)
    shares = np.tensordot(rows[1:] / root, light - usual, 1)
    residual = light - usual - np.tensordot((rows[1:] * root).T, shares, 1)
    # The model of a single cell is noisy, and a smoothed one is too low on an edge's bright side.
    maps = np.concatenate([light.sum(0)[None], shares])
    variance = np.tensordot((rows * root).T, blur(maps, 1), 1)
    variance = np.maximum(variance, light - residual) + np.maximum(survey.variance - light, 0)
    variance += np.square(rows * root).sum(0)[:, None, None] * np.maximum(maps[0], 0)
    variance = np.maximum(variance, usual / 10)
    variance *= survey.inflation
    correlation = survey.correlation.binned(survey.cell)
    seen = Observation(
        residual + variance, background=variance, correlation=correlation, tail=survey.tail
    )
    found = discoveries(seen, np.zeros_like(variance), quickly=True)[0]
    found = found[found.missing > 0]
    places = (np.arange(len(mean)) - found.centres[:, :1]) / found.widths[:, :1]
    lines, strengths = np.exp(-np.square(places) / 2) / root, np.square(found.score)
    for _ in range(min(_MOST_LINES, most - len(directions))):
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        new = np.linalg.norm(lines @ directions.T, axis=1) < _SAME_LINE
        if not new.any():
            break
        lines, strengths = lines[new], strengths[new]
        alike = lines @ lines[strengths.argmax()] > _SAME_LINE
        directions = np.linalg.qr(np.r_[directions, [strengths[alike] @ lines[alike]]].T)[0].T
    return directions


def find_basis(survey: Survey) -> Basis:
    sums, variance = (a.sum((1, 2), float) for a in (survey.light, survey.variance))
    mean = np.maximum(smooth_spectra(sums, np.maximum(variance, 0)), sums / 2)
    mean = np.maximum(mean, _LEAST_PHOTONS + 1e-9 * mean.max())
    photons = float(mean.sum())
    mean /= photons
    to_bands, tables = _Bands(mean, photons), []
    coarser = survey
    while (table := _table(coarser, mean, to_bands)) is not None:
        tables.append(table)
        coarser = coarser.halved()
    directions = np.sqrt(mean)[None]
    most = min(MOST_COMPONENTS + 1, len(to_bands.cosines))
    while tables and len(directions) < most:
        known = (to_bands.cosines @ to_bands.summed(directions.T)).T
        if (found := _strongest(tables, known)) is None:
            break
        table, vectors = found
        # Each one's map is regressed on every channel, which restores what the bands left out.
        maps = vectors.astype(np.float32) @ table.bands
        maps /= np.linalg.norm(maps, axis=1, keepdims=True)
        raw = (maps @ table.rows.T).astype(float)
        raw -= raw @ directions.T @ directions
        spectra = smooth_spectra(raw, np.full(len(mean), 1 / table.cells))
        directions = np.linalg.qr(np.r_[directions, spectra].T)[0].T[:most]
    directions = _with_lines(survey, mean, directions, most)
    return Basis(mean.astype(np.float32), directions[1:].astype(np.float32))
