"""Real detectors' noise, with no options."""

from functools import partial
from itertools import product

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage

from benchmarks import peers
from benchmarks.common import data, table
from skellamctl import denoise, score


def _fmd_pairs() -> list[tuple[np.ndarray, np.ndarray]]:
    """The mean of 50 frames, and one of them."""
    raws = sorted(data("real").glob("fmd_*_raw.png"))
    return [(iio.imread(str(raw).replace("_raw.", "_gt.")), iio.imread(raw)) for raw in raws]


def _time_lapses() -> list[np.ndarray]:
    return [*map(tifffile.imread, sorted(data("real").glob("counts_confocal_timelapse_*")))]


def fmd() -> None:
    pairs = _fmd_pairs()
    rows = (
        (
            method,
            np.mean([score(truth, denoise(raw, method=method)).psnr_db for truth, raw in pairs]),
        )
        for method in ("auto", "context", "sh")
    )
    table("FMD, mean PSNR", ["method", "dB"], rows)


def _frame_snr(stack: np.ndarray, denoiser: peers.Denoiser = denoise) -> float:
    """Frame 25 against the mean of its 20 neighbours, less that mean's own noise."""
    truth = np.delete(stack[15:36], 10, axis=0).mean(0)
    error = np.mean((denoiser(stack[25]) - truth) ** 2) - truth.mean() / 20
    return 10 * np.log10(np.mean(truth**2) / error)


def _split_snr(stack: np.ndarray, denoiser: peers.Denoiser = denoise) -> float:
    """Half of the photons, against the other half."""
    first = np.random.default_rng(1).binomial(stack, 0.5)
    second = stack - first
    return 10 * np.log10(
        np.mean(first * second) / (np.mean((denoiser(first) - second) ** 2) - second.mean())
    )


def time_lapses() -> None:
    stacks = _time_lapses()
    row = [np.mean([measure(stack) for stack in stacks]) for measure in (_frame_snr, _split_snr)]
    table("Confocal time-lapses, SNR of auto", ["single frames", "whole stacks"], [row])


def _calibrated_peer(truth: np.ndarray, raw: np.ndarray) -> float:
    """With the noise line fitted to the true errors."""
    gain, intercept = np.polyfit(truth.ravel(), (raw - truth.astype(float)).ravel() ** 2, 1)
    shift = intercept / gain
    return score(truth, gain * peers.iterative_bm3d((raw + shift) / gain) - shift).psnr_db


def real_peers() -> None:
    stacks, widths = _time_lapses(), [*product((2, 4, 8, 16), (0.5, 1, 1.5, 2))]
    blurs = [partial(ndimage.gaussian_filter, sigma=(t, s, s), output=float) for t, s in widths]
    rows = [
        ("FMD, iterative VST + BM3D", np.mean([_calibrated_peer(*pair) for pair in _fmd_pairs()])),
        ("single frames, the same", np.mean([_frame_snr(s, peers.iterative_bm3d) for s in stacks])),
        (
            "whole stacks, a tuned blur",
            np.mean([max(_split_snr(s, b) for b in blurs) for s in stacks]),
        ),
    ]
    table("The peers on real noise", ["data and peer", "dB"], rows)
