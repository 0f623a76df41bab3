"""Measures the correlation of neighbours' noise, which resampling and scanning leave."""

import numpy as np

from skellamctl.core.cosines import cosines
from skellamctl.core.risk import Correlation
from skellamctl.noise.calibration.blocks import Blocks, band_means
from skellamctl.noise.calibration.points import NoisePoints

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
_STEEPEST = 2.0  # Power's growth over two steps down in frequency, where it is not measured.


def _calm_blocks(blocks: Blocks, noise: np.ndarray) -> np.ndarray:
    texture, lit = blocks.low / noise, noise > _BLACK * np.quantile(noise, 0.75)
    calm = lit & (texture <= np.quantile(texture[lit], _CALM_SHARE))
    finer = (blocks.middle + blocks.high) / noise
    return calm & (finer <= _STRIPED * np.median(finer[calm]))


def _lag_one(profiles: np.ndarray) -> np.ndarray:
    """The correlation of noise with such power, of mean 1, at each of a block's frequencies."""
    return profiles @ (cosines(8)[:, 1:] * cosines(8)[:, :-1]).sum(1) / 7


def _completed(spectrum: np.ndarray) -> np.ndarray:
    """Extended to the low frequencies, by which the calm blocks were chosen, and of mean 1."""
    rank = np.indices((8, 8)).sum(0)
    third, fifth = spectrum[rank == 3].mean(), spectrum[rank == 5].mean()
    shape = np.where(rank < 3, third * min(third / fifth, _STEEPEST) ** ((3 - rank) / 2), spectrum)
    return shape / shape.mean()


def neighbour_correlation(blocks: Blocks, points: NoisePoints) -> tuple[Correlation, float]:
    """The noise's correlation along Y and X, and its variance over that at high frequencies.

    An image has little power that is high along one axis unless it is low along the other. So a
    slope along X among the high frequencies of Y is the noise's own.
    """
    if blocks.ndim != 2 or len(blocks) < _FEWEST_BLOCKS:
        return (0.0, 0.0), 1.0
    order = np.argsort(points.mean)
    noise = np.interp(blocks.mean, points.mean[order], points.variance[order])
    calm = _calm_blocks(blocks, noise)
    spectrum = ((1 / noise[calm]) @ blocks.power[calm]).reshape(8, 8)
    profiles = np.array([spectrum[:, 4:].sum(1), spectrum[4:].sum(0)])
    profiles[:, 0] = profiles[:, 1]  # Frequency 0 holds the image's straight edges.
    profiles /= profiles.mean(1, keepdims=True)
    correlation = _lag_one(profiles)
    if correlation.min() > STRONG:
        # Resampled noise is seldom separable, and swamps the image in the calm blocks.
        shape = _completed(spectrum)
        correlation = _lag_one(np.array([shape.mean(1), shape.mean(0)]))
    else:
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
        shape, correlation = np.outer(*np.where(real[:, None], profiles, 1)), correlation * real
    along_y, along_x = np.clip(correlation, 0, _STRONGEST).tolist()
    return (abs(along_y), abs(along_x)), 1 / float(shape.ravel() @ band_means(2)[:, 2])
