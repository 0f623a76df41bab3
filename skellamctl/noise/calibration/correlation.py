"""Measures the correlation of neighbours' noise, which resampling and scanning leave."""

from dataclasses import replace
from functools import cache

import numpy as np

from skellamctl.core.cosines import cosines
from skellamctl.noise.calibration.blocks import Blocks, band_means, block_points
from skellamctl.noise.calibration.points import NoisePoints

Correlation = tuple[float, float]  # Of neighbours' noise, along Y and along X.
STRONG = 0.25  # Along both axes: more than any texture leaves in an image's calmest blocks.
_WEAK = 0.02  # Less costs nothing if it is ignored.
_STRONGEST = 0.9  # That the estimators are made for.
_FEWEST_BLOCKS = 100
_CALM_SHARE = 0.3
_BLACK = 0.01  # Of the usual noise: what little lies outside an object says nothing of the rest.
_STRIPED = 1.7  # Times the calm blocks' finer power: stripes, which leave low frequencies calm.
_CHANCE = 0.4  # Over the root of the calm blocks: three standard errors of a correlation.
_FROM_TEXTURE = 0.15  # The most correlation that texture in the calm blocks can feign.
_LASTING = 0.6  # Of the correlation, that must remain among the very highest frequencies.
_SPIKE = 13.0  # Times a frequency's median power: noise has only 2% of its power beyond.
_WIDTHS = np.geomspace(0.35, 1.7, 24)  # Of Gaussian filters, in pixels.
_FINE = 6  # The sum of a frequency's two numbers, from which calm blocks hold little scene.
_TAIL = 1.1  # What the lower ones may have over a blur's.


def _noise_of(blocks: Blocks, points: NoisePoints) -> np.ndarray:
    order = np.argsort(points.mean)
    return np.interp(blocks.mean, points.mean[order], points.variance[order])


def _lit(noise: np.ndarray) -> np.ndarray:
    return noise > _BLACK * np.quantile(noise, 0.75)


def _calm_blocks(blocks: Blocks, noise: np.ndarray) -> np.ndarray:
    texture, lit = blocks.low / noise, _lit(noise)
    calm = lit & (texture <= np.quantile(texture[lit], _CALM_SHARE))
    finer = (blocks.middle + blocks.high) / noise
    return calm & (finer <= _STRIPED * np.median(finer[calm]))


def _lag_one(profiles: np.ndarray) -> np.ndarray:
    """The correlation of noise with such power, of mean 1, at each of a block's frequencies."""
    return 1 - profiles @ np.square(np.diff(cosines(8))).sum(1) / 14


def _correlation_of(profiles: np.ndarray) -> Correlation:
    along_y, along_x = np.clip(_lag_one(profiles), 0, _STRONGEST).tolist()
    return along_y, along_x


def _spectrum(power: np.ndarray) -> np.ndarray:
    """The noise's power at each frequency, from blocks' power over their noise.

    Blocks that are chosen as calm would have too little. But the four symmetries of a block have
    independent noise, so each is measured where the other three are calm.
    """
    down, across = np.indices((8, 8)).reshape(2, -1)
    symmetry, coarse = 2 * (down % 2) + across % 2, (down + across > 0) & (down + across < 5)
    usual = np.median(power, axis=0) + 1e-30
    spectrum = np.empty(64)
    for own in symmetry == np.arange(4)[:, None]:
        texture = power @ ((coarse & ~own) / usual)
        calm = power[texture <= np.quantile(texture, _CALM_SHARE)][:, own]
        spectrum[own] = np.minimum(calm, _SPIKE * np.median(calm, axis=0)).mean(0)
    return np.maximum(spectrum, 1e-12 * spectrum[1:].max())


@cache
def _blurs() -> np.ndarray:
    """The spectra of white noise under Gaussian filters, for all pairs of widths along Y and X."""
    lags = abs(np.subtract.outer(np.arange(8), np.arange(8)))
    taps = np.exp(-np.square(np.arange(-7, 8) / _WIDTHS[:, None]) / 2)
    covariances = np.array([np.correlate(row, row, "full")[14 + lags] for row in taps])
    profiles = np.einsum("ki,wij,kj->wk", cosines(8), covariances, cosines(8))
    return np.einsum("ai,bj->abij", profiles, profiles).reshape(-1, 64)


def _without_scene(spectrum: np.ndarray) -> np.ndarray:
    """A scene gains on the noise towards low frequencies, faster than a blur allows."""
    rank = np.indices((8, 8)).sum(0).ravel()
    # Each blur is fitted to the finer frequencies, over a white floor such as rounding leaves.
    fine = rank >= _FINE
    terms = np.stack([_blurs(), np.ones_like(_blurs())], -1)
    relative = terms[:, fine] / spectrum[fine, None]
    sizes = np.linalg.solve(relative.mT @ relative, relative.sum(1)[..., None])
    models = (terms @ np.maximum(sizes, 0))[..., 0]
    ratios = np.log(spectrum / models)[:, fine]
    best = ratios.var(1).argmin()
    model = models[best] * np.exp(ratios[best].mean())
    spectrum = np.where(fine, spectrum, np.minimum(spectrum, _TAIL * model))
    # The level and the slopes of a block are nearly all scene, so they follow the trend.
    second, third = (spectrum[rank == n].sum() / model[rank == n].sum() for n in (2, 3))
    carried = model * second * min(second / third, 1) ** (1 - rank / 2)
    return np.where(rank < 2, np.minimum(carried, spectrum), spectrum)


def measure_resampled(blocks: Blocks, points: NoisePoints) -> tuple[NoisePoints, Correlation]:
    """Noise that is correlated along both axes, measured as white once its spectrum is divided out.

    `points` are those of the high frequencies alone.
    """

    def spectrum_over(points: NoisePoints) -> np.ndarray:
        noise = np.minimum(_noise_of(blocks, points), _noise_of(blocks, points.where_even))
        lit = _lit(noise)
        return _without_scene(_spectrum(blocks.power[lit] / noise[lit, None]))

    spectrum = spectrum_over(points)
    power = blocks.power * (spectrum.mean() / spectrum)
    points = block_points(replace(blocks, power=power, bands=power @ band_means(2)))
    # That gives the shape of the line. The calm blocks, with the least scene, give its height.
    spectrum = spectrum_over(points).reshape(8, 8)
    profiles = np.array([spectrum.mean(1), spectrum.mean(0)]) / spectrum.mean()
    points = replace(points, variance=points.variance * spectrum.mean(), finest=None)
    return points, _correlation_of(profiles)


def neighbour_correlation(blocks: Blocks, points: NoisePoints) -> tuple[Correlation, float]:
    """The noise's correlation along Y and X, and its variance over that at high frequencies.

    An image has little power that is high along one axis unless it is low along the other. So a
    slope along X among the high frequencies of Y is the noise's own.
    """
    if blocks.ndim != 2 or len(blocks) < _FEWEST_BLOCKS:
        return (0.0, 0.0), 1.0
    noise = _noise_of(blocks, points)
    calm = _calm_blocks(blocks, noise)
    spectrum = ((1 / noise[calm]) @ blocks.power[calm]).reshape(8, 8)
    profiles = np.array([spectrum[:, 4:].sum(1), spectrum[4:].sum(0)])
    profiles[:, 0] = profiles[:, 1]  # Frequency 0 holds the image's straight edges.
    profiles /= profiles.mean(1, keepdims=True)
    correlation = _lag_one(profiles)
    real = np.ones(2, bool)
    if correlation.min() <= STRONG:
        # Texture can pass for a weak correlation. It shows as more low-frequency power, even in
        # the calmest blocks, than such noise would have.
        low, _, high, _ = np.outer(*profiles).ravel() @ band_means(2)
        textured = np.clip((blocks.low / noise)[calm].max() * high / low - 0.9, 0, 1)
        least = _WEAK + _CHANCE / np.sqrt(calm.sum()) + _FROM_TEXTURE * textured
        # Scanning joins neighbours along rows, and resampling along both axes. Down the columns
        # alone, fine stripes are the likelier cause, so that needs more evidence.
        real = correlation > [least if correlation[1] > least else least + 2 * _WEAK, least]
        # Texture also dies away towards the highest frequencies, where the noise is then white.
        highest = np.array([spectrum[:, 6:].sum(1), spectrum[6:].sum(0)])
        highest[:, 0] = highest[:, 1]
        lasting = _lag_one(highest / highest.mean(1, keepdims=True))
        real &= lasting > _LASTING * correlation - _CHANCE / 2 / np.sqrt(calm.sum())
        profiles = np.where(real[:, None], profiles, 1)
    along_y, along_x = np.multiply(_correlation_of(profiles), real).tolist()
    return (along_y, along_x), 1 / float(np.outer(*profiles).ravel() @ band_means(2)[:, 2])
