"""Missing pixels stay missing in whole-number outputs, and each format says so in its own way."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from skellamctl import io
from skellamctl.data.image import load
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "


@pytest.fixture
def gaps(cli, counts):
    values = counts.astype("f4")
    values[:, :16], values[20:24, 30:34] = 0, np.nan
    np.save("a.npy", values)
    return np.isnan(values)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16"])
@pytest.mark.parametrize("extension", "tif fits npy zarr h5 nii mrc csv".split())
def test_gaps_and_zeros_stay_apart(extension, dtype, gaps, cli):
    assert "missing pixels are stored as" in cli(SH + f"a.npy -o b.{extension} --dtype {dtype}").err
    (image,) = io.read(Path(f"b.{extension}"), Request(10**9))
    np.testing.assert_array_equal(np.isnan(load(image.pixels)), gaps)
    assert not load(image.pixels)[:, 0].any()


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "uint32"])
def test_fits_declares_its_blank(dtype, gaps, cli):
    cli(SH + f"a.npy -o b.fits --dtype {dtype}")
    stored, header = fits.getdata("b.fits", header=True, do_not_scale_image_data=True)
    np.testing.assert_array_equal(stored == header["BLANK"], gaps)
