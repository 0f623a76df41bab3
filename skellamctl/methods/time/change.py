"""Tells where a residual holds more than noise, scale by scale, in a Laplacian pyramid."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.methods.time.photons import TINY, Photons
from skellamctl.methods.time.resampling import enlarge, halve

_BANDS = 7
_MATCHED_BANDS = 3  # Coarser changes are no bar to pooling: `corrected` restores them cheaply.
# The energy, over that of noise, that chance seldom (1 in 30,000) gives in windows of about 10, 45
# and 190 coefficients. The last allows for a gain that is 10% off, too.
_CHANCE = (3.8, 2.05, 1.55)
_FEW_PHOTONS = 0.25  # Added to each coefficient's variance: one photon proves nothing.
_HALF_OPEN = 0.3  # Of the noise: about what a plane's own estimate lets through.
_HALF_TRUSTED = 0.4  # Excess energy at which pooling costs about what it saves.
_PLAIN_DETAIL = 10.0  # Times the noise: stronger detail gets no more weight in a regression.
_OUTLIER = 12.0  # Times the noise: a misfit that needs no regression to be found.
_WELL_SEEN = 0.8  # Of the pixels round a coefficient.
_STRAYING = 1.3  # A factor: one estimate's detail on the other's level may lie beyond both.
_LEAST_INFLATION = 0.1  # A weaker band's power is too uncertain to trust.
_SURE = 3.0  # Standard deviations.
_SLIGHT = 5e-4  # Of the noise's energy: a tenth of what the best pooling leaves.
_FAINT_SPOT = 9.0  # The chi-square of a change within 8x8 pixels.


def _doubled(images: np.ndarray, like: np.ndarray) -> np.ndarray:
    return enlarge(images, 2, *like.shape[1:])


def _split(images: np.ndarray, count: int) -> list[np.ndarray]:
    """`count` bands, finest first, and what is left."""
    bands = []
    for _ in range(count):
        finer, images = images, halve(images)
        bands.append(finer - _doubled(images, finer))
    return [*bands, images]


def _line_kernels(length: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Per band, as (pixels, places) on a line: the taps of a level and of its smoothed self."""
    taps = np.eye(length, dtype=np.float32)[:, None]
    for _ in range(_BANDS):
        yield taps[:, 0], _doubled(halve(taps), taps)[:, 0]
        taps = halve(taps)


@lru_cache(maxsize=16)
def _line_moments(length: int) -> list[np.ndarray]:
    """Per band and place: the products of those two, on a line of white noise."""
    return [
        np.array([(a * b).sum(0) for a, b in ((fine, fine), (fine, smooth), (smooth, smooth))])
        for fine, smooth in _line_kernels(length)
    ]


@lru_cache(maxsize=4)
def _inflations(correlation: Correlation) -> list[float]:
    """Each band's variance over that of white noise."""
    if not correlation:
        return [1.0] * _BANDS
    found = []
    for kernels in _line_kernels(2 ** (_BANDS + 2)):
        fine, smooth = ((taps[:, taps.shape[1] // 2],) * 2 for taps in kernels)
        coloured, white = (
            c.covariance(fine, fine) - 2 * c.covariance(fine, smooth) + c.covariance(smooth, smooth)
            for c in (correlation, WHITE)
        )
        found.append(max(coloured / white, _LEAST_INFLATION))
    return found


@lru_cache(maxsize=4)
def _noise_gains(rows: int, columns: int, correlation: Correlation) -> list[np.ndarray]:
    """Each band's variance, at half its resolution, for pixels of unit variance."""
    signs = np.array([1, -2, 1], np.float32)
    gains = [(y.T * signs) @ x for y, x in zip(*map(_line_moments, (rows, columns)), strict=True)]
    # A band of a single coefficient is empty, but is divided by its noise all the same.
    return [
        inflation * halve(np.maximum(gain, 0.1 / 4**band)[None])
        for band, (gain, inflation) in enumerate(zip(gains, _inflations(correlation), strict=True))
    ]


def _excess(energy: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Local energy beyond chance, in units of the noise."""
    found: list[np.ndarray] = []
    for chance in _CHANCE:
        if found:
            energy, noise = halve(energy), halve(noise)
        found.append(np.maximum(energy / noise - chance, 0))
        # What a small window has caught must not raise the alarm in all the larger one.
        energy = np.minimum(energy, chance * noise)
    excess = found.pop()
    for finer in reversed(found):
        excess = finer + _doubled(excess, finer)
    return excess


def _energies(
    residual: np.ndarray,
    variance: np.ndarray,
    correlation: Correlation,
    count: int,
    least: float = _FEW_PHOTONS,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Per band, at half its resolution: the energy, and what noise alone would give."""
    found, gains = [], _noise_gains(*residual.shape[1:], correlation)
    for number, band in enumerate(_split(residual, count)[:-1]):
        variance = halve(variance)
        noise = gains[number] * (np.maximum(variance, 0) + least / 4**number)
        found.append((halve(band * band), noise))
    return found


def agreement(first: Photons, second: Photons, gain: float, correlation: Correlation) -> np.ndarray:
    """From 0 to 1: how far `first` shows `gain` times what `second` does, in bins of 4 pixels."""
    both = first.exposure + second.exposure + TINY
    a, b = second.exposure / both, gain * first.exposure / both
    residual = a * first.light - b * second.light
    variance = a * a * (first.light + first.pedestal) + b * b * (second.light + second.pedestal)
    energies = _energies(residual, variance, correlation, _MATCHED_BANDS)
    fine, middle, coarse = (_excess(*band) for band in energies)
    excess = (halve(fine) + middle + _doubled(coarse, middle)).mean(0)
    return 1 / (1 + np.square(excess / _HALF_TRUSTED))


def _detail(predicted: np.ndarray, photons: Photons) -> list[np.ndarray]:
    """Per band: the local energy of the prediction itself."""
    found, exposure = [], photons.exposure
    for band in _split(predicted, _BANDS)[:-1]:
        energy = halve(np.square(band * exposure))
        found.append(_doubled(halve(energy), energy))
        exposure = halve(exposure)
    return found


def unsteadiness(cases: list[tuple[np.ndarray, Photons]], correlation: Correlation) -> np.ndarray:
    """Per band, the share of their detail's energy that predictions of these photons get wrong.

    Errors that are too small to show one by one add up here: of motion, or of shapes that change.
    """
    expected = ((photons.exposure * rate, photons) for rate, photons in cases)
    misfits = [
        _energies(photons.light - mean, mean + photons.pedestal, correlation, _BANDS, least=0.01)
        for mean, photons in expected
    ]
    details, shares = [_detail(*case) for case in cases], np.zeros(_BANDS, np.float32)
    seen = np.concatenate([photons.seen for _, photons in cases])
    for band in range(_BANDS):
        # What is not exposed has neither detail nor misfit, which would pass for a slope.
        if not (inner := (seen := halve(seen)).ravel() > _WELL_SEEN).any():
            break
        pairs = np.stack([misfit[band] for misfit in misfits], 1).reshape(2, -1)
        energy, noise = pairs[:, inner]
        detail = np.ravel([each[band] for each in details])[inner] / noise
        # A regression with an intercept, which takes up any error in the level of the noise.
        lever = detail / (detail + _PLAIN_DETAIL)
        lever -= lever.mean()
        terms = lever * (np.minimum(energy / noise, _OUTLIER) - 1)
        margin = _SURE * math.sqrt(np.square(terms).sum(dtype=float))
        shares[band] = max(terms.sum(dtype=float) - margin, 0) / (abs(lever @ detail) + TINY)
    return shares


def gates(
    predicted: np.ndarray,
    photons: Photons,
    correlation: Correlation,
    unsteady: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Per band, at half its resolution: from 0 to 1, how far the photons contradict `predicted`."""
    expected = photons.exposure * predicted
    variance = (expected + photons.light) / 2 + photons.pedestal
    misfits = _energies(photons.light - expected, variance, correlation, _BANDS)
    excesses = [_excess(*band) for band in misfits]
    if unsteady is not None and unsteady.any():
        for number, detail in enumerate(_detail(predicted, photons)):
            excesses[number] += unsteady[number] * detail / misfits[number][1]
    return [excess / (excess + _HALF_OPEN) for excess in excesses]


def corrected(
    predicted: np.ndarray, own: np.ndarray, photons: Photons, opened: list[np.ndarray]
) -> np.ndarray:
    """`predicted`, but for the places and scales at which `gates` let the `own` estimate in."""
    *bands, change = _split((own - predicted) * photons.seen, _BANDS)
    for band, gate in zip(reversed(bands), reversed(opened), strict=True):
        change = _doubled(change, band) + band * _doubled(gate, band)
    pedestal = photons.pedestal / (photons.exposure + TINY)  # How far a rate may dip below zero.
    # Bands of a bright point ring, and must not take the faint light round it far from both.
    low, high = (
        np.maximum(pick(predicted, own) + pedestal, 0) for pick in (np.minimum, np.maximum)
    )
    return np.clip(predicted + change, low / _STRAYING - pedestal, high * _STRAYING - pedestal)


def energy(change: np.ndarray, rate: np.ndarray, photons: Photons) -> np.ndarray:
    """Of a `change` to `rate`, in units of each pixel's noise."""
    variance = np.maximum(photons.exposure * rate + photons.pedestal, 0) + _FEW_PHOTONS
    return np.square(photons.exposure * change) / variance


def matters(change: np.ndarray, rate: np.ndarray, photons: Photons) -> bool:
    """Whether `change` to `rate` would show, over the whole image or in any one place."""
    each = energy(change, rate, photons)
    return bool(each.mean() > _SLIGHT or 64 * halve(halve(halve(each))).max() > _FAINT_SPOT)
