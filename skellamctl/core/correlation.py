"""How noise is correlated across a plane: its power at each scale and direction."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

# Cycles a pixel, along either axis. Octaves, and then two halves of the finest.
EDGES = np.array([0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2])
BANDS = len(EDGES) - 1
SHARES = np.outer(*[2 * np.diff(EDGES)] * 2)  # Of all frequencies, in each band.
COLOURING_RADIUS = 16  # Pixels: enough to tell the coarsest band from the next.
Separable = tuple[ArrayLike, ArrayLike]  # A kernel's taps along Y and along X.


@cache
def _covariances(lags: int) -> np.ndarray:
    """Of noise with unit power in one band, at lags from 0 up: (BANDS, lags)."""
    return np.diff(2 * EDGES[:, None] * np.sinc(2 * EDGES[:, None] * np.arange(lags)), axis=0)


def _band_energies(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The inner product of two 1-D kernels of one length, band by band."""
    products = np.correlate(np.asarray(first, float), np.asarray(second, float), "full")
    lags = abs(np.arange(len(products)) - len(products) // 2)
    return _covariances(int(lags[0]) + 1)[:, lags] @ products


@cache
def band_shares(frequencies: int) -> np.ndarray:
    """The share of each of a Fourier transform's frequencies in each band: (BANDS, frequencies)."""
    centres, half = abs(np.fft.fftfreq(frequencies)), 0.5 / frequencies
    low, high = np.maximum(centres - half, 0), np.minimum(centres + half, 0.5)
    bounds = EDGES[:, None]
    return np.maximum(np.minimum(high, bounds[1:]) - np.maximum(low, bounds[:-1]), 0) / (high - low)


@dataclass(frozen=True)
class Correlation:
    """A power spectrum that is even within each of BANDS x BANDS bands, with a mean of 1.

    With no `powers`, the noise is white, and the correlation is false.
    """

    powers: tuple[float, ...] = ()  # Row by row: frequencies along Y, then along X.

    @classmethod
    def of_bands(cls, powers: ArrayLike) -> Self:
        """From powers on any scale."""
        table = np.reshape(np.asarray(powers, float), (BANDS, BANDS))
        return cls(tuple((table / (table * SHARES).sum()).ravel().tolist()))

    @classmethod
    def of_spectrum(cls, power: np.ndarray) -> Self:
        """From the power at the frequencies of ``numpy.fft.fft2``."""
        rows, columns = map(band_shares, power.shape)
        return cls.of_bands(rows @ power @ columns.T / np.outer(rows.sum(1), columns.sum(1)))

    @classmethod
    def of_neighbours(cls, along_y: float, along_x: float) -> Self:
        """That of white noise under a Gaussian blur: ``rho ** (lag ** 2)`` along each axis."""
        if not (along_y or along_x):
            return cls()
        lags = np.fft.fftfreq(128, 1 / 128)
        lines = (np.fft.fft(float(rho) ** np.square(lags)).real for rho in (along_y, along_x))
        return cls.of_spectrum(np.maximum(np.outer(*lines), 1e-6))

    def __bool__(self) -> bool:
        return bool(self.powers)

    @cached_property
    def table(self) -> np.ndarray:
        return np.reshape(self.powers, (BANDS, BANDS)) if self else np.ones((BANDS, BANDS))

    def spectrum(self, shape: tuple[int, ...]) -> np.ndarray:
        """The power at the frequencies of ``numpy.fft.fft2``, for an image of this shape."""
        return band_shares(shape[0]).T @ self.table @ band_shares(shape[1])

    def inflation(self, along_y: ArrayLike, along_x: ArrayLike) -> float:
        """The variance of a sum under this separable kernel, over what white noise would give."""
        if not self:
            return 1.0
        rows, columns = (_band_energies(taps, taps) for taps in (along_y, along_x))
        return float(rows @ self.table @ columns / (rows.sum() * columns.sum()))

    def inflations(self, along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
        """The same for each pair of a row of `along_y` and a row of `along_x`."""
        if not self:
            return np.ones((len(along_y), len(along_x)))
        rows, columns = (
            np.array([_band_energies(taps, taps) / np.square(taps).sum() for taps in kernels])
            for kernels in (along_y, along_x)
        )
        return rows @ self.table @ columns.T

    def covariance(self, first: Separable, second: Separable) -> float:
        """Of the sums under two kernels of one shape, for pixels of unit variance."""
        rows, columns = map(_band_energies, first, second)
        return float(rows @ self.table @ columns)

    @cached_property
    def colouring(self) -> np.ndarray:
        """A filter of unit energy that gives white noise this spectrum."""
        side = 2 * COLOURING_RADIUS + 1
        taps = np.fft.fftshift(np.fft.ifft2(np.sqrt(self.spectrum((side, side)))).real)
        return (taps / np.linalg.norm(taps)).astype(np.float32)

    def inflation_of(self, kernel: np.ndarray) -> float:
        """The same for a 2-D kernel of any shape."""
        if not self:
            return 1.0
        shape = tuple(2 * extent + 64 for extent in kernel.shape)
        energy = np.square(abs(np.fft.fft2(kernel, shape)))
        return float((energy * self.spectrum(shape)).sum() / energy.sum())

    def of_box(self, side: int) -> float:
        """The inflation of a square's sum."""
        return self.inflation(np.ones(side), np.ones(side))

    def between_boxes(self, side: int) -> tuple[float, float]:
        """The correlation of neighbouring squares' sums, along Y and along X."""
        if not self:
            return 0.0, 0.0
        one, two, own = np.ones(side), np.ones(2 * side), self.of_box(side)
        return self.inflation(two, one) / own - 1, self.inflation(one, two) / own - 1

    @cached_property
    def neighbours(self) -> tuple[float, float]:
        """The correlation of neighbouring pixels, along Y and along X."""
        return self.between_boxes(1)

    def transposed(self) -> "Correlation":
        return Correlation.of_bands(self.table.T) if self else self

    def of_line(self, axis: int) -> "Correlation":
        """For a plane whose rows are lines along `axis` of this one, each from another plane."""
        if not self:
            return self
        line = (self.table * SHARES).sum(1 - axis) / SHARES.sum(1 - axis)
        return Correlation.of_bands(np.tile(line, (BANDS, 1)))

    def _folded(self, side: int, summed: bool) -> "Correlation":
        """Every `side`-th pixel, or square's sum: frequencies fold into the narrower range."""
        if not self or side == 1:
            return self
        size = 64
        box = np.square(abs(np.fft.fft(np.ones(side if summed else 1), size * side)))
        power = self.spectrum((size * side,) * 2) * np.outer(box, box)
        return Correlation.of_spectrum(power.reshape(side, size, side, size).sum((0, 2)))

    def binned(self, side: int) -> "Correlation":
        """That of square bins."""
        return self._folded(side, summed=True)

    def strided(self, step: int) -> "Correlation":
        """That of every `step`-th pixel of every `step`-th row."""
        return self._folded(step, summed=False)


WHITE = Correlation()
