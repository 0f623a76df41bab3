"""Methods of one's own, and ranking without a clean image, against the truth behind the data."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from skellamctl import denoise

BLURS = """
from scipy.ndimage import gaussian_filter

def light(counts):
    return gaussian_filter(counts, 0.7)

def heavy(counts):
    return gaussian_filter(counts, 3)

def none(counts):
    return counts

def cut(counts):
    return counts[1:]

def holed(counts):
    return counts * float("nan")

def broken(counts):
    return counts.nothing
"""


@pytest.fixture
def compare(cli):
    Path("mine.py").write_text(BLURS)
    return lambda line: json.loads(cli(f"compare {line} --json").out)


def gained(truth, noisy, estimate):
    return 10 * np.log10(np.square(noisy - truth).sum() / np.square(estimate - truth).sum())


@pytest.mark.parametrize(("gain", "read_noise", "blur"), [(1, 0, 0), (3, 6, 0), (2, 0, 0.6)])
def test_the_gain_held_out_is_the_real_one(gain, read_noise, blur, compare, coins, rng):
    def recorded(photons):
        return ndimage.gaussian_filter(gain * 1.0 * photons, blur)

    def camera(light):
        return recorded(rng.poisson(light)) + rng.normal(0, read_noise, light.shape)

    light = ndimage.gaussian_filter(coins / 5, 0.7)
    np.save("a.npy", camera(light))
    found = compare("a.npy --held-out -m mine.py:none -m mine.py:light -m mine.py:heavy -m sh")
    half, truth = camera(light / 2), recorded(light / 2)
    real = {
        "mine.py:none": 0,
        "mine.py:light": gained(truth, half, ndimage.gaussian_filter(half, 0.7)),
        "mine.py:heavy": gained(truth, half, ndimage.gaussian_filter(half, 3)),
        "sh": gained(truth, half, denoise(half, method="sh")) if not blur else None,
    }
    for row in (row for row in found["results"] if real[row["method"]] is not None):
        assert row["gained_db"] == pytest.approx(real[row["method"]], abs=0.5), row["method"]
    gains = [row["gained_db"] for row in found["summary"]]
    assert gains == sorted(gains, reverse=True)


def test_held_out_errors_are_the_real_scatter(compare, coins, rng):
    for number in range(24):
        np.save(f"{number}.npy", rng.poisson(ndimage.gaussian_filter(coins[:96, :96] / 20, 1)))
    rows = compare(". --held-out -m mine.py:light --gain 1 -j 1")["results"]
    gains, errors = ([row[key] for row in rows] for key in ("gained_db", "gained_db_error"))
    assert np.std(gains, ddof=1) == pytest.approx(np.mean(errors), rel=0.35)


def test_held_out_photons_follow_the_exposure_and_the_mask(compare, coins, rng):
    exposure = 50 * np.linspace(0.3, 1, 320) * np.ones((256, 1))
    exposure[:, 100:110] = 0
    light = exposure * coins / 300
    np.save("a.npy", rng.poisson(light)), np.save("e.npy", exposure)
    (row,) = compare("a.npy --held-out -m sh --exposure e.npy")["results"]
    half = rng.poisson(light / 2)
    estimate = np.nan_to_num(denoise(half, method="sh", exposure=exposure)) * exposure
    assert row["gained_db"] == pytest.approx(gained(light / 2, half, estimate), abs=0.4)


def test_ones_own_function_meets_the_same_draws_and_leads_are_paired(compare, moon):
    np.save("a.npy", moon[:64, :64])
    found = compare("a.npy --snr 3 --trials 8 -m mine.py:light -m mine.py:none -m sh")
    first, none, _ = found["summary"]
    assert none["snr_db_mean"] == pytest.approx(3, abs=0.1) and "lead_db" not in first
    assert none["lead_db"] == pytest.approx(none["snr_db_mean"] - first["snr_db_mean"])
    unpaired = np.hypot(none["snr_db_std"], first["snr_db_std"]) / np.sqrt(8)
    assert none["versus"] == "mine.py:light" and 0 < none["lead_db_error"] < unpaired
    assert sorted(path.name for path in Path().iterdir()) == ["a.npy", "mine.py"]


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ("--snr 3 -m mine.py:cut", 1, "shape"),
        ("--snr 3 -m mine.py:holed", 1, "NaN"),
        ("--snr 3 -m mine.py:broken", 1, "AttributeError at line 20"),
        ("-m mine.py:absent", 1, "no function 'absent'"),
        ("-m gone.py:blur", 2, "no file gone.py"),
        ("-m mine.py", 2, "FILE.py:FUNCTION"),
        ("--held-out --snr 3", 2, "leave out --snr"),
        ("--gain 2", 2, "add --held-out"),
    ],
)
def test_mistakes_get_one_line(options, code, words, cli, compare, counts):
    np.save("a.npy", counts)
    assert cli(f"compare a.npy {options}", check=False).refused(words, code=code)


@pytest.mark.parametrize("steps", [["0.25"], ["0.5", "0.5"]])
def test_a_thinned_copy_is_scored_as_against_the_truth(steps, cli, coins, rng):
    light = ndimage.gaussian_filter(coins / 8, 0.7)
    np.save("0.npy", rng.poisson(light)), np.save("truth.npy", light)
    for number, share in enumerate(steps):
        cli(f"simulate {number}.npy --thin {share} -o {number + 1}.npy")
    noisy = f"{len(steps)}.npy"
    cli(f"denoise {noisy} -m sh -o a.tif")
    cli(f"denoise {noisy} -m sh -o b.tif --crop 30:250,20:300")
    held, true = (
        cli(f"score {name} {noisy} a.tif b.tif --data-range 30 --json").results
        for name in ("0.npy", "truth.npy")
    )
    for found, real in zip(held, true, strict=True):
        assert abs(found["snr_db"] - real["snr_db"]) < 3 * found["snr_db_error"] < 1.2
        assert found["ssim"] == pytest.approx(real["ssim"], abs=0.1)
        assert "snr_db_error" not in real and not found["warnings"]


def test_an_error_too_small_to_measure_is_said_to_be(cli, rng):
    np.save("full.npy", rng.poisson(20, (48, 48)))
    cli("simulate full.npy --thin 0.5 -o half.npy")
    result = cli("denoise half.npy -m sh --levels 5 --reference full.npy --json").result
    assert result["snr_db"] > 20 and "too few pixels" in " ".join(result["warnings"])
