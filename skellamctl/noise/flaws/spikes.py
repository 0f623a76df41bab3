"""Hot pixels and cosmic rays: far above their surroundings, and sharper than optics allow.

Sharpness is judged as in L.A.Cosmic, against the structure that a 3x3 median keeps.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_RADIUS = 3  # Of the surroundings, whose median a track three pixels wide does not move.
_ROUNDS = 3  # A wide track is worn away from its edges.
HALO = _ROUNDS * (_RADIUS + 1)
_CERTAIN = 5.0  # Deviations: noise gets there once in three million pixels.
_LIKELY = 3.0  # Enough beside a certain spike.
_SHARP = 2.0  # Rise over the 3x3 median, to that median's own rise. A star of FWHM 1.7 has less.
_LEAST_SPILL = 0.02  # Of its peak, which even a star of FWHM 0.9 puts into each neighbour.
_CHUNK = 2**15  # Pixels whose surroundings are held at once.


def _deviations(value: np.ndarray, level: np.ndarray, read_variance: float) -> np.ndarray:
    """On a root scale, where the long upper tail of few photons is about Gaussian."""
    first, second = (np.sqrt(np.maximum(v + read_variance, 0) + 3 / 8) for v in (value, level))
    return 2 * (first - second)


def _medians(padded: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """At `places`: of the 3x3 pixels, and of the surroundings."""
    around = sliding_window_view(padded, (2 * _RADIUS + 1,) * padded.ndim)
    near = (slice(None), *(slice(_RADIUS - 1, _RADIUS + 2),) * padded.ndim)
    medians = np.empty((2, len(places[0])), padded.dtype)
    for start in range(0, len(places[0]), _CHUNK):
        part = slice(start, start + _CHUNK)
        pixels = around[tuple(index[part] for index in places)]
        for row, chosen in enumerate((pixels[near], pixels)):
            ordered = np.sort(chosen.reshape(len(pixels), -1))  # Missing pixels come last.
            middle = np.count_nonzero(ordered == ordered, axis=1) // 2
            medians[row, part] = ordered[np.arange(len(ordered)), middle]
    return medians


def _neighbours(padded: np.ndarray, margin: int) -> list[np.ndarray]:
    """Views of the array within `margin`, moved by a pixel each way along each axis."""
    return [
        padded[
            tuple(
                slice(margin + step * (a == axis), extent - margin + step * (a == axis))
                for a, extent in enumerate(padded.shape)
            )
        ]
        for axis in range(padded.ndim)
        for step in (-1, 1)
    ]


def find_spikes(photons: np.ndarray, read_variance: float) -> np.ndarray:
    """In a signal or a plane, with NaN where missing."""
    photons, found = photons.astype(np.float32), np.zeros(photons.shape, bool)
    for _ in range(_ROUNDS):
        padded = np.pad(photons, _RADIUS, constant_values=np.nan)
        lowest = np.fmin.reduce(_neighbours(padded, _RADIUS))
        places = np.nonzero(_deviations(photons, lowest, read_variance) > _LIKELY)
        value, (near, far) = photons[places], _medians(padded, places)
        rise = _deviations(value, far, read_variance)
        certain = np.zeros(photons.shape, bool)
        certain[places] = (rise > _CERTAIN) & (value - near > _SHARP * (near - far))
        if not certain.any():
            break
        beside = np.any(_neighbours(np.pad(certain, 1), 1), axis=0)
        spike = certain[places] | (beside[places] & (rise > _LIKELY))
        found[places] |= spike
        photons[places] = np.where(spike, far, value)
    return found


def count_lone_spikes(photons: np.ndarray, read_variance: float) -> int:
    """Only those that no star could be: they leave their neighbours dark."""
    padded = np.pad(photons, 2, constant_values=np.nan)
    near = np.mean(_neighbours(padded, 2), axis=0)
    places = np.nonzero(_deviations(photons, near, read_variance) > 2 * _CERTAIN)
    _, far = _medians(np.pad(photons, _RADIUS, constant_values=np.nan), places)
    return int(np.count_nonzero(near[places] - far < _LEAST_SPILL * (photons[places] - far)))
