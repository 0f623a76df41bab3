"""The detector that is found, under scenes and flaws that could mislead."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import detectors
from skellamctl import denoise_with_report
from skellamctl.execution.config import Config
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.inspect.inspection import inspect
from skellamctl.model.layout import Layout

Y, X = np.indices((128, 128))
RAMP = 1 + X / 8


def found(pixels, axes=None):
    _, (fit,) = inspect(Acquisition(pixels, Layout.of(pixels.shape, axes)), Config())
    return fit


def camera(rng, light, offset=500):
    return np.rint(3 * rng.poisson(light) + rng.normal(offset, 4, light.shape))


def assert_camera(fit, light, offset=500):
    levels = 3 * np.quantile(light, (0.1, 0.9))
    np.testing.assert_allclose(fit.model.variance(levels + offset), 3 * levels + 16, rtol=0.15)
    assert fit.holds and not fit.warnings


@pytest.mark.parametrize("offset", [-700, -25.5, 0])
def test_any_offset(offset, rng):
    assert_camera(found(camera(rng, RAMP, offset)), RAMP, offset)


@pytest.mark.parametrize(("period", "angle"), [(2.6, 0.3), (3, 0), (4.4, 0.9)])
def test_a_lattice_is_not_noise(period, angle, rng):
    u, v = X * np.cos(angle) + Y * np.sin(angle), Y * np.cos(angle) - X * np.sin(angle)
    light = 60 + 45 * np.cos(2 * np.pi * u / period) * np.cos(2 * np.pi * v / period)
    assert found(rng.poisson(light)).model.source == "counts"
    fit = found(camera(rng, light))
    assert fit.holds and fit.model.variance(3 * 60 + 500) == pytest.approx(9 * 60 + 16, rel=0.25)


@pytest.mark.parametrize("sky", [3, 200])
def test_crowded_stars_are_not_noise(sky, rng):
    points = (rng.random(X.shape) < 0.06) * 15 * sky**0.5 * (1 + rng.pareto(1.5, X.shape))
    light = sky + ndimage.gaussian_filter(points, 0.55)
    assert found(rng.poisson(light)).model.source == "counts"
    fit = found(camera(rng, light, -100))
    assert fit.model.variance(-100 + 3 * sky) == pytest.approx(9 * sky + 16, rel=0.35)


def test_frames_tell_grain_from_noise(rng):
    light = 4 * RAMP * rng.uniform(0.5, 1.5, X.shape)
    assert_camera(found(camera(rng, np.array([light] * 3)), "TYX"), light)


@pytest.mark.parametrize("read_noise", [5, 10])  # The second matches the offset, as counts would.
def test_a_dim_emccd_has_twice_its_gain(read_noise, rng):
    bursts = rng.gamma(rng.poisson(np.tile(RAMP, (2, 1)) / 30) + 1e-9, 40)
    detector = found(np.rint(bursts + rng.normal(100, read_noise, bursts.shape))).model
    assert detector.gain == pytest.approx(80, rel=0.15)
    assert detector.offset == pytest.approx(100, abs=3)
    assert detector.read_noise == pytest.approx(read_noise, rel=0.25)


def test_the_skew_gives_the_gain_of_an_even_dim_frame(rng):
    bursts = rng.gamma(rng.poisson(0.2, X.shape) + 1e-9, 40)
    assert found(np.rint(bursts + rng.normal(300, 9, X.shape))).model.gain == pytest.approx(
        80, rel=0.3
    )


def test_a_reconstruction_in_empty_space(rng):
    light = np.where(np.hypot(Y - 64, X - 64) < 50, 8, 1e-3) * np.ones((4, 1, 1))
    slices = 200 * ndimage.gaussian_filter(rng.poisson(light).astype(float), (0, 0.6, 0.6))
    detector, body = found(slices, "ZYX").model, slices[:, 34:94, 34:94]
    assert detector.variance(body.mean()) == pytest.approx(body.var(), rel=0.2)
    assert detector.correlation.neighbours == pytest.approx((0.42, 0.42), abs=0.08)


@pytest.mark.parametrize(
    ("width", "correlation", "chance"), [(0.5, 0.26, 0.1), (0.8, 0.64, 0.04), (1.1, 0.78, 0.03)]
)
@pytest.mark.parametrize("stars", [0, 25])
def test_filtered_noise_is_measured_whole(width, correlation, chance, stars, rng):
    light = RAMP.copy()
    light[tuple(rng.integers(128, size=(2, stars)))] += 300
    pixels, blurred = (
        ndimage.gaussian_filter(a * 40.0, width) for a in (rng.poisson(light), light)
    )
    fit, passed = found(pixels), np.mean((pixels - blurred) ** 2) / blurred.mean()
    assert fit.holds and fit.model.variance(400) == pytest.approx(400 * passed, rel=0.25)
    assert fit.model.correlation.neighbours == pytest.approx((correlation,) * 2, abs=chance)


def test_a_filtered_crowd_is_not_taken_for_filtered_noise(rng):
    light = 10 + (rng.random(X.shape) < 0.1) * 100 * (1 + rng.pareto(1.5, X.shape))
    fit = found(ndimage.gaussian_filter(rng.poisson(light) * 1.0, 0.9))
    assert fit.model.variance(10) < 10 * 0.1 and not fit.holds


@pytest.mark.parametrize("peak", [30, 3000])
def test_sharp_sources_on_black_are_counts(peak, rng):
    centres = rng.random((256, 256)) < 0.002
    light = ndimage.grey_dilation(peak * centres * rng.random(centres.shape), (5, 4))
    fit = found(rng.poisson(light))
    assert fit.model.source == "counts" and fit.holds and not fit.warnings


def test_an_offset_that_matches_the_noise_at_one_level_is_not_counts(rng):
    light = np.tile(np.where(X < 40, 0.5, np.where(X < 116, 4, 7)), (2, 1))
    assert found(np.rint(5 * rng.poisson(light) + rng.normal(125, 8, light.shape))).model.gain > 3


def test_faint_stars_do_not_pass_for_large_photons(rng):
    light = 10 + ndimage.gaussian_filter((rng.random(X.shape) < 0.001) * 70.0, 0.5)
    assert 1.5 < found(camera(rng, light)).model.gain < 6


def test_a_subtracted_sky_is_no_floor_under_the_scene(rng):
    detector = found(camera(rng, 20 + RAMP, 0) - 3 * 22.4).model
    assert detector.offset < -30 and detector.gain == pytest.approx(3, rel=0.2)


def test_a_lattices_troughs_are_not_cut_off(rng):
    light = 30 - 25 * np.cos(2.3 * X) * np.cos(1.9 * Y) - 4 * np.cos(4.6 * X)
    estimate = denoise_with_report(camera(rng, light)).image
    assert np.mean((estimate - 500 - 3 * light)[light < 8]) == pytest.approx(0, abs=4)


def test_a_level_that_only_edges_and_spikes_have_is_no_misfit():
    _, cells_with_hot_pixels = detectors.draw(40_162)
    fit = found(cells_with_hot_pixels.pixels)
    assert fit.holds and fit.model.source == "fit"


def test_scattered_gaps_leave_enough_to_measure(rng):
    frame = camera(rng, RAMP)
    frame[rng.random(X.shape) < 0.1] = np.nan
    assert_camera(found(frame), RAMP)


def test_colour_planes_get_a_gain_each(rng):
    counts, gains = rng.poisson(RAMP, (3, *X.shape)), np.array([1.7, 4.3, 9.1])
    planes = counts * gains[:, None, None] + 50
    assert denoise_with_report(planes, method="sh").report["gain"] == pytest.approx(gains, rel=0.1)
    assert found(counts * 4.3 + 50).model.gain == pytest.approx(4.3, rel=0.1)


def test_no_error_is_claimed_where_the_model_does_not_fit(rng):
    crowd = rng.poisson(10 + (rng.random(X.shape) < 0.1) * 100 * (1 + rng.pareto(1.5, X.shape)))
    blurred = ndimage.gaussian_filter(1.0 * crowd, 0.9)
    for pixels, options in ((blurred, {}), (camera(rng, RAMP), {"gain": 1})):
        report = denoise_with_report(pixels, method="sh", **options).report
        assert np.isnan(report["estimated_snr_db"])
        assert any("poor noise fit" in text for text in report["warnings"])


def test_a_sample_of_the_benchmark():
    outcomes = [detectors.run(seed, "sh") for seed in range(72)]
    assert [o.name for o in outcomes if o.gained < -0.1 and not o.warnings] == []
    assert np.mean([o.lost <= detectors.NEAR_DB for o in outcomes]) >= 0.9


@pytest.mark.parametrize("flux", [30, 300])
def test_stating_the_true_gain_does_not_turn_stars_into_correlated_noise(flux):
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(flux * (rng.random((256, 256)) < 0.003), 1, output=float)
    counts = rng.poisson(light)
    stated, alone = (denoise_with_report(counts, **options) for options in ({"gain": 1}, {}))
    assert not any("correlated" in warning for warning in stated.report["warnings"])
    np.testing.assert_allclose(stated.image, alone.image)


def test_frames_of_very_unequal_length_each_get_their_own_level(rng):
    light = 1000.0 * (np.hypot(Y - 64, X - 64) < 50)
    gains = np.array([500, 170, 40, 8])[:, None, None]
    model = found(gains * rng.poisson(light / gains), "TYX").model
    variance = model.variance(1000.0, (slice(4), slice(64, 65), slice(64, 65))).ravel()
    np.testing.assert_allclose(variance, 1000 * gains.ravel(), rtol=0.2)
