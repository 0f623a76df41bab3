"""``--crop`` gives that part of the whole result, in its place; ``--strength`` leaves noise in."""

from pathlib import Path

import dask.array as da
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS

from skellamctl import denoise, denoise_with_report, fit

SH = "denoise -m sh --gain 1 "
CROP, PART = " --crop 5:30,11:50 ", np.s_[5:30, 11:50]


@pytest.mark.parametrize(("memory", "jobs"), [("1GB", 2), ("600kB", 1), ("600kB", 2)])
def test_a_crop_is_that_part_of_the_whole_result(memory, jobs, cli, counts, rng):
    np.save("a.npy", np.tile(counts, (8, 1, 1)))
    np.save("clean.npy", np.tile(counts, (8, 1, 1)) + 1.0)
    np.save("flat.npy", np.linspace(0.5, 1, 64) * np.ones((48, 1)))
    maps = "--exposure flat.npy" * (memory == "1GB")
    cli(SH + f"a.npy -o whole.npy {maps}")
    line = f"a.npy {maps} --reference clean.npy --report r.html --uncertainty u.npy --json"
    result = cli(SH + line + CROP + f"--max-memory {memory} -j {jobs}").result
    part = np.load("a_denoised.npy")
    np.testing.assert_allclose(part, np.load("whole.npy")[:, *PART], rtol=1e-4)
    assert result["crop"] == "5:30,11:50" and np.load("u.npy").shape == part.shape
    assert result["mse"] == pytest.approx(np.mean((part - np.load("clean.npy")[:, *PART]) ** 2))


def test_crops_in_python(counts):
    part = denoise(counts, method="sh")[5:, :50]
    for found in (
        denoise(counts, method="sh", crop="5:900,:50"),
        fit(counts, method="sh").apply(counts, crop=np.s_[5:, :50]),
        denoise(da.from_array(counts), method="sh", crop="5:,0:50").compute(),
    ):
        np.testing.assert_allclose(found, part, rtol=1e-4)


def test_fits_keeps_its_sky_and_cuts_its_mask(cli, counts):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [80, 20], [9, 7]
    quality = fits.ImageHDU(counts + 40000, wcs.to_header(), name="DQ")
    hdus = [fits.PrimaryHDU(counts, wcs.to_header()), quality]
    fits.HDUList(hdus).writeto("a.fits", checksum=True)
    cli(SH + "a.fits" + CROP)
    with fits.open("a_denoised.fits") as out:
        np.testing.assert_array_equal(out["DQ"].data, counts[PART] + 40000)
        for hdu in out:
            place = WCS(hdu.header).pixel_to_world_values(0, 0)
            np.testing.assert_allclose(place, wcs.pixel_to_world_values(11, 5))


def test_other_formats_keep_the_origin(cli, counts):
    tifffile.imwrite("a.tif", counts, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    for name in ("b.tif", "b.mrc", "b.ome.zarr"):
        cli(SH + f"a.tif -o {name}" + CROP)
    with tifffile.TiffFile("b.tif") as file:
        assert [file.imagej_metadata[f"{axis}origin"] for axis in "yx"] == [-5, -11]
    with mrcfile.open("b.mrc") as file:
        assert (file.nstart.y, file.nstart.x, file.voxel_size.x) == (5, 11, 5000)
        mrcfile.new("c.mrc", file.data).close()
    with mrcfile.open("c.mrc", "r+") as file:
        file.voxel_size, file.header.origin.x = 2, 100
    cli(SH + "c.mrc -o d.mrc --crop 2:,4:")
    with mrcfile.open("d.mrc") as file:
        assert file.header.origin.item() == (108, 4, 0)
    cli(SH + "b.ome.zarr -o c.ome.zarr --crop 2:,4:")
    level = zarr.open("c.ome.zarr").attrs["multiscales"][0]["datasets"][0]
    assert level["coordinateTransformations"][1]["translation"] == [3.5, 7.5]
    plane = {"PositionX": [1.0], "PositionXUnit": ["mm"]}
    tifffile.imwrite("a.ome.tif", counts, metadata={"PhysicalSizeX": 2.0, "Plane": plane})
    cli(SH + "a.ome.tif -o b.ome.tif" + CROP)
    assert 'PositionX="1.022"' in tifffile.tiffcomment("b.ome.tif")


def test_a_tables_axis_is_cut_with_its_counts(cli, counts):
    rows = "".join(f"{500 + n},{count}\n" for n, count in enumerate(counts[20]))
    Path("a.csv").write_text("nm,counts\n" + rows)
    cli(SH + "a.csv --crop 10:14")
    assert [*np.loadtxt("a_denoised.csv", delimiter=",", skiprows=1)[:, 0]] == [510, 511, 512, 513]
    np.savetxt("m.csv", counts, "%d", ",")
    cli(SH + "m.csv --strength 0" + CROP)
    np.testing.assert_allclose(np.loadtxt("m_denoised.csv", delimiter=","), counts[PART], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words", "code"),
    [
        ("--crop 10,20", "Y0:Y1,X0:X1", 2),
        ("--crop 9:9,0:5", "empty", 2),
        ("--crop 0:9", "Y0:Y1,X0:X1", 1),
        ("--crop 0:9,64:70", "64 pixels", 1),
        ("--strength 1.5", "from 0 to 1", 2),
    ],
)
def test_refusals(options, words, code, cli, counts):
    np.save("a.npy", counts)
    assert cli(SH + f"a.npy {options}", check=False).refused(words, code=code)


def test_strength_mixes_the_input_back_and_is_judged_so(counts):
    exposure = np.linspace(0.5, 1, 64)
    options = {"method": "sh", "gain": 2, "offset": 10, "exposure": exposure}
    full, weak = (denoise_with_report(2 * counts + 10, strength=s, **options) for s in (1, 0.25))
    raw = 2 * counts / exposure + 10
    np.testing.assert_allclose(weak.image, 0.25 * full.image + 0.75 * raw, rtol=1e-5)
    report = weak.report
    assert report["strength"] == 0.25 and "strength" not in full.report
    assert 1 < report["estimated_snr_db"] - report["estimated_input_snr_db"] < 2.5


def test_a_mosaics_pattern_follows_an_odd_start(cli, counts):
    fits.writeto("a.fits", counts, fits.Header({"BAYERPAT": "RGGB"}))
    cli(SH + "a.fits --crop 5:30,10:50")
    assert fits.getval("a_denoised.fits", "BAYERPAT") == "GBRG"
