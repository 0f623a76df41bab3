"""What holds for every registered method."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import skellamctl
from skellamctl import SkellamError, denoise
from skellamctl.methods.registry import METHODS
from skellamctl.methods.rivals import anscombe, corrected, multiscale

pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
VARIANTS = [(name, kind) for name, method in METHODS.items() for kind in method.transforms]


@pytest.mark.parametrize(("name", "transform"), VARIANTS)
@settings(max_examples=6)
@given(st.data())
def test_shape_finiteness_flux_and_zeros(name, transform, data):
    ndim = data.draw(st.sampled_from(METHODS[name].dimensions))
    shape = data.draw(st.tuples(*[st.integers(1, (200, 40, 10, 6)[ndim - 1])] * ndim))
    level = data.draw(st.sampled_from([0.02, 1, 30, 1e4]))
    rng = np.random.default_rng(0)
    counts = rng.poisson(level * rng.gamma(2, 0.5, shape))
    options = {
        "method": name,
        "transform": transform,
        "gain": 1,
        "axes": "TZYX"[-ndim:],
        "along": "TZYX"[-ndim:],
    }
    options["levels"] = 2 if ndim >= 3 and METHODS[name].takes_levels else None
    estimate = denoise(counts, **options)
    assert estimate.shape == shape and estimate.dtype == np.float32
    assert np.isfinite(estimate).all() and estimate.min() >= 0
    if METHODS[name].keeps_flux:
        assert estimate.sum(dtype=float) == pytest.approx(counts.sum(), rel=1e-4)
    assert not denoise(np.zeros(shape), **options).any()


@pytest.mark.parametrize(("name", "transform"), VARIANTS)
def test_removes_most_of_the_noise(name, transform, coins):
    noisy = skellamctl.simulate(coins[:128, :128], snr_db=3)
    estimate = denoise(noisy.counts, method=name, transform=transform)
    assert skellamctl.score(coins[:128, :128], estimate, scale=noisy.scale).snr_db > 12


@pytest.mark.parametrize("name", ["auto", "context", "learned", "sh", "sb"])
def test_inputs_that_break_other_tools(name, rng):
    # Within two standard errors of these 1,600 photons' own mean.
    np.testing.assert_allclose(denoise(np.ones((40, 40), np.uint8), method=name), 1, rtol=2 / 40)
    for shape in ((1, 17), (3, 3), (127, 451), (1, 1), (3, 30, 30), (4, 30, 30)):
        counts = rng.poisson(5, shape)
        estimate = denoise(counts.astype(np.uint16), method=name)
        assert estimate.sum() == pytest.approx(counts.sum(), rel=1e-4)
        np.testing.assert_array_equal(estimate, denoise(counts.astype(np.float32), method=name))
    holed = rng.poisson(5, (40, 40)).astype(float)
    holed[7, 9] = np.nan
    assert np.argwhere(np.isnan(denoise(holed, method=name))).tolist() == [[7, 9]]
    signed = rng.poisson(0.5, (96, 96)) + rng.normal(-1, 2, (96, 96))
    estimate = denoise(signed, method=name)
    assert estimate.mean() == pytest.approx(signed.mean(), abs=1e-3) and estimate.std() < 0.5


def test_named_methods_take_a_stack_plane_by_plane(rng):
    stack = rng.poisson(np.array([1, 30, 5])[:, None, None] * rng.gamma(9, 0.1, (40, 50)))
    np.testing.assert_array_equal(
        denoise(stack, method="sh", gain=1),
        [denoise(plane, method="sh", gain=1) for plane in stack],
    )


def test_a_lone_source_in_a_large_image_informs_the_fit(rng):
    counts = rng.poisson(2, (1500, 1500))
    counts[1203:1206, 77:80] = 5000
    assert denoise(counts, method="sh")[1203:1206, 77:80].mean() > 4500


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((64,), {"method": "learned"}, "only 2"),
        ((8, 8), {"method": "learned", "levels": 2}, "fixed depth"),
        ((8, 8), {"method": "tn", "transform": "filterbank"}, "undecimated or decimated"),
        ((8, 8), {"method": "sh", "transform": "filterbank", "levels": 6}, "at most 5"),
        ((8, 8), {"method": "sh", "prior": "laplace"}, "takes no prior"),
        ((8, 8), {"method": "sb", "prior": 9}, "0.3 to 4"),
        ((8, 8), {"method": "contxt"}, "did you mean 'context'"),
        ((8, 8), {"levels": 0}, "whole number"),
        ((8, 8), {"gain": float("nan")}, "finite"),
        ((8, 8), {"axes": "ZYX"}, "do not fit"),
        ((2, 8, 8), {"axes": "HYX", "along": "HYX"}, "cannot smooth"),
        ((8, 8), {"mask": np.ones((4, 4))}, "shape"),
        ((0, 8), {}, "no pixels"),
    ],
)
def test_what_cannot_be_done_is_said_in_one_line(shape, options, words):
    with pytest.raises(SkellamError, match=words) as caught:
        denoise(np.ones(shape), **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("mean", [0.01, 0.5, 3, 40, 99, 500])
def test_anscombe_inverse_is_unbiased(mean):
    expected = stats.poisson(mean).expect(lambda k: 2 * np.sqrt(k + 0.375), lb=0, ub=2000)
    assert anscombe.unbiased_inverse(np.array([expected])) == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize("t", [0.5, 5, 1000])
def test_corrected_threshold_is_the_chernoff_bound(t):
    d, slopes = corrected.corrected_threshold(np.array(t), 6.0), np.linspace(0, 8, 80_001)
    assert (slopes * d - t * (np.cosh(slopes) - 1)).max() == pytest.approx(6, rel=1e-3)


def test_beta_mixture_matches_quadrature():
    mixture = multiscale.BetaMixture((1.0, 100.0), np.array([0.3, 0.7]))
    share = np.linspace(0, 1, 20_001)
    posterior = (0.3 + 0.7 * stats.beta(100, 100).pdf(share)) * stats.binom.pmf(14, 20, share)
    expected = (2 * share - 1) @ posterior / posterior.sum()
    assert mixture.imbalance(np.array([8.0]), np.array([20.0])) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.frozen])
def test_the_papers_methods_and_rivals_keep_their_numbers(name):
    """The file holds what version 1.0.0 gave. Never make it again."""
    with np.load(Path(__file__).parent / "pinned_methods.npz") as pinned:
        camera = denoise(pinned["camera"], method=name, gain=4, offset=100, read_noise=3)
        found = [denoise(pinned["counts"], method=name), camera]
        np.testing.assert_allclose(found, pinned[name], rtol=2e-5, atol=2e-5)
