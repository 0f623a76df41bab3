"""Movies and volumes, beside what people do without us."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import skellamctl
from benchmarks import stack_scenes
from benchmarks.common import snr, table
from benchmarks.peers import stabilised

Peer = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of the counts and, to tune on, the truth.


def _blurs(counts: np.ndarray) -> list[np.ndarray]:
    widths = [(a, b, b) for a in (0, 0.7, 1.5, 3, 8) for b in (0.5, 0.8, 1.2, 2)]
    return [ndimage.gaussian_filter(counts.astype(np.float32), width) for width in widths]


def tuned_blur(counts: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return max(_blurs(counts), key=partial(snr, truth))


def registered_blur(counts: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each frame is shifted onto the middle one by whole pixels, blurred, and shifted back."""
    smooth = ndimage.gaussian_filter(counts - counts.mean(), (0, 1, 1))
    register = partial(phase_cross_correlation, smooth[len(smooth) // 2], normalization=None)
    shifts = np.array([register(frame)[0] for frame in smooth], int)

    # A margin that is left out of the blur, so that nothing wraps round.
    margin = int(abs(shifts).max()) + 1
    padding = [(0, 0), (margin, margin), (margin, margin)]

    def shifted(movie: np.ndarray, sign: int) -> np.ndarray:
        pairs = zip(movie, sign * shifts, strict=True)
        return np.array([np.roll(frame, shift, (0, 1)) for frame, shift in pairs])

    sums, seen = (_blurs(shifted(np.pad(a, padding), 1)) for a in (counts, np.ones_like(counts)))
    means = (shifted(a / (b + 1e-9), -1) for a, b in zip(sums, seen, strict=True))
    inner = (mean[:, margin:-margin, margin:-margin] for mean in means)
    return max(inner, key=partial(snr, truth))


def ndsafir(counts: np.ndarray, _: np.ndarray) -> np.ndarray:
    from ndsafir import denoise_gaussian

    run = partial(denoise_gaussian, axes="ZYX", noise_std=1, max_iter=4)
    return stabilised(lambda roots: run(roots.astype(np.float32)), counts)


def bm4d(counts: np.ndarray, _: np.ndarray) -> np.ndarray:
    from bm4d import bm4d as run

    return stabilised(lambda roots: run(roots, 1.0), counts)


def _compare(title: str, peers: dict[str, Peer]) -> None:
    def row(scene: Callable[[], np.ndarray]) -> list[object]:
        truth, axes = scene(), "TYX" if scene in stack_scenes.MOVIES else "ZYX"
        counts = np.random.default_rng(0).poisson(truth)  # Enough voxels for one draw to tell.
        methods = [lambda counts, _: skellamctl.denoise(counts, axes=axes), *peers.values()]
        return [scene.__name__, *(float(snr(truth, run(counts, truth))) for run in methods)]

    table(title, ["scene", "auto", *peers], map(row, (*stack_scenes.MOVIES, stack_scenes.tubes)), 1)


def stacks_against_blurs() -> None:
    peers: dict[str, Peer] = {"3-D blur": tuned_blur, "registration, then blur": registered_blur}
    _compare("SNR in dB, beside blurs that are tuned on the answer", peers)


def stacks_against_patches() -> None:
    """bm4d is licensed for non-commercial use only."""
    _compare(
        "SNR in dB, beside patch methods on Anscombe's roots", {"ndsafir": ndsafir, "bm4d": bm4d}
    )
