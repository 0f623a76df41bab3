"""Calibration, warnings, missing pixels and exposure."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from skellamctl import SkellamWarning, denoise, denoise_with_report, score, simulate


def report(counts, **options):
    return denoise_with_report(counts, method="sh", **options).report


@pytest.mark.parametrize("level", [-10, 0, 10, 20])
def test_true_counts_keep_gain_one(level, coins, moon):
    for clean in (coins, moon):
        found = report(simulate(clean, snr_db=level).counts)
        assert (found["gain"], found["offset"], found["read_noise"]) == (1, 0, 0)
        assert found["warnings"] == []


@pytest.mark.parametrize("level", [3, 10, 20])
@pytest.mark.parametrize(
    ("gain", "offset", "photons"), [(0.4, 100, 2), (1.6, 0, 0), (7, 400, 1), (64, 300, 0.2)]
)
def test_no_flags_score_as_the_true_calibration(level, gain, offset, photons, coins):
    camera = {"gain": gain, "offset": offset, "read_noise": gain * photons}
    noisy = simulate(coins, snr_db=level, **camera)
    blind, told = (
        score(
            coins,
            (denoise(noisy.counts, method="learned", **known) - offset) / gain,
            scale=noisy.scale,
        )
        for known in ({}, camera)
    )
    assert blind.snr_db > told.snr_db - 0.25


def test_skew_tells_read_noise_from_an_offset(rng):
    light = ndimage.gaussian_filter(1.0 * (rng.random((512, 512)) < 0.0005), 6) * 20_000
    found = report(rng.normal(4 * rng.poisson(light) + 100, 8).round())
    assert found["gain"] == pytest.approx(4, rel=0.1)
    assert found["read_noise"] == pytest.approx(8, rel=0.15)
    assert found["offset"] == pytest.approx(100, abs=4)


@pytest.mark.parametrize("sky", [0.05, 1, 100])
@pytest.mark.parametrize(("stars", "width"), [(4, 0), (4, 1), (300, 0), (300, 0.6), (300, 1.5)])
def test_stars_are_no_evidence_against_counts(sky, stars, width, rng):
    light = np.zeros((256, 256))
    light[tuple(rng.integers(256, size=(2, stars)))] = 10 ** rng.uniform(2, 5, stars)
    assert report(rng.poisson(sky + ndimage.gaussian_filter(light, width)))["gain"] == 1


def test_shifted_bits_odd_units_and_channels(coins):
    counts = simulate(coins, snr_db=5).counts.astype(np.uint16)
    assert report(counts << 4)["gain"] == 16
    for unit in (1e-22, 1e18):
        assert report(counts * unit)["gain"] == pytest.approx(unit, rel=0.15)
    assert report(np.stack([counts, 3 * counts]), axes="CYX")["gain"] == (1, 3)


def test_warnings(coins):
    noisy = simulate(coins, snr_db=15, gain=6, offset=20).counts
    clipped = report(np.minimum(noisy, 255))
    assert clipped["gain"] == pytest.approx(6, rel=0.15)
    assert ["saturated" in text for text in clipped["warnings"]] == [True]
    with pytest.warns(SkellamWarning, match="correlated"):
        denoise(ndimage.gaussian_filter(noisy.astype(float), 0.6), method="sh")
    with pytest.warns(SkellamWarning, match="poor noise fit"):
        denoise(noisy, method="sh", gain=1)


def test_a_warning_comes_once_whatever_each_channel_blames(rng):
    channels = rng.poisson(30, (2, 64, 64)) * np.array([4, 9])[:, None, None]
    alone = [report(channel, gain=1)["warnings"] for channel in channels]
    assert alone[0] != alone[1] and all("is off by" in said[-1] for said in alone)
    together = report(channels, axes="CYX", gain=1)["warnings"]
    assert sum("poor noise fit" in text for text in together) == 1


@pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
def test_correlated_noise_is_removed(moon, rng):
    light = moon / 5
    noisy = light + ndimage.gaussian_filter(rng.poisson(light) - light, 0.65)
    assert score(light, denoise(noisy)).snr_db > score(light, noisy).snr_db + 7


def test_calibrate_from_frames_and_darks(cli, coins, rng):
    def camera(light):
        return np.rint(2.5 * rng.poisson(light) + rng.normal(100, 4, light.shape)).astype(np.uint16)

    for number in range(6):
        tifffile.imwrite(f"frame{number}.tif", camera(ndimage.gaussian_filter(coins / 5, 0.7)))
    tifffile.imwrite("dark.tif", camera(np.zeros((8, *coins.shape))))
    cli("calibrate frame*.tif --dark dark.tif -o camera.json")
    with open("camera.json") as file:
        saved = json.load(file)
    assert (saved["schema"], saved["method"]) == (2, "frames+darks")
    assert [saved["gain"], saved["offset"], saved["read_noise"]] == pytest.approx(
        [2.5, 100, 4], rel=0.02
    )
    used = cli("denoise frame0.tif -m sh --calibration camera.json --read-noise 3 --json").result
    assert (used["gain"], used["gain_source"], used["read_noise"]) == (
        saved["gain"],
        "calibration",
        3,
    )
    alone = cli("calibrate frame0.tif --json").result
    assert alone["method"] == "image" and alone["gain"] == pytest.approx(2.5, rel=0.1)
    assert cli("calibrate frame0.tif -o frame0.tif --overwrite", check=False).refused("is an input")


def test_a_dark_frames_pattern_is_removed(rng):
    dark = rng.uniform(80, 120, (64, 64))
    estimate = denoise(2 * rng.poisson(10, dark.shape) + dark, offset=dark, gain=2, method="sh")
    assert estimate.mean() == pytest.approx(dark.mean() + 20, abs=0.3) and estimate.std() < 1


@pytest.mark.parametrize("method", ["auto", "sh", "sb", "learned"])
def test_flat_sky_stays_flat_across_a_gap_and_a_step(method, rng):
    exposure = np.where(np.arange(160) < 100, 100.0, 1000.0) * np.ones((512, 1))
    exposure[:, 40:46] = 0
    rate = denoise(rng.poisson(0.05 * exposure), exposure=exposure, method=method)
    assert np.isnan(rate[:, 40:46]).all() and np.isnan(rate).sum() == 512 * 6
    np.testing.assert_allclose(rate[:, [38, 39, 46, 47, 98, 99, 100, 101]].mean(0), 0.05, rtol=0.03)
    assert np.nanstd(rate[:, :90]) < 0.05 * 0.2 / 5**0.5


def test_sources_survive_low_exposure(rng):
    exposure, rate = (
        np.where(np.arange(128) < 64, 0.1, 1) * np.ones((128, 1)),
        np.full((128, 128), 20.0),
    )
    rate[60:63, 30:33] = 3000
    counts = rng.poisson(rate * exposure)
    estimate = denoise(counts, exposure=exposure)
    assert estimate[60:63, 30:33].mean() == pytest.approx(3000, rel=0.1)
    assert (estimate * exposure).sum() == pytest.approx(counts.sum(), rel=0.005)


@pytest.mark.parametrize("method", ["auto", "sh", "sbt"])
def test_masked_values_have_no_say_and_cost_little(method, coins, rng):
    noisy, good = simulate(coins, snr_db=10), rng.random(coins.shape) > 0.05
    good[:, 250:] = False
    spoiled = np.where(good, noisy.counts, 60_000)
    estimate = denoise(spoiled, mask=good, method=method)
    np.testing.assert_array_equal(
        estimate, denoise(np.ma.array(noisy.counts, mask=~good), method=method)
    )
    np.testing.assert_array_equal(np.isnan(estimate), ~good)
    whole = score(coins, denoise(noisy.counts, method=method), scale=noisy.scale, mask=good)
    assert score(coins, estimate, scale=noisy.scale).snr_db > whole.snr_db - 0.4
