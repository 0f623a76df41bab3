"""Squared error, estimated from the noisy counts alone."""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from operator import add

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.core.correlation import COLOURING_RADIUS, WHITE, Correlation
from skellamctl.core.haar import local_mean
from skellamctl.runtime.jit import kernel

Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]

PERTURBED_SHARE = 0.1  # The variance of the perturbation, over that of the noise.
_STEADY_ERROR = 0.25  # How far a good estimator's error is from its divergence, as a share.
_LEAST_DIVERGENCE = 0.5  # Of the predicted error; any less is the perturbation's own scatter.
_USUAL_DIVERGENCE = 0.8  # Of `auto`'s error, on photographs and micrographs.
_MODEL_ERROR = 0.01  # How far a real detector's noise may be from the calibrated model.


def unbiased_risk(rule: Rule, y: ArrayLike, t: ArrayLike) -> np.ndarray:
    """An unbiased estimate of each coefficient's squared error, ``(rule(y, t) - x) ** 2``.

    This is the paper's theorem. It holds for any rule of a coefficient's own difference `y` and
    sum `t`, and not for one that also looks at neighbours which share photons with it.

    Parameters
    ----------
    rule : callable
        ``rule(y, t)`` estimates the mean of `y`.
    y : array_like
        The difference of two counts.
    t : array_like
        Their sum.

    Returns
    -------
    ndarray
        In the shape to which the arguments broadcast.

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
           inhomogeneous Poisson data", arXiv:0905.3217.
    """
    y, t = np.asarray(y, float), np.asarray(t, float)
    fewer = np.maximum(t - 1, 0)  # At t = 0 both terms that use it have weight 0.
    without_plus, without_minus = rule(y - 1, fewer), rule(y + 1, fewer)
    return rule(y, t) ** 2 - (t + y) * without_plus + (t - y) * without_minus + y * y - t


@kernel
def _thinning(
    counts: np.ndarray, keys: np.ndarray, variance: float, steady: float, out: np.ndarray
) -> None:
    """Each pixel's loss from binomial thinning and rescaling, a function of its own key alone.

    To that is added noise of deviation `steady`.
    """
    share = variance / (1 + variance)
    for i in range(len(counts)):
        key = keys[i] * np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's mixing.
        key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        chance, count = (key >> np.uint64(11)) * 2.0**-53, max(counts[i], 0.0)
        out[i] = steady if key & np.uint64(1024) else -steady
        if count * share > 1 or count == 0:  # A random sign has that variance, and less scatter.
            out[i] += math.copysign(math.sqrt(count * variance), chance - 0.5)
            continue
        photons = math.ceil(count - 1e-4) or 1
        each = share * count / photons
        lost, term = 0, (1 - each) ** photons
        while chance > term and lost < photons:
            chance -= term
            term *= (photons - lost) / (lost + 1) * each / (1 - each)
            lost += 1
        out[i] += (lost - share * count) / (1 - share)


@kernel
def _photons(light: np.ndarray, rate: np.ndarray, read_variance: float) -> np.ndarray:
    """The expected number of photons behind each value, given the `rate` around it."""
    photons, odds = np.empty_like(light), np.empty(7)
    for i in range(len(light)):
        prior = max(rate[i], 1e-3)
        photons[i] = prior * (light[i] + read_variance) / (prior + read_variance)
        # That line is good enough unless single photons stand out from read noise that matters.
        if prior + read_variance > 4 or read_variance < 0.01:
            continue
        fewest, peak = max(np.floor(photons[i]) - 2, 0), -np.inf
        for n in range(7):
            odds[n] = (fewest + n) * math.log(prior) - math.lgamma(fewest + n + 1)
            odds[n] -= (light[i] - fewest - n) ** 2 / (2 * read_variance)
            peak = max(peak, odds[n])
        total = moment = 0.0
        for n in range(7):
            chance = math.exp(odds[n] - peak)
            total, moment = total + chance, moment + n * chance
        photons[i] = fewest + moment / total
    return photons


def perturbation(
    counts: np.ndarray,
    correlation: Correlation = WHITE,
    origin: tuple[int, ...] | None = None,
    seed: int = 0,
    share: float = PERTURBED_SHARE,
    read_variance: float = 0.0,
) -> np.ndarray:
    """What to subtract to drop a few photons at random and restore the brightness.

    The risk of a whole-image estimator F needs F(z - e), for one photon e less in each pixel in
    turn. One run of F on ``z - perturbation`` estimates the sum of all those changes: the Monte
    Carlo method of Ramani, Blu and Unser (IEEE Trans. Image Processing 17, 2008), for counts. It
    has `share` of the noise's variance, and is fixed by the pixels' coordinates in the image.

    `read_variance` is the part of each count that stands for read noise. That is as strong in a
    pixel that came out low as in one that came out high, so its part is steady.
    """
    if read_variance:
        light = np.ascontiguousarray(counts - read_variance, np.float32)
        counts = _photons(light.ravel(), local_mean(light, 2).ravel(), float(read_variance))
        counts = counts.reshape(light.shape)
    margins = [0] * counts.ndim
    if correlation and counts.ndim >= 2:
        margins[-2:] = COLOURING_RADIUS, COLOURING_RADIUS
        counts = np.pad(counts, [(margin, margin) for margin in margins], "symmetric")
    keys = np.full((), seed + 1, np.uint64)
    for start, margin, extent in zip(
        origin or (0,) * counts.ndim, margins, counts.shape, strict=True
    ):
        places = (start - margin + np.arange(extent)).astype(np.uint64)
        keys = np.add.outer(keys * np.uint64(2_654_435_761), places)
    noise: np.ndarray = np.empty(counts.shape, np.float32)
    steady = math.sqrt(share * read_variance)
    _thinning(counts.astype(np.float32).ravel(), keys.ravel(), share, steady, noise.reshape(-1))
    if any(margins):
        from scipy import fft

        # The wrapped part of a circular convolution is the margin, which is cut off.
        size, cut = (
            [fft.next_fast_len(n, real=True) for n in noise.shape[-2:]],
            2 * COLOURING_RADIUS,
        )
        spectrum = fft.rfft2(noise, size) * fft.rfft2(correlation.colouring, size)
        coloured = fft.irfft2(spectrum, size)[..., cut : noise.shape[-2], cut : noise.shape[-1]]
        return np.ascontiguousarray(coloured)
    return noise


@dataclass(frozen=True)
class ImageRisk:
    """Sums over pixels, which add up across parts of an image."""

    unbiased: float = 0.0
    scatter: float = 0.0  # The variance of `unbiased`.
    divergence: float = 0.0  # The covariance of the estimate with the noise.
    predicted: float = 0.0  # The error that the estimator itself expects, if it knows one.

    def __add__(self, other: "ImageRisk") -> "ImageRisk":
        return ImageRisk(*map(add, astuple(self), astuple(other)))

    @property
    def error(self) -> float:
        """The best guess at the squared error.

        In the dark the unbiased sum scatters by as much as its value. A posterior mean's error
        equals its divergence, which is steady, so lean on that as far as the sum allows. An
        estimator's own prediction is as good and errs otherwise, so it has half of that weight.
        """
        steady = self.divergence
        if self.predicted:
            steady = max(steady, _LEAST_DIVERGENCE * self.predicted) / _USUAL_DIVERGENCE
            steady = math.sqrt(steady * self.predicted)
        if steady <= 0:  # No posterior mean moves against its data.
            return max(self.unbiased, 0)
        gap = steady - self.unbiased
        spread = (_STEADY_ERROR * steady) ** 2 + max(gap**2 - 4 * self.scatter, 0) * (gap < 0)
        blended = self.unbiased + gap * self.scatter / (self.scatter + spread or 1)
        # A prediction sets a floor only as far as the sum is too scattered to contradict it.
        least = min(steady, max(self.divergence, 3 * math.sqrt(self.scatter)))
        return max(blended, _STEADY_ERROR * least)


def image_risk(
    counts: np.ndarray,
    estimate: np.ndarray,
    removed: np.ndarray,
    disturbed: np.ndarray,
    weight: np.ndarray | float = 1.0,
) -> ImageRisk:
    """The risk of ``estimate = F(counts)``, given ``disturbed = F(counts - removed)``."""
    divergence = removed * (estimate - disturbed) / PERTURBED_SHARE
    return risk_from_divergence(counts, estimate, divergence, weight)


def risk_from_divergence(
    counts: np.ndarray,
    estimate: np.ndarray,
    divergence: np.ndarray,
    weight: np.ndarray | float = 1.0,
) -> ImageRisk:
    """The risk of an estimate with this covariance with the noise, in each pixel."""

    def total(values: np.ndarray, weight: np.ndarray | float = weight) -> float:
        if np.ndim(weight):
            return float((weight * values).sum(dtype=float))
        return float(weight * values.sum(dtype=float))

    covariance, residual = total(divergence), total(np.square(estimate - counts) - counts)
    return ImageRisk(residual + 2 * covariance, 2 * total(estimate**2, weight**2), covariance)


@dataclass(frozen=True)
class WeightSystem:
    """The risk of ``fixed + sum(w[k] * candidate[k])``, a quadratic in the weights w.

    It is the risk on the thinned image, for which the dropped photons are an independent check.
    Systems from parts of an image add up.
    """

    gram: np.ndarray
    overlap: np.ndarray
    response: np.ndarray
    scatter: np.ndarray  # The variance of `response`: in the dark, few photons are dropped.
    photons: float
    squares: float

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        variance: np.ndarray,
        removed: np.ndarray,
        basis: np.ndarray,
        disturbed: np.ndarray,
        weight: np.ndarray | float,
    ) -> "WeightSystem":
        """`basis` stacks the fixed part and the candidates; `disturbed` does so when perturbed."""
        weight = np.broadcast_to(weight, values.shape).astype(np.float32).ravel()
        noise = weight * np.maximum(variance, 0).ravel().astype(float)
        rows = disturbed[1:].reshape(len(basis) - 1, -1)
        terms = basis[1:].reshape(rows.shape) - rows
        terms *= weight * removed.ravel() / np.float32(PERTURBED_SHARE)
        overlap = rows @ (weight * (values - disturbed[0]).ravel())
        rows = rows * np.sqrt(weight)
        sums = (
            rows @ rows.T,
            overlap,
            terms.sum(1),
            np.einsum("kn,kn->k", terms, terms, dtype=float),
        )
        gram, overlap, response, scatter = (array.astype(float) for array in sums)
        return cls(gram, overlap, response, scatter, noise.sum(), float(noise @ noise))

    def __add__(self, other: "WeightSystem") -> "WeightSystem":
        return WeightSystem(*map(add, astuple(self), astuple(other)))

    def solve(self, default: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
        """The best weights, held within about `spread` of `default` where the data say little."""
        sizes = np.diag(self.gram) + 1e-30
        variance = 2 * self.scatter + (_MODEL_ERROR * self.response) ** 2
        noise = 2 * self.squares / (self.photons + 1e-30) + variance / sizes
        stiffness = noise / spread**2 + 1e-4 * sizes
        slope = self.overlap - self.response - self.gram @ default
        return default + np.linalg.solve(self.gram + np.diag(stiffness), slope)
