"""The risk's Monte Carlo perturbation has the noise's own spectrum."""

import numpy as np
import pytest

from skellamctl.core.binning import bin_sums
from skellamctl.core.correlation import COLOURING_RADIUS, Correlation
from skellamctl.core.risk import PERTURBED_SHARE, perturbation


@pytest.mark.parametrize("neighbours", [(0.8, 0.8), (0.0, 0.6), (-0.4, -0.4)])
def test_sums_of_the_probe_vary_as_sums_of_the_noise(neighbours):
    correlation = Correlation.of_neighbours(*neighbours)
    noise = perturbation(np.full((512, 512), 50, np.float32), correlation)
    for side in 1, 2, 8:
        variance = bin_sums(noise, side).var() / (50 * PERTURBED_SHARE * side**2)
        assert variance == pytest.approx(correlation.of_box(side), rel=0.12)


def test_a_tile_gets_the_probe_of_the_whole_image(rng):
    counts, correlation = (
        rng.poisson(3, (90, 120)).astype("f4"),
        Correlation.of_neighbours(0.7, 0.3),
    )
    tile, edge = perturbation(counts[10:, 30:], correlation, (10, 30)), COLOURING_RADIUS
    whole = perturbation(counts, correlation)[10:, 30:]
    np.testing.assert_allclose(tile[edge:, edge:], whole[edge:, edge:], atol=1e-5)
