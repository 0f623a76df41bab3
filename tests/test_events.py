"""Event lists are read as images, with their WCS."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from skellamctl import io
from skellamctl.io.request import Request
from skellamctl.model.events import EnergyBand

SKY = {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN", "TCRVL1": 150.0, "TCRVL2": 69.0}
SKY |= {"TCRPX1": 4096.5, "TCRPX2": 4096.5, "TCDLT1": -1e-4, "TCDLT2": 1e-4, "OBJECT": "M82"}


def write(path, cards=(), **columns):
    rows = np.rec.fromarrays(list(columns.values()), names=list(columns))
    table = fits.BinTableHDU(rows, name="EVENTS")
    table.header.update(cards)
    table.writeto(path)


def peak_of(path):
    data, header = fits.getdata(path, header=True)
    row, column = np.unravel_index(data.argmax(), data.shape)[-2:]
    return WCS(header).celestial.pixel_to_world(column, row)


@pytest.fixture
def events(cli, rng):
    """A source at (4122.5, 4070.5), a pixel's centre when binned by 4, on an even field."""
    x, y = (np.r_[rng.normal(c, 0.5, 500), rng.uniform(4000, 4200, 2000)] for c in (4122.5, 4070.5))
    energy = rng.uniform(300, 9000, 2500)
    write("a.fits", SKY, x=x, y=y, energy=energy)
    return energy


def test_the_source_is_where_the_table_puts_it(cli, events):
    result = cli("denoise a.fits -m sh --bin 4 --json").result
    assert (result["bin"], result["gain"], result["warnings"]) == (4, 1, [])
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 69]
    wcs.wcs.crpix, wcs.wcs.cdelt = [4096.5, 4096.5], [-1e-4, 1e-4]
    source = wcs.pixel_to_world(4121.5, 4069.5)
    assert peak_of("a_denoised.fits").separation(source).arcsec < 0.01
    data, header = fits.getdata("a_denoised.fits", header=True)
    assert data.sum() == pytest.approx(2500, rel=1e-4)
    assert header["OBJECT"] == "M82" and "TTYPE1" not in header


@pytest.mark.filterwarnings("error::astropy.wcs.FITSFixedWarning")
def test_dates_need_no_mending_by_a_reader(cli, rng):
    dates = {"MJDREFI": 51910, "MJDREFF": 0.00074, "DATE-OBS": "2008-08-04T12:00:00"}
    write("a.fits", SKY | dates, x=rng.uniform(0, 30, 900), y=rng.uniform(0, 30, 900))
    cli("denoise a.fits -m sh")
    assert WCS(header := fits.getheader("a_denoised.fits")) and header["MJD-OBS"] == 54682.5


def test_the_pixel_is_chosen_and_stated(cli, events):
    result = cli("denoise a.fits -m sh --json").result
    assert result["bin"] == 2
    assert "binned by 2 pixel" in result["warnings"][0]


def test_bands_and_cubes_share_a_grid(events, tmp_path):
    band, cube = (
        io.read(tmp_path / "a.fits", Request(2**30, energy=EnergyBand.parse(text)))[0]
        for text in ("1000:1010", "1000:5000:8")
    )
    assert cube.axes == "EYX" and cube.pixels.shape[1:] == band.pixels.shape
    assert [*cube.pixels.sum((1, 2))] == [*np.histogram(events, 8, (1000, 5000))[0]]


@pytest.mark.parametrize("spread", [3, 80])
def test_sky_coordinates_across_zero_longitude(spread, cli, rng):
    lon, lat = (np.r_[[c] * 300, rng.uniform(-spread, spread, 2000)] for c in (-1.1, 0.7))
    write("a.fits", {"TUNIT3": "MeV"}, L=lon % 360, B=lat, ENERGY=np.full(2300, 300.0))
    cli(f"denoise a.fits -m sh --energy 100:1e5:3 --bin {spread / 20}")
    peak = peak_of("a_denoised.fits")
    assert np.hypot(peak.l.deg - 358.9, peak.b.deg - 0.7) < spread / 20
    spectral = WCS(fits.getheader("a_denoised.fits")).spectral
    assert spectral.pixel_to_world(1.5).to_value("MeV") == pytest.approx(1e4)


def test_null_positions_are_left_out(cli, rng):
    x, y = rng.integers(1, 65, (2, 900), np.int32)
    x[:7] = -99999999
    write("a.fits", {"TNULL1": -99999999, "TLMIN1": 1, "TLMIN2": 1}, X=x, Y=y)
    assert "7 events" in cli("denoise a.fits -m sh --bin 2 --json").result["warnings"][0]
    assert fits.getdata("a_denoised.fits").shape == (32, 32)
    assert cli("denoise a.fits --bin 1.5 -o b.fits", check=False).refused("whole --bin")


def test_thin_denoise_and_score(cli, events):
    cli("simulate a.fits --thin 0.5 --bin 8")
    assert fits.getdata("a_noisy.fits").sum() == pytest.approx(1250, rel=0.1)
    cli("denoise a_noisy.fits -m sh -o b.fits")
    assert cli("score a.fits b.fits --bin 8 --json").result["snr_db"] > 10


def test_bad_requests(cli, events, counts):
    fits.writeto("image.fits", counts)
    write("empty.fits", X=np.zeros(0), Y=np.zeros(0))
    for line, words in {
        "a.fits --energy 0.5:7": "--energy in those units",
        "a.fits --bin 0.0001": "larger --bin",
        "image.fits --bin 2": "not an event list",
        "empty.fits": "no event",
    }.items():
        assert cli(f"denoise {line}", check=False).refused(line.split()[0], words)
    for band in ("5", "7:5", "1:2:0", "1:2:x"):
        assert cli("denoise a.fits --energy", band, check=False).refused("--energy", code=2)


@pytest.mark.parametrize("flag", ["--exposure", "--background"])
@pytest.mark.parametrize("kinds", [("RA---TAN", "DEC--TAN"), ("GLON-CAR", "GLAT-CAR")])
@pytest.mark.parametrize("columns", ["x y", "RA DEC"])
def test_events_are_binned_on_a_maps_grid(columns, kinds, flag, cli, rng):
    own, grid = WCS(naxis=2), WCS(naxis=2)
    own.wcs.ctype, own.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 69]
    own.wcs.crpix, own.wcs.cdelt = [4096.5, 4096.5], [-1e-4, 1e-4]
    x, y = rng.uniform(4000, 4200, (2, 3000))
    sky = own.pixel_to_world(x - 1, y - 1)
    if columns == "x y":
        write("a.fits", SKY, x=x, y=y)
    else:
        write("a.fits", RA=sky.ra.deg, DEC=sky.dec.deg)
    centre = own.pixel_to_world(4100, 4100).transform_to("icrs" if "RA" in kinds[0] else "galactic")
    grid.wcs.ctype, grid.wcs.crval = kinds, [centre.spherical.lon.deg, centre.spherical.lat.deg]
    grid.wcs.crpix, grid.wcs.cdelt, grid.wcs.pc = [9, 12], [-7e-4, 7e-4], [[0.8, 0.6], [-0.6, 0.8]]
    fits.writeto("map.fits", np.ones((24, 20)), grid.to_header())
    (image,) = io.read(Path("a.fits"), Request(10**9, grid=Path("map.fits")))
    edges = [np.arange(n + 1) - 0.5 for n in (24, 20)]
    np.testing.assert_array_equal(
        image.pixels, np.histogram2d(*grid.world_to_pixel(sky)[::-1], edges)[0]
    )
    assert "lie off map.fits" in cli(f"denoise a.fits -m sh {flag} map.fits -o b.fits").err
    corner = WCS(fits.getheader("b.fits")).pixel_to_world(19, 23)
    assert corner.separation(grid.pixel_to_world(19, 23)).arcsec < 1e-3
    assert cli(f"denoise a.fits {flag} map.fits --bin 3", check=False).refused("leave out --bin")


@pytest.mark.parametrize("names", ["x y", "RA DEC"])
def test_strays_do_not_stretch_the_grid(names, cli, rng):
    scale, centre = (1, 4000) if names == "x y" else (0.01, 40)
    places = centre + scale * rng.uniform(0, 200, (2, 3000))
    strays = (
        [[1, 8000, 4100], [4100, 8000, 2]] if names == "x y" else [[220, 10, 41], [-40, 41, 80]]
    )
    write("a.fits", **dict(zip(names.split(), places, strict=True)))
    write("b.fits", **dict(zip(names.split(), np.c_[places, strays], strict=True)))
    a, b = (io.read(Path(name), Request(10**9))[0] for name in ("a.fits", "b.fits"))
    assert (b.bin, b.pixels.sum()) == (a.bin, 3000) and "3 stray" in b.warnings[0]
    np.testing.assert_allclose(b.pixels.shape, a.pixels.shape, atol=1)


def test_whole_channels_make_an_even_cube_centred_on_them(cli, rng):
    x, y = rng.integers(1, 9, (2, 200 * 64), dtype="i2")
    write("a.fits", x=x, y=y, PI=np.tile(np.arange(200, dtype="i2"), 64))
    assert "50 bins of 2" in cli("denoise a.fits -m sh --bin 1 --energy 35:135:40 -o b.fits").err
    np.testing.assert_allclose(fits.getdata("b.fits").sum((1, 2)), 2 * 64, rtol=1e-4)
    cli("denoise a.fits -m sh --bin 1 --energy 35:45:10 -o c.fits")
    assert WCS(fits.getheader("c.fits")).wcs_pix2world([[0, 0, 0]], 0)[0, 2] == 35


@pytest.mark.parametrize("output", ["b.fits", "b.fits.fz"])
def test_the_good_times_go_with_the_image(output, cli, events):
    times = np.rec.fromarrays([[0.0, 7], [5.0, 9]], names="START,STOP")
    fits.append("a.fits", times, fits.Header({"EXTNAME": "GTI"}))
    cli(f"denoise a.fits -m sh --bin 4 -o {output}")
    assert fits.getdata(output, "GTI")["STOP"].tolist() == [5, 9]
