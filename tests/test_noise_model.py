"""The noise model's freedoms: each is found where it is true, and only there."""

import numpy as np
import pytest
from scipy import ndimage, stats

from benchmarks import detectors
from skellamctl import denoise, denoise_with_report
from skellamctl.core.correlation import Correlation
from skellamctl.execution.config import Config
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.inspect.inspection import inspect
from skellamctl.model.image import whole
from skellamctl.model.layout import Layout
from skellamctl.noise.measuring.counting import confirmed
from skellamctl.noise.measuring.readings import lattice_step
from skellamctl.noise.model import NoiseModel
from skellamctl.noise.mosaic import find_period

pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
Y, X = np.indices((128, 128))
LIGHT = 22 + 18 * np.sin(X / 9) * np.cos(Y / 11)
CAMERA = NoiseModel(3, 400, 4)
X_TRANS = np.reshape([*map("BGR".index, "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG")], (6, 6))


def measured(pixels, axes=None):
    return inspect(Acquisition(pixels, Layout.of(pixels.shape, axes)), Config())[1][0].model


def variances(model, mean):
    return model.variance(mean, whole(mean.shape))


def decibels(estimate, truth):
    return 10 * np.log10(np.mean(np.square(estimate - truth)))


def test_samples_have_the_models_moments(rng):
    shape, blur = (2, 256, 256), Correlation.of_neighbours(0.1, 0.5)
    light, levels = np.full(shape, 9.0), np.log([1, 3.0])[:, None, None]
    drawn = NoiseModel(2, 50, 3, correlation=blur, shape=shape, levels=levels).sample(light, rng)
    np.testing.assert_allclose(drawn.mean((1, 2)), 68, atol=0.3)
    np.testing.assert_allclose(drawn.var((1, 2)), [45, 135], rtol=0.03)
    noise = drawn[0] - 68
    assert np.mean(noise[:, 1:] * noise[:, :-1]) / 45 == pytest.approx(0.5, abs=0.04)
    bursts = NoiseModel(tail=0.5).sample(light, rng)
    assert (bursts.var(), stats.moment(bursts, 3, None)) == pytest.approx((9, 13.5), rel=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_camera_keeps_its_plain_line(seed):
    rng = np.random.default_rng(seed)
    model = measured(CAMERA.sample(np.array([LIGHT] * 6), rng).round(), "TYX")
    assert model.is_even and not model.correlation and not any(model.lags)
    assert model.gain == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("curve", [lambda z: -z, lambda z: 40 * np.log(z + 5), lambda z: z**1.4])
def test_a_curve_may_bend_or_fall(curve, rng):
    levels = np.array([10.0, 22, 34])
    many = curve(1.0 * rng.poisson(levels, (50_000, 3)))
    model = measured(curve(1.0 * rng.poisson(np.tile(LIGHT, (2, 2)))))
    np.testing.assert_allclose(model.variance(many.mean(0)), many.var(0), rtol=0.25)


def test_a_flat_field_leaves_noise_that_grows_towards_the_edge(rng):
    flat = 1 / (1 + 3 * (X / 128) ** 2)
    pixels = 3.3 * rng.poisson(LIGHT * flat) / flat
    ratio = variances(measured(pixels), 3.3 * LIGHT) / (3.3**2 * LIGHT / flat)
    np.testing.assert_allclose([ratio[:, :32].mean(), ratio[:, -32:].mean()], 1, atol=0.2)


def test_each_of_many_frames_has_its_own_level(rng):
    seconds = rng.permutation(np.geomspace(0.5, 20, 30))[:, None, None]
    light = np.array([LIGHT[:64, :64]] * 30)
    model = measured(rng.poisson(light * seconds) / seconds, "TYX")
    np.testing.assert_allclose(
        (variances(model, light) * seconds / light).mean((1, 2)), 1, atol=0.3
    )


@pytest.mark.parametrize("frames", [2, 4])
def test_a_rolling_mean_shares_its_noise(frames, rng):
    raw = CAMERA.sample(np.array([LIGHT[:64, :64]] * 20), rng)
    model = measured(ndimage.uniform_filter1d(raw, frames, 0)[2:-2], "TYX")
    assert model.lags == (frames - 1, 0, 0)
    assert model.variance(466) == pytest.approx(CAMERA.variance(466) / frames, rel=0.2)


def test_a_scintillators_halo_is_noise_too(rng):
    def spread(image):
        return 0.4 * ndimage.gaussian_filter(image, 0.5) + 0.6 * ndimage.gaussian_filter(image, 2.5)

    light = np.full((256, 256), 20.0)
    pixels = spread(1.0 * rng.poisson(light))
    model, sums = measured(pixels), (pixels - 20).reshape(64, 4, 64, 4).sum((1, 3))
    assert 16 * model.variance(20) * model.correlation.of_box(4) == pytest.approx(
        sums.var(), rel=0.3
    )


def test_a_heavy_tail_makes_no_foci(rng):
    light = 1000 * ndimage.gaussian_filter(1.0 * (np.hypot(Y - 64, X - 64) < 56), 1)
    pixels = light * rng.lognormal(-0.08, 0.4, light.shape)
    assert measured(pixels).tail > 0.5
    assert denoise(pixels)[np.hypot(Y - 64, X - 64) < 48].max() < 1500


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 11, 12, 16, 21, 24, 40])
def test_units_and_one_pixel_do_not_matter(seed):
    frame = detectors.draw(seed)[1]
    pixels, changed = frame.pixels, frame.pixels.copy()
    changed[40, 50] = pixels[90, 17]
    rest = (Y != 40) | (X != 50)
    results = [
        denoise(pixels),
        denoise(pixels.astype(float) * 0.37) / 0.37,
        denoise(pixels + 0.5) - 0.5,
        denoise(pixels.astype(np.float32)),
        denoise(changed),
    ]
    first, *others = (decibels(result[rest], frame.mean[rest]) for result in results)
    np.testing.assert_allclose(others, first, atol=0.1)


def test_a_flip_hardly_matters():
    """The networks are not symmetric, so one small image may move by more."""
    gaps = []
    for seed in range(16):
        frame = detectors.draw(seed)[1]
        data = ... if frame.good is None else frame.good
        plain, flipped = denoise(frame.pixels), denoise(frame.pixels[::-1])[::-1]
        gaps.append(np.diff([decibels(each[data], frame.mean[data]) for each in (plain, flipped)]))
    assert np.median(np.abs(gaps)) < 0.1 and abs(np.mean(gaps)) < 0.1


def test_the_quick_test_passes_counts_and_little_else():
    rng = np.random.default_rng(0)
    draws = [
        rng.poisson(k * np.tile(LIGHT, (2, 2))).astype(float) for k in np.geomspace(0.02, 2, 20)
    ]
    assert np.mean([bool(confirmed([z])) for z in draws]) > 0.8
    for z in draws:
        rows = np.rint(z + z.std() * rng.random((256, 1)) * 2)
        for other in (
            2 * z,
            z + 1 + z.mean() // 3,
            np.rint(ndimage.gaussian_filter(3 * z, 0.5)),
            rows,
        ):
            assert not confirmed([np.floor(other)])


def test_a_step_shows_whatever_the_offset(rng):
    counts = rng.poisson(LIGHT).ravel()
    assert lattice_step((0.37 * counts + 11.1).astype(np.float32)) == pytest.approx(0.37, rel=1e-4)
    assert lattice_step(np.r_[counts, 3.3]) == 1
    assert lattice_step(counts + rng.normal(0, 0.2, counts.shape)) == 0


@pytest.mark.parametrize("background", [1, 2])
def test_counts_less_a_background_have_no_gaps(background, rng):
    counts = rng.poisson(LIGHT / 10)
    less = denoise_with_report(counts - background, method="sh")
    assert not less.report["warnings"]
    np.testing.assert_allclose(less.image + background, denoise(counts, method="sh"), atol=1e-4)


@pytest.mark.parametrize("values", [(1, 2, 3), (9.96921e36,)], ids=["header", "netCDF"])
def test_what_the_model_cannot_produce_is_left_and_has_no_say(values, rng):
    frame = CAMERA.sample(LIGHT, rng).round().astype(np.float32)
    frame[0] = rng.choice(values, 128)
    estimate = denoise(frame, method="sh")
    np.testing.assert_array_equal(estimate[0], frame[0])
    np.testing.assert_allclose(estimate[1:], denoise(frame, mask=Y > 0, method="sh")[1:], rtol=1e-5)


def test_dark_points_of_a_negative_are_not_cut_off(rng):
    light = 30 + 3000 * ndimage.gaussian_filter(1.0 * (rng.random(X.shape) < 0.0005), 0.5)
    estimate = denoise(-1.0 * rng.poisson(light))
    assert estimate.min() == pytest.approx(-light.max(), rel=0.1)


@pytest.mark.parametrize(
    "cell", [[[2, 1], [1, 0]], np.kron([[2, 1], [1, 0]], [[1, 1]] * 2), X_TRANS]
)
def test_a_mosaic_with_no_label_keeps_its_colours(cell, rng):
    colour = np.roll(np.tile(cell, (64, 64)), (1, 3), (0, 1))[:128, :128]
    light = LIGHT * (0.4 + 0.3 * colour)
    frame = CAMERA.sample(light, rng).round()
    assert find_period([frame]) == len(cell)
    estimate = denoise(frame, method="learned")
    means = [ndimage.mean(image, colour, range(3)) - 400 for image in (estimate, frame)]
    np.testing.assert_allclose(*means, rtol=0.01)
    assert decibels(estimate, 400 + 3 * light) < decibels(frame, 400 + 3 * light) - 7


def test_stripes_edges_and_other_lattices_are_no_mosaic(rng):
    scenes = [LIGHT, 1 + X + Y, 9 + 5 * (Y % 2), 9 + 9 * ((X > 40) & (Y > 40))]
    scenes += [20 + 9 * np.cos(2 * np.pi * X / p) * np.cos(2 * np.pi * Y / p) for p in (3, 5, 8)]
    assert [find_period([rng.poisson(scene)]) for scene in scenes] == [0] * len(scenes)
    assert not find_period(
        [rng.normal(size=X.shape) + rng.normal(size=128) + rng.normal(size=(128, 1))]
    )


@pytest.mark.parametrize("as_rates", [True, False])
def test_durations_are_evidence_and_no_order(as_rates, rng):
    seconds = np.array([1, 1, 1.3, 2, 8, 8])[:, None, None]
    pixels = (
        2.7 * rng.normal(rng.poisson(LIGHT[:48, :48] * seconds), 0.1) / (seconds if as_rates else 1)
    )
    data = Acquisition(pixels, Layout.of(pixels.shape, "TYX"), durations=tuple(seconds.ravel()))
    levels = inspect(data, Config())[1][0].model.levels
    if as_rates:
        assert np.ptp(levels + np.log(seconds)) < 0.01
    else:
        assert levels is None
