"""Colour mosaics, as arrays, in FITS and in cameras' raw files."""

import shutil

import instruments
import numpy as np
import pytest
import rawpy
import tifffile
from astropy.io import fits

from skellamctl import SkellamError, denoise, score

SITES = [np.s_[y::2, x::2] for y in (0, 1) for x in (0, 1)]
COLOURS = np.tile([[1.0, 0.6], [0.6, 0.25]], (32, 32))


@pytest.fixture
def frame(rng):
    return (8 * rng.poisson(20 * COLOURS) + rng.normal(256, 6, COLOURS.shape)).astype(np.uint16)


def colours(mosaic):
    return [mosaic[site].mean(dtype=float) for site in SITES]


def test_colours_stay_and_share_their_detail(coins, rng):
    light = coins[20:84, 20:84] / 12 * COLOURS
    counts, apart = rng.poisson(light), np.empty(light.shape)
    for site in SITES:
        apart[site] = denoise(counts[site], method="learned", gain=1)
    together = denoise(counts, method="learned", cfa="RGGB")
    assert score(light, together).snr_db > score(light, apart).snr_db + 0.3
    np.testing.assert_allclose(colours(together), colours(counts), rtol=0.005)


def test_fits_says_that_it_is_a_mosaic(cli, frame):
    fits.writeto("a.fits", frame, fits.Header({"BAYERPAT": "RGGB"}))
    cli("denoise a.fits -m sh -o b.fits")
    whole = fits.getdata("b.fits")
    np.testing.assert_allclose(colours(whole), colours(frame), rtol=1e-4)
    assert all(whole[site].std() < frame[site].std() / 3 for site in SITES)
    cli("denoise a.fits -m sh -o c.fits --crop 1:33,4:40")
    assert fits.getval("c.fits", "BAYERPAT") == "GBRG"
    np.testing.assert_allclose(fits.getdata("c.fits"), whole[1:33, 4:40], rtol=1e-5)
    assert "colour pattern" in cli("denoise a.fits -m sh -o d.tif").err


@pytest.mark.parametrize("name", ["a.dng", "a.nef"])
def test_a_raw_converter_opens_the_output(name, cli, frame):
    instruments.dng_file("a.dng", frame, (1, 0, 2, 1))
    shutil.move("a.dng", name)  # LibRaw goes by content, so this also tries the makers' way.
    cli("denoise -m sh", name)
    with rawpy.imread("a_denoised.dng") as raw:
        assert bytes(raw.color_desc[n] for n in raw.raw_pattern.ravel()) == b"GRBG"
        assert (raw.black_level_per_channel, raw.white_level) == ([16 * 256] * 4, 16 * 4095)
        stored = raw.raw_image_visible.copy()
        assert raw.postprocess().shape == (64, 64, 3)
    cli("denoise -m sh -o floats.fits", name)
    np.testing.assert_allclose(stored / 16, fits.getdata("floats.fits"), atol=1 / 30)
    assert fits.getval("floats.fits", "BAYERPAT") == "GRBG"
    assert cli("score floats.fits a_denoised.dng --json").result["mse"] < 1e-3


def test_what_is_no_mosaic_is_refused(cli, frame):
    instruments.dng_file("three.dng", frame, [0, 1, 2] * 3)
    assert cli("denoise three.dng", check=False).refused("three.dng", "3 x 3", "develop")
    tifffile.imwrite("a.tif", frame)
    assert cli("denoise a.tif -m sh -o a.dng", check=False).refused("a.tif", "write .tif")
    assert cli("denoise a.tif --cfa RGB", check=False).refused("RGGB", code=2)
    with pytest.raises(SkellamError, match="colour already"):
        denoise(np.ones((8, 8, 3)), channel_axis=-1, cfa="RGGB")
