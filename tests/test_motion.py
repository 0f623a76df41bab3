"""The movies' kernels, against SciPy and LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from skellamctl.methods.time import events, flow, motion, resampling
from skellamctl.methods.time.photons import Photons, pool


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 99))
def test_photons_move_to_the_nearest_pixel(rows, columns, seed):
    rng = np.random.default_rng(seed)
    layers = rng.uniform(1, 2, (3, 2, rows, columns)).astype(np.float32)
    shifts = rng.normal(0, 3, (2, rows, columns)).astype(np.float32)
    places = np.indices((rows, columns)) + shifts
    expected = np.reshape(
        [
            ndimage.map_coordinates(plane, places, order=0, mode="grid-constant")
            for plane in layers.reshape(6, rows, columns)
        ],
        layers.shape,
    )
    assert (Photons(layers).moved(shifts).layers == expected).all()
    assert (resampling.inside(shifts) == (expected[0, 0] > 0)).all()
    np.testing.assert_allclose(pool([(Photons(layers), shifts)]).layers, expected, rtol=1e-5)


def test_a_small_shift_is_found_despite_a_flash(rng):
    scene = 100 + 300 * ndimage.gaussian_filter(rng.normal(size=(1, 96, 96)), (0, 3, 3))
    moved = 1.2 * ndimage.shift(scene, (0, 0.2, -0.1), mode="nearest")
    given = (a.astype(np.float32) for a in ((scene + moved) / 2, scene - moved, 100 / scene))
    (shifts,) = flow.shifts_from([flow.moments(*given)])
    assert np.median(shifts, (1, 2)) == pytest.approx([0.2, -0.1], abs=0.02)


def test_only_a_tear_is_distrusted():
    displacement = motion.at_rest((40, 40))
    displacement[1, :, 5:] = 6
    trust = motion.untorn(displacement)[2]
    assert (trust[:, 4:6] < 0.05).all() and (np.delete(trust, [4, 5], 1) == 1).all()
    assert (displacement[2] == 1).all()


@given(st.integers(2, 60), st.integers(0, 99))
def test_choleskys_test_agrees_with_the_singular_values(frames, seed):
    sums = np.random.default_rng(seed).normal(size=(5, frames, 36)).astype(np.float32)
    score = events._scores(np.linalg.svd(sums, compute_uv=False) ** 2, sums).max()
    assert events._any_above(score - 0.01, sums) and not events._any_above(score + 0.01, sums)
