"""Output SNR on simulated noise."""

import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.common import noisy, pictures, snr, table
from skellamctl import denoise

LEVELS = (-10, 0, 10, 20)
SETS = ("paper", "poisson_set")
OURS = {name: partial(denoise, method=name) for name in ("auto", "learned", "context", "sh")}


def _seeds(level: float) -> range:
    """In the dark, one draw's mean over a set is uncertain by 0.1 dB."""
    return range(2, 5 if level < 0 else 3)


def _mean_snr(denoiser: peers.Denoiser | None, images: Sequence[np.ndarray], level: float) -> float:
    """None stands for the blur that is tuned on the answer."""
    pairs = [noisy(image, level, seed=seed) for image in images for seed in _seeds(level)]
    return float(
        np.mean([snr(f, denoiser(z) if denoiser else peers.tuned_blur(z, f)) for f, z in pairs])
    )


def _on_both_sets(title: str, denoisers: dict[str, peers.Denoiser | None]) -> None:
    sets = {name: pictures(name) for name in SETS}
    rows = (
        [name, where, *(_mean_snr(denoiser, images, level) for level in LEVELS)]
        for name, denoiser in denoisers.items()
        for where, images in sets.items()
    )
    table(title, ["method", "set", *(f"{level} dB" for level in LEVELS)], rows)


def simulated() -> None:
    _on_both_sets("Mean SNR, no options", {**OURS})


def peers_on_both_sets() -> None:
    _on_both_sets("Mean SNR of the peers", {**peers.PEERS, "tuned Gaussian blur": None})


def peers_on_one_image() -> None:
    boat = pictures("paper")[1:2]

    def rows() -> Iterator[list[object]]:
        for name, denoiser in {**OURS, **peers.PEERS, "tuned Gaussian blur": None}.items():
            dim, started = _mean_snr(denoiser, boat, 0), time.perf_counter()
            yield [name, dim, _mean_snr(denoiser, boat, 10), time.perf_counter() - started]

    table("SNR on boat", ["method", "0 dB", "10 dB", "seconds at 10 dB"], rows())


def colour() -> None:
    images = pictures("colour")
    apart, together = (
        _mean_snr(partial(denoise, axes=axes), images, 10) for axes in ("YXC", "YXS")
    )
    table(
        "Colour at 10 dB, mean SNR",
        ["channel by channel", "together", "gain"],
        [(apart, together, together - apart)],
    )


def photographs() -> None:
    peaks = (1, 2, 4, 8, 30)

    def psnr(image: np.ndarray, peak: float) -> float:
        truth, counts = noisy(image, peak=peak)
        return 10 * np.log10(peak**2 / np.mean((denoise(counts) - truth) ** 2))

    sets = {name: pictures(name) for name in ("set12", "bsd68")}
    rows = (
        [name, *(np.mean([psnr(i, peak) for i in images]) for peak in peaks)]
        for name, images in sets.items()
    )
    table("Mean PSNR of auto", ["set", *(f"peak {peak}" for peak in peaks)], rows)
