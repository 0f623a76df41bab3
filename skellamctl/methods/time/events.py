"""Estimates together what changes together: in each patch, a few footprints with a trace each.

A faint transient is lost in any one frame and blurred by any sum of frames, but it repeats with one
shape. Everything here works on departures from the mean image, scaled to noise of unit variance.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
from scipy import ndimage

from skellamctl.core.correlation import Correlation
from skellamctl.core.cosines import cosines
from skellamctl.methods.time.traces import denoise_trace
from skellamctl.runtime.threads import parallel_map

SIDE = 16  # Of a patch: a cell or so. Patches overlap by half.
_SMOOTH_WAVES = 6  # Cosines along a side, in which footprints are looked for.
_SPAN = 4  # Frames that are added up, to look for long events.
_BATCH = 64  # Patches in memory at a time.
# On Tracy and Widom's scale for the largest singular value. Noise passes it in one patch of ten,
# which costs less than the cells that a stricter test misses.
_LIKELY = -0.5
_FALSE_ALARMS = 0.005  # The share of blocks in which noise alone starts a search for events.
_MODEL_ERROR = 1.02  # By which the noise may exceed its model without passing for events.
_MOST_COMPONENTS, _CROWDED = 6, 5.0  # If even the last has that score, it is motion or a new scene.
_ROTATIONS = 12
_ENVELOPE = 2.0  # Pixels, over which a footprint is taken to follow the mean image.
_TELLING = 40.0  # The energy of events that doubles a patch's weight: it sees the whole cell.
_LEFT_OVER = 0.15  # The share of the noise that smoothing leaves in a footprint.
_FAINT = 1.5  # Local energy of a coefficient, over the noise, from which a footprint keeps it.


@lru_cache(maxsize=16)
def _smooth_basis(shape: tuple[int, int], correlation: Correlation) -> np.ndarray:
    """Rows that take a flattened patch to its slow waves, each with noise of unit variance."""
    lines = [cosines(side)[:_SMOOTH_WAVES] for side in shape]
    variance = np.maximum(correlation.inflations(*lines), 0.1).reshape(-1, 1)
    return (np.kron(*lines) / np.sqrt(variance)).astype(np.float32)


def _waves(patches: np.ndarray, correlation: Correlation) -> Iterator[tuple[int, np.ndarray]]:
    """For each span, (..., frames, rows, columns) as (..., sums of frames, slow waves)."""
    *_, frames, rows, columns = patches.shape
    waves = patches.reshape(*patches.shape[:-2], -1) @ _smooth_basis((rows, columns), correlation).T
    yield 1, waves
    if frames >= 8 * _SPAN:
        yield _SPAN, np.add.reduceat(waves, range(0, frames, _SPAN), -2) / math.sqrt(_SPAN)


def _noise_law(sums: np.ndarray) -> tuple[float, float]:
    """The centre and scale of the largest singular value, if `sums` are noise."""
    rows, columns = map(math.sqrt, sums.shape[-2:])
    scale = (1 / rows + 1 / columns) ** (1 / 3) / 2
    return _MODEL_ERROR * (rows + columns), _MODEL_ERROR * scale


def _scores(energies: np.ndarray, sums: np.ndarray) -> np.ndarray:
    centre, scale = _noise_law(sums)
    return (np.sqrt(np.maximum(energies, 0)) - centre) / scale


def _any_above(score: float, sums: np.ndarray) -> bool:
    """Cholesky's method fails just then, and is far quicker than finding the eigenvalues."""
    centre, scale = _noise_law(sums)
    bound = np.float32((centre + score * scale) ** 2) * np.eye(sums.shape[-1], dtype=np.float32)
    try:
        np.linalg.cholesky(bound - sums.swapaxes(1, 2) @ sums)
    except np.linalg.LinAlgError:
        return True
    return False


def _leading(patch: np.ndarray, correlation: Correlation) -> tuple[np.ndarray, np.ndarray]:
    """The scores of a patch's strongest components, and their traces."""
    found = []
    for span, sums in _waves(patch, correlation):
        energies, vectors = (
            a[..., : -_MOST_COMPONENTS - 1 : -1] for a in np.linalg.eigh(sums.T @ sums)
        )
        traces = np.repeat(sums @ vectors, span, 0)[: len(patch)]
        found.append((_scores(energies, sums), traces / (np.linalg.norm(traces, axis=0) + 1e-9)))
    return max(found, key=lambda each: (np.count_nonzero(each[0] > _LIKELY), each[0][0]))


def _unmixed(traces: np.ndarray) -> np.ndarray:
    """The rotation of orthonormal columns that makes each most skewed, as one cell's trace is."""
    rotated = traces
    for _ in range(_ROTATIONS if traces.shape[1] > 1 else 0):
        left, _, right = np.linalg.svd(traces.T @ (rotated * rotated))
        rotated = traces @ left @ right
    return rotated


@lru_cache(maxsize=64)
def _line_blur(side: int, width: float, mirrored: bool) -> np.ndarray:
    mode = "mirror" if mirrored else "reflect"
    return ndimage.gaussian_filter1d(np.eye(side, dtype=np.float32), width, 0, mode=mode)


def _blurred(images: np.ndarray, width: float, mirrored: bool = False) -> np.ndarray:
    """By matrices: on a patch, a filter's call costs many times its sums."""
    down, across = (_line_blur(side, width, mirrored) for side in images.shape[-2:])
    return down @ images @ across.T


def _confined(smooth: np.ndarray, spread: float) -> np.ndarray:
    """Far from its cell a footprint is nothing, and what is left there is noise."""
    energy = _blurred(smooth * smooth, 1)
    return smooth * energy / (energy + _LEFT_OVER * spread)


def _shrunk(noisy: np.ndarray, spread: float) -> np.ndarray:
    """Images with noise of about unit variance, denoised by frequency and then by place."""
    down, across = (cosines(side) for side in noisy.shape[1:])
    spectra = down @ noisy @ across.T
    energy = _blurred(spectra * spectra, 1.2, mirrored=True)
    smooth = down.T @ (spectra * np.maximum(1 - _FAINT * spread / (energy + 1e-9), 0)) @ across
    return _confined(smooth, spread)


def _footprints(noisy: np.ndarray, guide: np.ndarray, spread: float) -> np.ndarray:
    """What flashes mostly shows in the mean image: He's guided filter, and then the rest."""
    local = partial(_blurred, width=_ENVELOPE)
    guide = guide - guide.mean()
    level, means = local(guide), local(noisy)
    variance = local(guide * guide) - level * level + 0.02 * guide.var() + 1e-12
    slope = (local(guide * noisy) - level * means) / variance
    guided = _confined(local(slope) * guide + local(means - slope * level), spread)
    return guided + _shrunk(noisy - guided, spread)


def _components(
    patch: np.ndarray, guide: np.ndarray, correlation: Correlation, spread: float
) -> np.ndarray | None:
    """The part of `patch` (frames, rows, columns) that is events, if any is."""
    frames, shape = patch.reshape(len(patch), -1), (patch.shape[1], patch.shape[2])
    scores, traces = _leading(patch, correlation)
    if scores[0] <= _LIKELY or (len(scores) == _MOST_COMPONENTS and scores[-1] > _CROWDED):
        return None
    traces = _unmixed(traces[:, scores > _LIKELY])
    for _ in range(2):  # Clean traces give better footprints, and those better traces.
        noisy = np.linalg.lstsq(traces, frames, rcond=1e-3)[0]
        footprints = _footprints(noisy.reshape(-1, *shape), guide, spread).reshape(noisy.shape)
        footprints = footprints[np.square(footprints).sum(1) > spread]
        if not len(footprints):
            return None
        readers = np.linalg.pinv(footprints, rcond=0.05)
        noise = np.sqrt(spread * np.square(readers).sum(0)) + 1e-9
        traces = np.array([denoise_trace(raw) for raw in (frames @ readers / noise).T]).T * noise
        events = traces @ footprints
        traces /= np.linalg.norm(traces, axis=0) + 1e-9
    return events.reshape(patch.shape)


def _patches(shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Windows on (frames, planes, rows, columns)."""
    starts = [
        sorted({*range(0, extent - SIDE, SIDE // 2), max(extent - SIDE, 0)}) for extent in shape[2:]
    ]
    return [
        (slice(None), slice(z, z + 1), slice(y, y + SIDE), slice(x, x + SIDE))
        for z, y, x in itertools.product(range(shape[1]), *starts)
    ]


def any_in(departures: np.ndarray, correlation: Correlation) -> bool:
    """Whether some patch has an event, beyond what noise gives in so many of them."""
    windows = _patches(departures.shape)
    certain = (1.5 * math.log(len(windows) / _FALSE_ALARMS)) ** (2 / 3) - 1  # From their law.

    def found(start: int) -> bool:
        patches = np.array([departures[w][:, 0] for w in windows[start : start + _BATCH]])
        return any(_any_above(certain, sums) for _, sums in _waves(patches, correlation))

    return any(parallel_map(found, range(0, len(windows), _BATCH)))


def find(
    departures: np.ndarray, guide: np.ndarray, correlation: Correlation, spread: float
) -> np.ndarray:
    """The events in `departures` (frames, planes, rows, columns). `guide` is the mean image."""

    def in_patch(window: tuple[slice, ...]) -> np.ndarray | None:
        return _components(departures[window][:, 0], guide[window[1:]][0], correlation, spread)

    total, weights = np.zeros_like(departures), np.zeros_like(departures[:1])
    lines = (np.hanning(min(extent, SIDE) + 2)[1:-1] for extent in departures.shape[2:])
    taper = np.outer(*lines).astype(np.float32)
    windows = _patches(departures.shape)
    for start in range(0, len(windows), _BATCH):
        some = windows[start : start + _BATCH]
        for window, events in zip(some, parallel_map(in_patch, some), strict=True):
            weight = taper
            if events is not None:
                weight = taper * (1 + np.square(events).sum() / (spread * _TELLING))
                total[window] += (weight * events)[:, None]
            weights[window] += weight
    total /= weights
    return total
