"""Stacks and cubes whose planes share noise, differ in weight, or are spoilt."""

import numpy as np
import pytest
from scipy import ndimage

from skellamctl.methods import auto
from skellamctl.methods.cube import Cube
from skellamctl.methods.interface import Patch, Settings
from skellamctl.methods.network.learned import one_pass
from skellamctl.methods.time.survey import survey
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

ONE_PASS = one_pass(Settings((64, 64)))
PLANES = 16


def pooled(seen, axis):
    settings = Settings(seen.counts.shape, axes=axis + "YX")
    if axis == "E":
        return auto.fit_cubes([Cube.of(seen)], settings).apply(seen, Workspace()).rate
    return auto.fit("auto", [Patch(seen)], settings).apply(seen, Workspace()).rate


def apart(seen):
    return np.array([ONE_PASS.apply(seen[n], Workspace()).rate for n in range(len(seen.counts))])


def error(rate, truth):
    return 10 * np.log10(np.mean(np.square(rate - truth)))


@pytest.fixture
def scene(rng):
    return 6 * np.exp(5 * ndimage.gaussian_filter(rng.normal(size=(56, 56)), 2.5))


@pytest.mark.parametrize("axis", "TZE")
def test_a_rolling_sum_is_pooled_as_far_as_it_is_independent(axis, scene, rng):
    frames = rng.poisson(scene / 4, (PLANES + 3, *scene.shape))
    seen = Observation(sum(frames[n : n + PLANES] for n in range(4)).astype("f4"), lag=3)
    assert error(pooled(seen, axis), scene) < error(apart(seen), scene) - 2.5


@pytest.mark.parametrize("axis", "TZE")
def test_planes_may_differ_a_hundredfold_in_weight(axis, scene, rng):
    dim = np.arange(PLANES) % 3 == 1
    weight = (np.where(dim, 0.01, 1)[:, None, None] * np.ones_like(scene)).astype("f4")
    counts = rng.normal(rng.poisson(weight * scene), np.sqrt(2 * weight)).astype("f4")
    seen = Observation(counts, weight, 2 * weight, typical_pedestal=2.0)
    together, alone = pooled(seen, axis), apart(seen)
    for chosen in dim, ~dim:
        assert error(together[chosen], scene) < error(alone[chosen], scene) - 3


@pytest.mark.parametrize("flaw", ["band", "flash", "shutter"])
def test_an_odd_frame_costs_only_itself(flaw, scene, rng):
    light = np.array([scene[y : y + 48, x : x + 48] for y, x in rng.integers(0, 5, (PLANES, 2))])
    plain, rest = rng.poisson(light).astype("f4"), np.arange(PLANES) != 8
    spoilt = plain.copy()
    if flaw == "band":
        spoilt[8, 15:29] += rng.poisson(20, (14, 48))
    else:
        spoilt[8] = rng.poisson(light[8] + 100) if flaw == "flash" else 0
    assert survey([Patch(Observation(spoilt))]).is_one_scene
    before, after = (pooled(Observation(counts), "T") for counts in (plain, spoilt))
    assert error(after[rest], light[rest]) < error(before[rest], light[rest]) + 0.8
    assert after[8].sum() == pytest.approx(spoilt[8].sum(), abs=1)
