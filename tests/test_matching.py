"""Block matching, against brute force and Monte Carlo."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, ndimage

from skellamctl import denoise, denoise_with_report, score
from skellamctl.core.correlation import Correlation
from skellamctl.methods import auto
from skellamctl.methods.matching import filtering as matching
from skellamctl.methods.matching import grouping
from skellamctl.methods.matching.grouping import GROUP, SEARCH, SIDE, STEP
from skellamctl.methods.network import learned
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.plane.estimator import PlaneEstimator
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace
from skellamctl.statistics.check import Check


def weave(side, mean):
    y, x = np.indices((side, side))
    return (mean * (1.2 + np.sign(np.cos(0.45 * x + 0.1 * y)) * np.cos(0.3 * y))).astype("f4")


def through(refiners, seen):
    check, _ = Check.fit([(seen, seen.counts)], seen.counts.shape)  # Finds nothing: the strictest.
    return PlaneEstimator(learned.NETWORK, refiners, check, 6, 1.0)(seen, Workspace())


def test_groups_hold_the_nearest_patches(rng):
    guide = grouping.padded(rng.random((41, 90), np.float32), np.inf)
    patches = np.lib.stride_tricks.sliding_window_view(guide, (SIDE, SIDE))
    y, x = np.indices((SIDE, SIDE))
    compared = (x - 3 * y) % STEP == 0
    dy, dx = np.mgrid[-SEARCH : SEARCH + 1 : 2, -SEARCH : SEARCH + 1 : 2].reshape(2, -1)
    dy, dx = (d[dy**2 + dx**2 <= SEARCH**2] for d in (dy, dx))
    for group in grouping.groups(guide)[::7]:
        row, column = divmod(group[0], guide.shape[1])
        distances = np.square(patches[row + dy, column + dx] - patches[row, column])[:, compared]
        nearest = np.argsort(distances.sum(1))[:GROUP]
        assert set(group) == set((row + dy[nearest]) * guide.shape[1] + column + dx[nearest])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(1, 90), st.sampled_from([0.0, 0.3, 1.0]))
def test_an_even_pull_moves_every_pixel_that_far_towards_the_counts(height, width, pull):
    def rule(features):
        rows = np.array([pull, 1e-30, 0, 1, pull, 1e-30, 0, 1, 1], np.float32)
        return np.repeat(rows[:, None], features.shape[1], 1)

    rng = np.random.default_rng(0)
    # Large enough a pilot that none of its coefficients rounds to zero.
    pilot, counts = rng.gamma(2, 5, (2, height + 40, width + 40)).astype(np.float32)
    found = matching.refine(rule, Counts(counts), pilot, Workspace()).rate
    inner = np.s_[SIDE:-SIDE, SIDE:-SIDE]  # Mirrored patches have coefficients of zero.
    np.testing.assert_allclose(found[inner], (pilot + pull * (counts - pilot))[inner], atol=0.5)
    assert np.abs(found - pilot - pull * (counts - pilot))[inner].mean() < 0.02


def test_the_noise_spectrum_is_that_of_blurred_noise(rng):
    noise = ndimage.gaussian_filter(rng.standard_normal((1024, 1024)), (0.001, 0.65))
    noise /= noise.std()
    blocks = noise.reshape(-1, SIDE, 1024 // SIDE, SIDE).swapaxes(1, 2)
    power = np.square(fft.dctn(blocks, axes=(2, 3), norm="ortho")).mean((0, 1)).ravel()
    expected = matching.noise_spectrum(
        Correlation.of_neighbours(0.0, float((noise[:, 1:] * noise[:, :-1]).mean()))
    )
    # The model is even within bands, which are up to four cosines wide.
    expected, power = (each.reshape(-1, 4).mean(1) for each in (expected, power))
    np.testing.assert_allclose(expected, power, rtol=0.1, atol=0.06)


@pytest.mark.parametrize("mean", [0.7, 10])
def test_repeats_gain_over_the_network_alone(mean, rng):
    light = weave(192, mean)
    counts = rng.poisson(light)
    alone, matched = (score(light, denoise(counts, method=m, gain=1)) for m in ("learned", "auto"))
    assert matched.snr_db > alone.snr_db + 1


def test_a_picture_with_no_repeats_loses_little(coins, rng):
    light = (coins / 10).astype(np.float32)
    seen = Observation(rng.poisson(light).astype(np.float32))
    alone, matched = (
        score(light, through(refiners, seen).rate).snr_db for refiners in ((), (auto.matcher(1),))
    )
    assert matched > alone - 0.1


def test_the_error_is_known_on_a_weave(rng):
    light = weave(192, 10)
    for _ in range(3):
        done = denoise_with_report(rng.poisson(light), gain=1)
        true = score(light, done.image).snr_db
        assert done.report["estimated_snr_db"] == pytest.approx(true, abs=0.8)


def test_the_rule_is_fitted_through_the_filter_that_is_shipped(rng):
    torch = pytest.importorskip("torch")
    from training import matching as fitting

    light = weave(70, 4)[:, :53]
    exposure = rng.uniform(0.3, 1, light.shape).astype(np.float32)
    image = Counts(
        rng.poisson(light * exposure).astype(np.float32),
        exposure,
        0.0,
        Correlation.of_neighbours(0.1, 0.3),
    )
    pilot = light * rng.uniform(0.9, 1.1, light.shape).astype(np.float32)
    planes, shape = matching.planes(image, pilot), matching.noise_spectrum(image.correlation)
    case = fitting.Case(planes, grouping.groups(planes[0]), shape, *torch.zeros(2, *light.shape))
    change = fitting.change(torch.from_numpy(matching.table()), case).numpy()
    shipped = matching.refine(matching.learned, image, pilot, Workspace()).rate - pilot
    np.testing.assert_allclose(change * matching.slope(pilot), shipped, atol=1e-4)
    assert np.abs(shipped).max() > 0.05
