"""A known background lies inside the Poisson model."""

import numpy as np
import pytest
import tifffile

import skellamctl


@pytest.fixture
def scene(rng):
    """A rough background, and a faint glow on it."""
    known = rng.gamma(2, 1.5, (64, 64))
    return known, 0.8 * np.exp(-np.square(np.indices(known.shape) - 30).sum(0) / 400)


def error(a, b):
    return np.sqrt(np.mean(np.square(a - b)))


@pytest.mark.parametrize("method", ["auto", "sh"])
def test_only_the_source_is_left_to_estimate(method, scene, rng):
    known, source = scene
    counts = rng.poisson(known + source)
    done = skellamctl.denoise_with_report(counts, background=known, method=method, gain=1)
    assert error(done.image, known + source) < 0.15 * error(counts, known + source)
    assert done.image.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert done.image.min() >= 0


def test_with_exposure_gain_and_offset(cli, scene, rng):
    known, source = scene
    exposure = np.linspace(1, 4, 64) * np.ones((64, 1))
    tifffile.imwrite("a.tif", (3 * rng.poisson(exposure * source + known) + 100).astype("u2"))
    tifffile.imwrite("known.tif", 3 * known + 100)
    tifffile.imwrite("exposure.tif", exposure)
    cli("denoise a.tif -m sh --gain 3 --offset 100 --exposure exposure.tif --background known.tif")
    rate = (tifffile.imread("a_denoised.tif") - 100) / 3
    assert error(rate - known / exposure, source) < 0.15


def test_each_channel_has_its_own_level(scene, rng):
    known = np.array([scene[0], 100 * scene[0]])
    counts = rng.poisson(known + scene[1])
    both = skellamctl.denoise(counts, background=known, axes="CYX", method="sh", gain=1)
    alone = skellamctl.denoise(counts[0], background=known[0], method="sh", gain=1)
    np.testing.assert_allclose(both[0], alone, atol=1e-4)


@pytest.mark.parametrize("gain", [1, 2.5])
def test_a_rough_background_is_not_taken_for_noise(gain, rng):
    known = rng.gamma(4, 3, (96, 96)) * np.linspace(1, 6, 96)
    values = gain * rng.poisson(known + 1)
    report = skellamctl.fit(values, background=gain * known, method="sh").report
    assert report["gain"] == pytest.approx(gain, rel=0.1 * (gain > 1))


def test_bad_backgrounds(cli, counts):
    tifffile.imwrite("a.tif", counts)
    tifffile.imwrite("small.tif", np.ones((5, 5)))
    tifffile.imwrite("below.tif", np.full(counts.shape, -1.0))
    run = "denoise a.tif -m sh --background"
    assert cli(run, "small.tif", check=False).refused("background small.tif", "shape")
    assert cli(run, "below.tif", check=False).refused("a.tif", "background", "negative")
