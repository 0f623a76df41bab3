"""Pixels that are not data, spikes, stripes and maps of a sensor."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

import skellamctl
from skellamctl import Calibration, SkellamError, denoise, denoise_with_report
from skellamctl.execution.apply.tiler import Tiler
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.model.image import whole
from skellamctl.model.layout import Layout
from skellamctl.runtime.tiling import windows

pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
Y, X = np.indices((96, 128))
LIGHT = 8 + 5 * np.sin(X / 15) * np.cos(Y / 20)
CLEAN = 3 * LIGHT + 400


def camera(rng, light=LIGHT, read_noise=4):
    noise = rng.normal(400, read_noise, light.shape)
    return np.rint(3 * rng.poisson(light) + noise).astype(np.uint16)


def run(pixels, **options):
    done = denoise_with_report(pixels, method="sh", **options)
    return done.image, " ".join(done.report["warnings"])


def error(estimate, where=...):
    return np.mean((estimate - CLEAN)[where] ** 2)


@pytest.mark.parametrize("inside", [Y > 1, np.hypot(Y - 48, X - 64) < 50], ids=["rows", "disc"])
@pytest.mark.parametrize("sky", [0, 424.5])
def test_zero_fill_stays_and_has_no_say(inside, sky, rng):
    frame = camera(rng) - sky
    estimate, said = run(frame * inside)
    assert not estimate[~inside].any() and "not data" in said
    np.testing.assert_array_equal(estimate[inside], run(frame, mask=inside)[0][inside])


def test_noise_that_is_cut_at_zero_leaves_no_glow(rng):
    light = np.where(X < 80, 0.2, 20)
    frame = np.maximum(camera(rng, light, read_noise=7) - 400.0, 0).astype(np.uint16)
    estimate, said = run(frame)
    assert frame[:, :70].mean() > 2.8 and "clipped at zero" in said
    assert estimate[:, :70].mean() == pytest.approx(0.6, abs=0.4)
    assert estimate[:, 90:].mean() == pytest.approx(60, rel=0.01)
    assert run(frame, read_noise=0)[0].mean() == pytest.approx(frame.mean(), rel=1e-3)


@pytest.mark.parametrize("spread", [0.01, 0.3, 1])
def test_zeros_that_mean_no_photons_stay_zeros(spread, rng):
    frame = np.rint(rng.gamma(rng.poisson(LIGHT / 5) / spread + 1e-9, 20 * spread))
    estimate, said = run(frame)
    assert "clipped" not in said and estimate.mean() == pytest.approx(frame.mean(), rel=1e-3)


def test_fill_is_found_where_the_fitted_offset_is_zero(rng):
    frame = np.rint(rng.normal(700, 65, X.shape)) * (X > 5)
    assert not run(frame)[0][:, :6].any()


def test_flagged_pixels_are_no_sign_of_saturation(cli, rng):
    flags = (Y == 40).astype(np.int16)
    frame = fits.ImageHDU(np.where(flags, 3000, camera(rng)), name="SCI")
    fits.HDUList([fits.PrimaryHDU(), frame, fits.ImageHDU(flags, name="DQ")]).writeto("a.fits")
    (said,) = cli("denoise a.fits -m sh --json").result["warnings"]
    assert "own mask" in said


def test_fill_is_found_beside_a_lattice(rng):
    frame = camera(rng, 200 + 150 * np.cos(2.5 * X)) * (Y > 3)
    assert not run(frame)[0][:4].any()


def test_an_interpolated_rim_is_fill_too(rng):
    frame = camera(rng) * np.clip(X - 5.5, 0, 1)
    estimate = run(frame)[0]
    np.testing.assert_array_equal(estimate[:, :7], frame[:, :7])
    assert error(estimate, X > 6) < 1.2 * error(run(camera(rng))[0], X > 6)


def test_a_thin_border_of_a_large_image_is_found(rng):
    frame = np.tile(camera(rng), (16, 12))
    frame[-1] = 0
    assert "not data" in skellamctl.fit(frame, method="sh").report["warnings"][0]


@pytest.mark.parametrize("level", [0.05, 50])
@pytest.mark.parametrize(("marker", "kind"), [(2**32 - 1, "u4"), (-1, "i4"), (-2, "i4")])
def test_gap_markers(marker, kind, level, rng):
    counts, good = rng.poisson(level, X.shape), (Y // 6 != 7) & (rng.random(X.shape) > 0.002)
    marked = np.where(good, counts, marker).astype(kind)
    estimate = run(marked)[0]
    np.testing.assert_array_equal(estimate[good], run(counts, mask=good)[0][good])
    assert (estimate[~good] == np.float32(marker)).all()
    assert run(marked, fill=True)[0][~good].mean() == pytest.approx(level, rel=0.25)


def test_zeros_and_small_negatives_can_be_data(rng):
    shadowed = rng.poisson(np.where(X > 30, 200, 0))
    assert run(shadowed)[1] == "" and "not data" not in run(5 * shadowed)[1]
    assert (
        "not data" not in run(np.rint(rng.poisson(0.3, X.shape) + rng.normal(0, 0.4, X.shape)))[1]
    )


def test_pixels_saturated_by_noise_leave_no_specks(rng):
    frame = np.minimum(camera(rng, np.full(X.shape, 4.0), 80), 600)
    estimate, said = run(frame)
    assert "saturated" in said and estimate.max() < 500


def test_saturated_pixels_stay(rng):
    frame = np.minimum(camera(rng, 2 * LIGHT), 465)
    estimate, said = run(frame)
    assert (estimate[(frame == 465) & (LIGHT > 12.2)] == 465).all() and "saturated" in said
    np.testing.assert_allclose(run(frame - 390)[0], estimate - 390, atol=0.01)
    assert (run(frame, gain=3, offset=400)[0][frame == 465] < 465).any()  # The paper's numbers.


def test_spikes_go_and_stars_stay(rng):
    star = 3000 * ndimage.gaussian_filter(1.0 * ((Y == 20) & (X == 20)), 1)
    frame, hit = camera(rng, LIGHT + star), (rng.random(X.shape) < 0.002) & (Y > 30)
    hit[60, 40:55] = hit[np.arange(70, 80), np.arange(90, 100)] = True
    spoiled = frame + hit * rng.integers(100, 3000, X.shape)
    plain, quiet = run(frame)
    assert quiet == "" and "--despike" in run(spoiled)[1]
    estimate = run(spoiled, despike=True)[0]
    assert error(estimate, Y > 30) < 1.1 * error(plain, Y > 30)
    assert estimate[20, 20] == pytest.approx(plain[20, 20], rel=0.01)


@pytest.mark.parametrize("shape", [(96, 1), (1, 128)])
def test_stripes_go_and_an_edge_stays(shape, rng):
    edge = 40 * (Y > 47)
    frame = camera(rng, LIGHT + edge)
    striped = frame + rng.normal(0, 4, shape)
    kept, said = run(striped)
    assert "--destripe" in said
    estimate = run(striped, destripe=True)[0]
    plain, before, after = (error(e - 3 * edge) for e in (run(frame)[0], kept, estimate))
    assert after - plain < 0.5 * (before - plain)
    assert estimate[50:54].mean() - estimate[42:46].mean() == pytest.approx(
        (CLEAN + 3 * edge)[50:54].mean() - CLEAN[42:46].mean(), rel=0.05
    )


@pytest.mark.parametrize("cfa", [None, "RGGB"])
def test_tiles_and_dask_find_the_same_flaws(cfa, rng):
    frame = np.tile(camera(rng), (1, 5)) + rng.integers(0, 6, (96, 1))
    frame = (frame + 900 * (rng.random(frame.shape) < 0.01)) * (np.arange(640) % 200 > 9)
    chosen = {"method": "sh", "despike": True, "destripe": True, "cfa": cfa}
    fitted = Estimation.fit(Acquisition(frame, Layout.of(frame.shape)), Config(**chosen), 10**9)
    tiled = np.empty(frame.shape, np.float32)
    for tile in windows(whole(frame.shape), (96, 101)):
        Tiler(fitted.data, fitted.plan, 10**9).store(tiled, tile)
    np.testing.assert_allclose(tiled, denoise(frame, **chosen), rtol=1e-6)
    lazy = denoise(da.from_array(frame, (96, 320)), **chosen).compute(scheduler="synchronous")
    np.testing.assert_allclose(lazy, tiled, rtol=1e-6)


def test_a_fit_finds_the_next_images_border(rng):
    estimate = skellamctl.fit(camera(rng), method="sh").apply(camera(rng) * (X > 4))
    assert not estimate[:, :5].any() and estimate[:, 5:].min() > 400


def test_bad_pixels_and_quality_extensions(cli, rng):
    bad = rng.random(X.shape) < 0.01
    frame = np.where(bad, 700, camera(rng))
    planes = [fits.ImageHDU(frame, name="SCI"), fits.ImageHDU(4 * bad.astype("i2"), name="DQ")]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto("a.fits")
    tifffile.imwrite("a.tif", frame)
    assert "own mask" in cli("denoise a.fits -m sh -o b.fits").err
    flagged = fits.getdata("b.fits")
    assert (flagged[bad] == 700).all() and error(flagged, ~bad) < 5
    line = "denoise a.tif -m sh --update --json --bad-pixels"
    cli(line, "a.fits[DQ]")
    np.testing.assert_array_equal(tifffile.imread("a_denoised.tif"), np.where(bad, np.nan, flagged))
    assert cli(line, "a.fits[DQ]").result["status"] == "skipped"
    cli(line, "a.fits[DQ]", "--fill")
    assert error(tifffile.imread("a_denoised.tif"), bad) < 8
    assert cli(line, "a.fits[NONE]", check=False).refused("a.fits", "NONE", "DQ")
    over = cli("denoise a.tif -o a.fits --overwrite --bad-pixels a.fits[DQ]", check=False)
    assert over.refused("is an input")


def test_a_movie_shows_its_noisy_pixels_and_no_flashes(rng):
    noisy, light = rng.random(X.shape) < 0.03, np.array([LIGHT] * 24)
    light[7, 40, 40] += 500
    noisy[40, 40] = False
    movie = camera(rng, light, np.where(noisy, 30, 4))
    data = Acquisition(movie, Layout.of(movie.shape, "TYX"))
    fitted = Estimation.fit(data, Config("sh"), 10**9)
    excess = fitted.data.read_variance.pixels[0]
    assert fitted.plan.models[0].variance(424) == pytest.approx(9 * 8 + 4**2, rel=0.08)
    assert np.median(excess[noisy]) == pytest.approx(30**2 - 4**2, rel=0.2)
    assert (excess[~noisy] > 0).mean() < 0.003 and excess[40, 40] == 0


@pytest.mark.parametrize("speed", [0.3, 1])
def test_sharp_stars_that_drift_are_not_noisy_pixels(speed, rng):
    points = np.zeros((96, 96))
    np.add.at(points, tuple(rng.integers(96, size=(2, 300))), 10 + 10 * rng.pareto(1.3, 300))
    sky = 170 * (1 + ndimage.gaussian_filter(points.clip(0, 200), 0.45))
    light = np.array([ndimage.shift(sky, (0, n * speed), order=1, mode="wrap") for n in range(8)])
    counts = rng.poisson(light)
    error = denoise(counts, axes="TYX", gain=1) - light
    assert np.mean(error**2) < np.mean((counts - light) ** 2)


def test_maps_from_darks_and_flats(cli, rng):
    offset, gain = rng.normal(400, 5, X.shape), rng.normal(3, 0.12, X.shape)
    read_noise, gain[10, 10] = np.where(rng.random(X.shape) < 0.03, 20, 4), 0.1

    def frames(light, count):
        photons = rng.poisson(light, (count, *X.shape))
        return np.rint(gain * photons + rng.normal(offset, read_noise, photons.shape)).astype("u2")

    for name, light, count in (("flats", 2000, 16), ("darks", 0, 32), ("a", LIGHT, 1)):
        tifffile.imwrite(f"{name}.tif", frames(light, count).squeeze())
    cli("calibrate flats.tif --dark darks.tif -o camera.json")
    calibration = Calibration.load("camera.json")
    maps = calibration.maps
    assert np.argwhere(maps.bad).tolist() == [[10, 10]]
    assert (maps.offset - offset).std() < 1.2 and (maps.gain - gain)[~maps.bad].std() < 0.03
    assert np.median(maps.read_noise[read_noise == 20]) == pytest.approx(20, rel=0.1)
    cli("denoise a.tif -m sh --calibration camera.json -o b.tif")
    mapped, frame = tifffile.imread("b.tif"), tifffile.imread("a.tif")
    np.testing.assert_array_equal(np.isnan(mapped), maps.bad)
    means = Calibration(calibration.gain, calibration.offset, calibration.read_noise)
    assert error(mapped, ~maps.bad) < 0.7 * error(run(frame, calibration=means)[0], ~maps.bad)
    assert "only its means" in run(frame[:64], calibration=calibration)[1]

    scene = skellamctl.calibrate(frames(50 * LIGHT**2, 4), dark=frames(0, 4))
    assert np.ptp(scene.maps.gain) == 0  # A scene is no flat.
    content = json.loads(Path("camera.json").read_text())
    content["maps"]["gain"] = content["maps"]["gain"][:400]
    Path("camera.json").write_text(json.dumps(content))
    with pytest.raises(SkellamError, match=r"camera\.json: its maps are damaged"):
        Calibration.load("camera.json")


def test_stored_maps_open():
    maps = Calibration.load(Path(__file__).parent / "stored/v2/calibration_maps.json").maps
    assert maps.offset.tolist() == [[100, 101, 102], [103, 104, 105]]
    assert (maps.read_noise[1, 2], maps.gain[0, 1], maps.bad.sum(), maps.bad[1, 0]) == (
        9,
        2.5,
        1,
        1,
    )
