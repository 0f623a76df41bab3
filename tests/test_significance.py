"""The map of significance, against simulated fields."""

import numpy as np
import pytest
from scipy import ndimage, stats

from skellamctl.core.correlation import Correlation
from skellamctl.noise.observation import Observation
from skellamctl.statistics import significance as maps
from skellamctl.statistics.tails import z_score


def spot(side, width, photons):
    bell = np.exp(-np.square(np.indices((side, side)) - side // 2).sum(0) / (2 * width**2))
    return photons * bell / bell.sum()


@pytest.mark.parametrize(("mean", "count"), [(0.1, 6), (3, 17), (50, 20), (1e4, 10_500)])
def test_the_score_is_as_rare_as_the_count(mean, count):
    chance = stats.poisson.cdf(count - 1, mean) + stats.poisson.pmf(count, mean) / 2
    assert z_score(count - mean, mean, 1) == pytest.approx(stats.norm.ppf(chance), abs=0.15)


def noise_of(kind, rng):
    shape = (64, 64)
    if kind == "read noise":
        return Observation(rng.normal(rng.poisson(0.3, shape), 2), read_variance=4)
    if kind == "uneven":
        weight = rng.uniform(0.01, 1, shape) * (rng.random(shape) < 0.9)
        return Observation(1.0 * rng.poisson(5 * weight), weight)
    if kind == "heavy tail":
        return Observation(rng.gamma(rng.poisson(1, shape)) / 2, tail=0.5)
    if kind == "correlated":
        noise = ndimage.gaussian_filter(rng.normal(size=shape), 1, mode="wrap") * (4 * np.pi) ** 0.5
        return Observation(100 + 10 * noise, correlation=Correlation.of_neighbours(0.78, 0.78))
    return Observation(1.0 * rng.poisson(kind, shape))


@pytest.mark.parametrize(
    "kind", [0.02, 0.3, 5, 200, "read noise", "uneven", "heavy tail", "correlated"]
)
def test_noise_passes_the_threshold_in_one_image_of_twenty(kind, rng):
    peaks = np.array([abs(maps.significance(noise_of(kind, rng))).max() for _ in range(100)])
    assert (peaks > maps.threshold(64 * 64)).mean() <= 0.1
    assert peaks.max() > maps.threshold(64 * 64) - 1.2


@pytest.mark.parametrize("rate", [0.1, 20])
@pytest.mark.parametrize("width", maps.WIDTHS[:2])
def test_a_spot_at_the_limit_is_found_half_of_the_time(rate, width, rng):
    light = rate + spot(
        49, width, maps.detection_limit(Observation(np.zeros((1, 1))), rate, width, 5)
    )
    found = [maps.significance(Observation(1.0 * rng.poisson(light)))[24, 24] for _ in range(60)]
    assert np.median(found) == pytest.approx(5, abs=0.4)


def test_a_star_has_no_ring_of_hollows_and_a_hole_is_negative(rng):
    star = maps.significance(Observation(1.0 * rng.poisson(10 + spot(96, 1.5, 1e5))))
    assert star[48, 48] > 100 and star.min() > -maps.threshold(96 * 96)
    assert maps.significance(Observation(1.0 * rng.poisson(10 - spot(96, 2, 200))))[48, 48] < -6
