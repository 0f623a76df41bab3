"""From pixel values to shades of grey, so that a dim sky shows beside bright stars.

grey = asinh(u / softening) / asinh(1 / softening), where u runs from 0 at black to 1 at white:
linear in the sky and logarithmic above it (Lupton et al., PASP 116, 133, 2004).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_SKY_GREY = 0.25  # For the median pixel, unless a linear scale makes it lighter.
_SOFTENINGS = np.geomspace(1e-3, 10, 41)
_TICKS = np.linspace(0, 1, 5)


def _curve(unit: np.ndarray | float, softening: np.ndarray | float) -> np.ndarray:
    return np.arcsinh(unit / softening) / np.arcsinh(1 / softening)


@dataclass(frozen=True)
class Stretch:
    black: float
    white: float
    softening: float

    @classmethod
    def of(cls, smooth: np.ndarray, noisy: np.ndarray | None = None) -> Self:
        """A few hot pixels do not decide it, and it leaves room for the noise about the sky."""
        noisy = smooth if noisy is None else noisy
        known = ~np.isnan(smooth + noisy)
        if not known.any():
            return cls(0.0, 1.0, _SOFTENINGS[-1])
        smooth, noisy = smooth[known], noisy[known]
        low, sky, high = np.quantile(smooth, (0.001, 0.5, 0.9995)).tolist()
        noise = 2 * float(np.std((noisy - smooth)[smooth <= sky]))
        black = min(low, max(sky - noise, float(np.quantile(noisy, 0.001))))
        white = max(high if high > black else float(smooth.max()), sky + noise)
        white = white if white > black else black + 1
        greys = _curve((sky - black) / (white - black), _SOFTENINGS)
        softening = _SOFTENINGS[abs(greys - _SKY_GREY).argmin()] if sky > black else 0.1
        return cls(black, white, float(softening))

    def unit(self, values: np.ndarray) -> np.ndarray:
        return np.clip((values - self.black) / (self.white - self.black), 0, 1)

    def grey(self, values: np.ndarray) -> np.ndarray:
        return _curve(self.unit(values), self.softening)

    def ticks(self) -> list[str]:
        """The values at even steps of grey, for a colour bar."""
        unit = self.softening * np.sinh(_TICKS * np.arcsinh(1 / self.softening))
        values = self.black + (self.white - self.black) * unit
        digits = 2 + int(np.log10(max(abs(values[1]) / (values[1] - values[0] or 1), 1)))
        return [f"{float(f'{value:.{digits}g}'):.7g}" for value in values]
