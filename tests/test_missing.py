"""Missing pixels stay missing in whole-number outputs, and each format says so in its own way."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy.io import fits

from skellamctl import denoise, io
from skellamctl.io.request import Request
from skellamctl.model.image import load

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


def test_tiff_and_hdf5_declare_their_marks(gaps, cli):
    for extension in ("tif", "h5"):
        cli(SH + f"a.npy -o b.{extension} --dtype uint16")
    with tifffile.TiffFile("b.tif") as tiff, h5py.File("b.h5") as file:
        np.testing.assert_array_equal(tiff.asarray() == tiff.pages.first.nodata, gaps)
        data = file["entry/data/data"]
        np.testing.assert_array_equal(data[()] == data.attrs["_FillValue"], gaps)


def test_a_tiffs_declared_mark_is_no_data(cli, counts):
    tifffile.imwrite(
        "a.tif", np.where(counts == 7, 999, counts), extratags=[(42113, "s", 0, "999")]
    )
    cli(SH + "a.tif -o b.npy")
    np.testing.assert_array_equal(np.isnan(np.load("b.npy")), counts == 7)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", ["", "--dtype uint16", "--crop 0:40,4:50"])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "u2", "_FillValue": 999},
        {"_FillValue": -1.0},
        {"dtype": "i2", "_FillValue": -9, "scale_factor": 0.5},
    ],
    ids=["whole", "float", "packed"],
)
@pytest.mark.parametrize("version", [2, 3])
def test_xarray_reads_a_result_beside_its_input(version, encoding, options, gaps, cli):
    raw = xr.Dataset({"raw": (("y", "x"), np.load("a.npy"))}, {"x": np.arange(64) + 5.0})
    raw.to_zarr("s.zarr", zarr_format=version, consolidated=False, encoding={"raw": encoding})
    cli(SH + f"s.zarr/raw -o s.zarr/clean.zarr {options}")
    cli(SH + f"a.npy -o b.npy {options}")
    store = xr.open_zarr("s.zarr", consolidated=False)
    xr.testing.assert_equal(store["raw"], raw["raw"])
    np.testing.assert_array_equal(
        store["clean.zarr"], io.read(Path("b.npy"), Request(10**9))[0].pixels
    )


@pytest.mark.parametrize("chunks", [None, 32])
def test_a_fill_value_among_an_arrays_attributes_is_no_data(chunks, counts):
    array = xr.DataArray(
        np.where(counts == 7, 999, counts), dims=("y", "x"), attrs={"_FillValue": 999}
    )
    result = denoise(array.chunk(chunks) if chunks else array, method="sh", gain=1)
    np.testing.assert_array_equal(result.isnull(), counts == 7)
    assert "_FillValue" not in result.attrs
