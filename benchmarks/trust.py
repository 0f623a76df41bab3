"""Whether the result can be believed: nothing invented, errors known, cameras calibrated."""

from collections.abc import Iterator

import numpy as np
import tifffile
from astropy.io import fits

from benchmarks.common import data, noisy, pictures, snr, table
from skellamctl import denoise, denoise_with_report, simulate


def nothing_invented() -> None:
    rng = np.random.default_rng(0)
    points, spot = rng.poisson(1, (256, 256)), np.hypot(*(np.mgrid[:128, :128] - 60)) <= 2.5
    points[32::64, 32::64] = rng.poisson(10_000, (4, 4))
    movie = np.full((20, 128, 128), 5.0)
    movie[9, spot] = 50
    exposure = np.where(np.arange(256) < 160, 1.0, 10.0) * np.ones((512, 1))
    exposure[:, 60:66] = 0
    sparse = [
        *map(tifffile.imread, data("real").glob("counts_eds_*")),
        *map(fits.getdata, data("real").glob("counts_chandra_*")),
    ]
    estimate, sky = denoise(points), denoise(rng.poisson(5 * exposure), exposure=exposure)
    rows = [
        *(
            (
                f"noise left in a flat field of {level} photons",
                denoise(rng.poisson(level, (512, 512))).std() / level**0.5,
            )
            for level in (0.1, 1, 30)
        ),
        (
            "worst flux error of 10,000-count points",
            abs(estimate / np.maximum(points, 1) - 1)[points > 999].max(),
        ),
        ("worst departure of their background from 1", abs(estimate - 1)[points < 999].max()),
        (
            "worst flux error on the EDS and Chandra maps",
            max(abs(denoise(z).sum(dtype=float) / z.sum() - 1) for z in sparse),
        ),
        (
            "flux that a one-frame event keeps",
            (denoise(rng.poisson(movie))[9, spot] - 5).mean() / 45,
        ),
        (
            "worst column beside a gap or a tenfold step",
            abs(sky[:, [59, 66, 159, 160]].mean(0) / 5 - 1).max(),
        ),
    ]
    table(
        "Nothing invented, with auto",
        ["measure", "%"],
        [(name, 100 * float(share)) for name, share in rows],
    )


def own_error() -> None:
    images = [*pictures("paper"), *pictures("poisson_set")]

    def rows() -> Iterator[list[object]]:
        for method in ("auto", "sh"):
            for level in (-10, 0, 10, 20):
                gaps, covered = [], []
                for truth, counts in (noisy(f, level, seed=n) for n, f in enumerate(images * 3)):
                    done = denoise_with_report(counts, method=method, uncertainty=True)
                    gaps.append(abs(done.report["estimated_snr_db"] - snr(truth, done.image)))
                    covered.append(100 * (abs(done.image - truth) <= 2 * done.uncertainty).mean())
                yield [method, level, np.median(gaps), *np.percentile(covered, (0, 50, 100))]

    heads = [
        "method",
        "input dB",
        "median error of estimated SNR, dB",
        "% within two standard errors: least",
        "median",
        "most",
    ]
    table("Evidence without a clean image", heads, rows())


def cameras() -> None:
    rng, rows = np.random.default_rng(0), []
    for name in ("paper", "poisson_set"):
        losses = []
        for image in pictures(name):
            for level in (3, 10, 20):
                gain, offset = 0.4 * 160 ** rng.random(), rng.uniform(0, 400)
                camera = {"gain": gain, "offset": offset, "read_noise": gain * rng.uniform(0, 2)}
                shot = simulate(image, snr_db=level, **camera)
                told, blind = (
                    snr(shot.scale * image, (denoise(shot.counts, **known) - offset) / gain)
                    for known in (camera, {})
                )
                losses.append(told - blind)
        rows.append(
            [name, len(losses), np.mean(losses), max(losses), sum(loss > 0.25 for loss in losses)]
        )
    table(
        "dB that auto loses without the true calibration",
        ["set", "cameras", "mean", "worst", "over 0.25"],
        rows,
    )
    images = [
        image for name in ("paper", "poisson_set", "set12", "bsd68") for image in pictures(name)
    ]
    gains = [
        denoise_with_report(noisy(i, level)[1], method="sh").report["gain"]
        for i in images
        for level in (-10, 0, 10, 20)
    ]
    table(
        "True counts from -10 to 20 dB", ["cases", "gain exactly 1"], [(len(gains), gains.count(1))]
    )
