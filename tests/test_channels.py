"""Channels borrow edges from each other, only when asked and only where they agree."""

import numpy as np
import pytest
from scipy import ndimage

import skellamctl
from skellamctl import SkellamError, denoise
from skellamctl.methods.channels import sharing
from skellamctl.methods.interface import Estimate, Fitted, Patch, Settings
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace


def decibels(clean, first, second):
    """By how much the second is better."""
    return 10 * np.log10(np.nansum((first - clean) ** 2) / np.nansum((second - clean) ** 2))


@pytest.fixture(scope="module")
def shape(coins):
    picture = coins[:192:2, :192:2].astype(float) ** 2
    return picture / picture.mean()


def test_a_weak_channel_gains_and_shows_no_spots_of_the_strong(shape, rng):
    spots = np.zeros(shape.shape)
    spots[12::24, 12::36] = 2000
    spots = ndimage.gaussian_filter(spots, 1.8)
    counts = rng.poisson([20 * shape + spots, shape])
    shared = denoise(counts, axes="CYX", along="CYX", gain=1)[1]
    assert decibels(shape, denoise(counts[1], gain=1), shared) > 2
    assert np.sum((shared - shape) * spots) < 0.15 * np.sum(spots**2 / 20)
    assert shared.sum() == pytest.approx(counts[1].sum(), rel=0.01)


@pytest.mark.parametrize("read_noise", [0, 1.5])
def test_like_channels_add_up_as_well_as_their_sum_denoises(read_noise, shape, rng):
    light = np.multiply.outer([3, 4, 2], shape)
    counts = rng.poisson(light) + rng.normal(0, read_noise, light.shape)
    shared = denoise(counts, axes="CYX", along="CYX", gain=1, read_noise=read_noise)
    summed = denoise(counts.sum(0), gain=1, read_noise=3**0.5 * read_noise)
    assert decibels(light.sum(0), summed, shared.sum(0)) > -0.1
    np.testing.assert_allclose(shared.sum((1, 2)), counts.sum((1, 2)), rtol=1e-4)
    assert read_noise or shared.min() >= 0


def blurred(seen, _):
    weight = np.ones_like(seen.counts) if seen.weight is None else seen.weight
    width = 0.5 if seen.counts.mean() > 5 else 2
    sums = (ndimage.gaussian_filter(a, width) for a in (seen.counts - seen.background, weight))
    return Estimate(next(sums) / (next(sums) + 1e-9))


def with_a_blur(seen):
    """The strategy round a plain estimator: the last channel alone and shared, and the fit."""
    plain = Fitted(blurred, ReceptiveField.uniform(2, 8), None, 0)
    settings = Settings(seen.counts.shape, axes="CYX")
    fitted = sharing.fit(lambda *_: plain, [Patch(seen)], settings)
    last = Observation(seen.counts[-1], None if seen.weight is None else seen.weight[-1])
    return blurred(last, None).rate, fitted.apply(seen, Workspace()).rate[-1], fitted


def test_an_unrelated_channel_is_left_alone(shape, moon, rng):
    counts = rng.poisson([moon[:96, :96] / 5, shape]).astype("f4")
    alone, shared, _ = with_a_blur(Observation(counts))
    assert abs(decibels(shape, alone, shared)) < 0.05


def test_a_complement_guides_too_and_gaps_do_no_harm(shape, moon, rng):
    weight = np.ones((3, *shape.shape), "f4")
    weight[0, 40:43], weight[2, :, 60:62] = 0, 0
    light = [30 * (1.05 * shape.max() - shape), moon[:96, :96] / 5, shape]
    alone, shared, _ = with_a_blur(Observation(rng.poisson(weight * light).astype("f4"), weight))
    assert decibels(shape, alone, shared) > 1


def test_channels_of_a_movie(shape, rng):
    clean = np.array([20 * shape[:32, :32], shape[:32, :32]]) * np.ones((4, 1, 1, 1))
    counts = rng.poisson(clean)
    fitted = skellamctl.fit(counts, axes="TCYX", along="TCYX", gain=1)
    assert fitted.report["along"] == "CTYX"
    assert decibels(clean[:, 1], counts[:, 1], fitted.apply(counts)[:, 1]) > 10


@pytest.mark.parametrize(
    ("options", "words"),
    [({"along": "CX"}, "give C with Y and X"), ({"along": "CYX", "method": "sh"}, "method auto")],
)
def test_refusals(options, words):
    with pytest.raises(SkellamError, match=words):
        denoise(np.ones((2, 8, 8)), axes="CYX", **options)


def test_fluorescence_saved_as_rgb_is_not_mixed(rng):
    points = rng.random((3, 96, 96)) < 0.004
    points[1, :48] = points[0, :48]  # Half of the spots are shared.
    light = 1 + ndimage.gaussian_filter(points * [[[500.0]], [[50]], [[0]]], (0, 1.6, 1.6))
    counts = rng.poisson(light).transpose(1, 2, 0)
    as_rgb = denoise(counts, channel_axis=-1, gain=1)
    np.testing.assert_array_equal(as_rgb, denoise(counts, axes="YXC", gain=1))
