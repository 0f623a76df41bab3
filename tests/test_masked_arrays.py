"""An array's own mask marks missing pixels, whichever library made it."""

import dask
import dask.array as da
import numpy as np
import pytest
from astropy import units
from astropy.nddata import CCDData, NDData
from astropy.utils.masked import Masked

from skellamctl import denoise, score

KINDS = {
    "NumPy": np.ma.masked_array,
    "CCDData": lambda values, bad: CCDData(values, mask=bad, unit="adu"),
    "NDData with flags": lambda values, bad: NDData(values, mask=4 * bad),
    "Masked": Masked,
    "Masked quantity": lambda values, bad: Masked(values * units.count, bad),
    "Dask": lambda values, bad: da.ma.masked_array(da.from_array(values, 32), bad),
    # As from netCDF: nothing tells of the mask until a chunk is computed.
    "Dask, undeclared": lambda values, bad: da.from_delayed(
        dask.delayed(np.ma.masked_array)(values, bad), values.shape, values.dtype
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_masked_values_count_for_nothing(kind, counts):
    bad = np.eye(*counts.shape, dtype=bool)
    spoilt, gaps = np.where(bad, 5000, counts), np.where(bad, np.nan, counts)
    array = KINDS[kind](spoilt, bad)
    np.testing.assert_allclose(
        denoise(array, method="sh", gain=1), denoise(gaps, method="sh", gain=1), atol=1e-4
    )
    assert score(counts + 1, array).mse == pytest.approx(1)
    assert (spoilt[bad] == 5000).all()


def test_a_frame_without_a_mask_is_whole(counts):
    np.testing.assert_array_equal(
        denoise(CCDData(counts, unit="adu"), method="sh"), denoise(counts, method="sh")
    )
