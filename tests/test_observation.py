"""An observation's maps of weight, read variance and background, against Monte Carlo."""

import numpy as np
import pytest

from skellamctl.methods.interface import Patch, Settings
from skellamctl.methods.registry import METHODS
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

SHAPE, RATE = (160, 160), 4.0


@pytest.fixture
def observation(rng):
    weight = np.where(np.indices(SHAPE)[0] < 80, 1, 0.4).astype("f4")
    background, variance = rng.gamma(1, 3, SHAPE), np.where(rng.random(SHAPE) < 0.1, 30, 1.0)
    counts = rng.poisson(weight * RATE + background) + rng.normal(0, np.sqrt(variance))
    return Observation(counts.astype("f4"), weight, variance, background, typical_pedestal=5.0)


def test_the_model_gives_the_counts_mean_and_variance(observation):
    rate = np.full(SHAPE, RATE, "f4")
    scores = (observation.counts - observation.mean(rate)) / np.sqrt(observation.expected(rate))
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.02)


def test_evened_counts_are_as_noisy_as_poisson_counts_everywhere(observation):
    exposure_corrected = observation.exposure_corrected(Workspace())
    for part in (observation.weight < 1, observation.read_variance > 1, observation.background > 6):
        assert (exposure_corrected[part].mean(), exposure_corrected[part].var()) == pytest.approx(
            (9, 9), rel=0.1
        )


@pytest.mark.parametrize("method", ["auto", "context", "learned", "sh"])
def test_methods_find_the_rate_under_the_maps(method, observation):
    fitted = METHODS[method].fit([Patch(observation)], Settings(SHAPE))
    rate = fitted.apply(observation, Workspace()).rate
    assert rate.mean() == pytest.approx(RATE, rel=0.03) and rate.std() < 0.5
