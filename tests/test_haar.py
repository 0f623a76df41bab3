import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.linalg import hadamard

from skellamctl.core import fused
from skellamctl.core.binning import bin_sums, unbin
from skellamctl.core.haar import Haar, local_mean, mirror
from skellamctl.core.prior import Prior
from skellamctl.methods.interface import Settings
from skellamctl.methods.paper import rules
from skellamctl.methods.registry import TRANSFORMS
from skellamctl.noise.observation import Observation
from skellamctl.runtime.workspace import Workspace

shapes = st.lists(st.integers(1, 21), min_size=1, max_size=3).map(tuple)


@given(shapes, st.integers(1, 2), st.sampled_from(TRANSFORMS))
def test_inverts_exactly(shape, levels, kind):
    values = np.random.default_rng(0).normal(size=shape)
    back = Haar(levels, kind).shrink(values, lambda band, y, t, total: y, positive=False)
    np.testing.assert_allclose(back, values, atol=1e-12)


@given(shapes, st.integers(0, 25))
def test_mirror_is_symmetric_padding(shape, margin):
    values = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_array_equal(mirror(values, margin), np.pad(values, margin, "symmetric"))


@pytest.mark.parametrize("kind", ["undecimated", "decimated"])
def test_details_are_differences_of_sums(kind, counts):
    values = counts.astype(int)
    for band, y, t in Haar(3, kind).details(values):
        side = 2 ** len(band)
        signs = [np.repeat([1, -1 if band[-1] >> bit & 1 else 1], side // 2) for bit in (1, 0)]
        blocks = np.lib.stride_tricks.sliding_window_view(values, (side, side))
        blocks = blocks[::side, ::side] if kind == "decimated" else blocks
        np.testing.assert_array_equal(t, blocks.sum((2, 3)))
        np.testing.assert_array_equal(y, (blocks * np.outer(*signs)).sum((2, 3)))


@pytest.mark.parametrize("shape", [(90,), (20, 31), (9, 8, 12)])
def test_sampled_details_are_the_plain_ones(shape, rng):
    values = rng.poisson(5, shape).astype(np.float32)
    plain = {
        band: np.array([y.ravel(), t.ravel()])[:, ::3] for band, y, t in Haar().details(values)
    }
    for band, y, t in fused.sampled_details(values, 3, 3):
        np.testing.assert_array_equal([y, t], plain.pop(band))
    assert not plain


def test_filterbank_is_the_hadamard_transform(rng):
    signal = rng.poisson(9, 8)
    found = [y.item() for _, y, _ in Haar(3, "filterbank").details(signal)]
    assert sorted(found) == sorted(hadamard(8)[1:] @ signal)


@pytest.mark.parametrize("shape", [(3000,), (70, 53), (1, 17), (11, 20, 9)])
@pytest.mark.parametrize(
    "rule",
    [
        rules.SoftThreshold(3, 0),
        rules.SoftThreshold(0.1, 1),
        rules.SoftThreshold(1.5, 0.5),
        rules.Linear(Prior(2, 5)),
        rules.PiecewiseLinear(Prior(1, 5)),
        rules.PosteriorMean(Prior(1, 5)),
    ],
)
def test_fused_kernels_match_plain_numpy(shape, rule, rng):
    values = rng.poisson(rng.gamma(0.5, 4, shape)).astype(np.float32)
    bands = {band: rule for band, _, _ in Haar().details(values)}
    plain = Haar().shrink(values.astype(float), lambda band, y, t, total: rule(y, t))
    tabulated = isinstance(rule, rules.PiecewiseLinear | rules.PosteriorMean)
    quick = rules.fitted(bands, Settings(shape)).apply(Observation(values), Workspace()).rate
    # Tables are interpolated, to within a fiftieth of the noise.
    assert (abs(quick - plain) < (0.02 * np.sqrt(plain + 1) if tabulated else 1e-4)).all()


@pytest.mark.parametrize("factor", [2, 4])
def test_unbinning_keeps_the_bins_sums(factor, rng):
    sums = rng.random((9, 7))
    np.testing.assert_allclose(
        bin_sums(unbin(sums, factor, (9 * factor, 7 * factor)), factor), sums
    )


@given(st.lists(st.integers(1, 20), min_size=1, max_size=3), st.integers(1, 3))
def test_the_local_mean_has_a_triangular_window(shape, levels):
    values = np.random.default_rng(0).random(shape)
    taps, expected = np.convolve(*[np.full(2**levels, 0.5**levels)] * 2), values.copy()
    for axis in range(values.ndim):
        expected = ndimage.convolve1d(expected, taps, axis, mode="reflect")
    before = values.copy()
    np.testing.assert_allclose(local_mean(values, levels), expected)
    np.testing.assert_array_equal(values, before)
