"""The Skellam check, given estimates whose faults are known."""

import numpy as np
import pytest
from scipy import ndimage

from skellamctl.core.correlation import Correlation
from skellamctl.noise.observation import Observation
from skellamctl.statistics import ridges
from skellamctl.statistics.check import Check, checked

SHAPES = [(4096,), (192, 192), (24, 64, 64), (12, 12, 32, 32)]


def spots(shape, background, score, width=1.4, spacing=16):
    """On a grid, each with this `score` under its own matched filter."""
    points = np.zeros(shape)
    points[
        tuple(
            slice(min(spacing, n) // 2, None, spacing * (1 + 7 * (len(shape) == 1))) for n in shape
        )
    ] = 1
    bells = ndimage.gaussian_filter(points, width, mode="constant")
    return bells * score * np.sqrt(background * points.sum() / np.square(bells).sum())


def kept(change, features):
    return (change * features).sum() / np.square(features).sum()


def flat(shape, level):
    return np.full(shape, level, np.float32)


def observed(light, rng):
    return Observation(rng.poisson(light).astype(np.float32))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("level", [0.02, 1, 200])
def test_an_empty_field_stays_empty(shape, level, rng):
    rate = flat(shape, level)
    assert checked(observed(rate, rng), rate) is rate


@pytest.mark.parametrize(
    "kind", ["read noise", "heavy tail", "correlated", "lag", "gain", "weights"]
)
def test_so_it_does_under_any_noise(kind, rng):
    rate = flat((24, 64, 64), 4)
    if kind == "read noise":
        seen = Observation(rng.normal(rng.poisson(rate), 3), read_variance=9)
    elif kind == "heavy tail":
        seen = Observation(rng.gamma(rng.poisson(2 * rate)) / 2, tail=0.5)
    elif kind == "correlated":
        noise = ndimage.gaussian_filter(rng.normal(size=rate.shape), (0, 1.5, 1.5), mode="wrap")
        seen = Observation(
            rate + 2 * noise / noise.std(), correlation=Correlation.of_neighbours(0.9, 0.9)
        )
    elif kind == "lag":
        seen = Observation(
            sum(np.roll(z, n, 0) for z in [rng.poisson(rate / 6)] for n in range(6)) * 1.0, lag=5
        )
    elif kind == "gain":
        seen = Observation(1.4 * rng.poisson(rate / 1.4))
    else:
        weight = np.where(rng.random((24, 1, 1)) < 0.5, 0.01, 1) * (rng.random(rate.shape) < 0.9)
        seen = Observation(1.0 * rng.poisson(weight * rate), weight)
    assert checked(seen, rate) is rate


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shown", [0, 0.5])
def test_spots_and_hollows_get_their_contrast_back(shape, sign, shown, rng):
    features = sign * spots(shape, 50, 8)
    rate = (50 + shown * features).astype(np.float32)
    assert kept(checked(observed(50 + features, rng), rate) - 50, features) == pytest.approx(
        0.95, abs=0.17
    )


def test_a_field_of_spots_earns_a_lower_threshold(rng):
    features, rate = spots((24, 96, 96), 50, 5), flat((24, 96, 96), 50)
    counts, empty = observed(50 + features, rng).counts, observed(rate, rng).counts
    alone = []
    for y, x in np.ndindex(3, 4):
        window, one = np.s_[:16, 16 * y : 16 * y + 16, 16 * x : 16 * x + 16], empty.copy()
        one[window] = counts[window]
        alone.append(kept((checked(Observation(one), rate) - 50)[window], features[window]))
    assert kept(checked(Observation(counts), rate) - 50, features) > np.mean(alone) + 0.2


@pytest.mark.parametrize("shape", SHAPES[1:3])
def test_an_estimate_that_is_right_is_left_nearly_alone(shape, rng):
    light = np.exp(2 + 8 * ndimage.gaussian_filter(rng.normal(size=shape), 2)).astype(np.float32)
    change = checked(observed(light, rng), light) - light
    assert np.mean(np.square(change) / light) < (2e-3 if len(shape) == 2 else 9e-4)


def test_the_crests_of_a_faint_lattice_are_not_sharpened_by_noise(rng):
    costs = []
    for period in (5, 6, 7, 8) * 2:
        waves = np.cos(np.indices((256, 256)) * 2 * np.pi / period).sum(0)
        light = (1.001 + waves / 2).astype(np.float32)
        costs.append(np.mean(np.square(checked(observed(light, rng), light) - light)))
    assert np.mean(costs) < 3e-4


def test_noisy_pixels_draw_no_specks(rng):
    rate = flat((24, 64, 64), 100)
    deviation = np.where(rng.random((64, 64)) < 0.005, 50, 10)
    change = checked(Observation(rng.normal(rate, deviation)), rate) - rate
    assert np.count_nonzero(abs(change) > 30) < 20  # Some 250 values are over 7 deviations off.


def test_a_threshold_earned_on_a_part_serves_the_rest(rng):
    field = spots((64, 600), 5, 6)
    seen, rate = observed(5 + field, rng), flat((64, 600), 5)
    check, _ = Check.fit([(seen[:, :128], rate[:, :128])], rate.shape)
    assert kept(check(seen[:, 128:], rate[:, 128:]) - 5, field[:, 128:]) > 0.8


@pytest.mark.parametrize("level", [0.3, 30])
def test_a_long_faint_line_is_restored(level, rng):
    (y, x), rate, shares = np.indices((160, 160)) - 80.0, flat((160, 160), level), []
    for angle in np.linspace(0.2, 3, 5):
        line = np.exp(-np.square(y * np.cos(angle) - x * np.sin(angle)) / 2)
        line *= 10 * np.sqrt(level / np.square(line).sum())
        shares.append(kept(checked(observed(level + line, rng), rate) - level, line))
    assert np.mean(shares) > 0.6


def test_stripes_are_no_lines(rng):
    rate = flat((160, 160), 100)
    striped = Observation(rng.normal(rate + rng.normal(0, 3, 160), 10))
    assert ridges.restored(striped, rate, ridges.threshold(rate.size, 0.003)) is rate
