"""A DataArray keeps its labels, and its dimensions' names give the axes."""

import numpy as np
import pytest
import xarray as xr

from skellamctl import SkellamError, denoise, denoise_with_report, fit, score, simulate
from skellamctl.model.axis_names import letters


@pytest.fixture
def labelled(counts):
    coords = {"x": 0.5 * np.arange(64), "channel": ["a", "b", "c"], "mask": 1}
    values = np.stack([counts.T, counts.T[::-1], counts.T[:, ::-1]], -1)
    array = xr.DataArray(values, coords, ("x", "y", "channel"), "cells", {"units": "photons"})
    array.encoding = {"dtype": np.uint16, "zlib": True}
    return array


def test_labels_survive_and_name_the_axes(labelled):
    expected = labelled.copy(data=denoise(labelled.values, method="sh", axes="XYC"))
    done = denoise_with_report(labelled, method="sh", uncertainty=True)
    for result in (done.image, fit(labelled, method="sh").apply(labelled)):
        xr.testing.assert_identical(result, expected)
    assert done.image.encoding == {"zlib": True} and done.uncertainty.dims == labelled.dims
    lazy = denoise(labelled.chunk(x=32), method="sh", crop="5:30,11:50")
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy, expected[11:50, 5:30], rtol=1e-4)
    assert simulate(labelled, thin=0.5).counts.name == "cells"
    assert score(labelled, labelled.T).mse == 0


def test_a_mask_is_matched_by_name(labelled):
    good = (labelled.isel(channel=0) != 7).T
    result = denoise(labelled, method="sh", mask=good)
    assert (result.notnull() == good).all()
    with pytest.raises(SkellamError, match="other coordinates along x"):
        denoise(labelled, method="sh", mask=good.sortby("x", ascending=False))


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        ("dim_0 dim_1 dim_2", "QYX"),
        ("T Y X C H", "TYXCE"),
        ("lat lon time", "YXT"),
        ("height width X-ray_energy", "YXE"),
        ("detector channel a b", "ACYX"),
        ("z x", "YX"),
        ("wavelength", "X"),
        ("sample energy", "QX"),
        ("channel time", "CX"),
    ],
)
def test_names_give_axes(names, axes):
    assert letters(names.split()) == axes


def test_a_fill_value_that_was_not_decoded_is_missing(counts):
    counts[5, 5] = 999
    raw = xr.DataArray(counts, dims=("y", "x"), attrs={"_FillValue": 999})
    estimate = denoise(raw, method="sh", gain=1)
    assert np.isnan(estimate[5, 5]) and estimate.max() < 40
    assert score(raw, np.where(counts == 999, 0, counts)).mse == 0
