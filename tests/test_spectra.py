"""Cubes with the axis E."""

import pickle

import dask.array as da
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import skellamctl
from skellamctl import SkellamError, denoise, denoise_with_report
from skellamctl.io.raw import RawArray
from skellamctl.methods import cube as cubes
from skellamctl.methods.spectral.basis import find_basis
from skellamctl.methods.spectral.survey import survey
from skellamctl.noise.observation import Observation

CHANNELS = np.arange(48)[:, None, None]


def line(centre):
    return np.exp(-np.square(CHANNELS - centre) / 4)


def snr(clean, estimate):
    return 10 * np.log10(np.nansum(clean**2) / np.nansum((clean - estimate) ** 2))


@pytest.fixture(scope="module")
def phases():
    """A disc with one line in a field with another: the clean cube, its counts and their fit."""
    disc = np.hypot(*(np.indices((40, 50)) - 20)) < 12
    clean = np.where(disc, line(10), line(25)) * 2 + 0.01
    counts = np.random.default_rng(0).poisson(clean).astype("u1")
    return clean, counts, skellamctl.fit(counts, axes="EYX")


def test_the_rank_is_found_and_each_channel_keeps_its_flux(phases):
    clean, counts, fitted = phases
    estimate = fitted.apply(counts)
    assert (fitted.report["along"], fitted.report["components"]) == ("EYX", 2)
    assert snr(clean, estimate) > snr(clean, counts) + 17
    np.testing.assert_allclose(estimate.sum((1, 2)), counts.sum((1, 2)), rtol=1e-4)
    assert estimate.min() >= 0


@pytest.mark.parametrize("mean", [0.003, 0.1, 50])
def test_noise_has_no_components(mean, rng):
    light = mean * np.exp(-CHANNELS / 12) * rng.gamma(2, 1, (64, 64))
    seen = Observation(rng.poisson(light).astype("f4"))
    assert not len(find_basis(survey([cubes.Cube.of(seen)])).directions)


def test_a_line_that_the_fit_never_saw_survives(phases, rng):
    clean, _, fitted = phases
    speck = np.zeros(clean.shape)
    speck[:, 31:34, 41:44] = 1.5 * line(40)
    counts, place = rng.poisson(clean + speck), np.s_[37:44, 30:35, 40:45]
    assert fitted.apply(counts)[place].sum() > 0.85 * counts[place].sum() > 25


def test_a_line_that_shifts_is_followed(rng):
    centre = np.linspace(8, 40, 48) * np.ones((32, 1))
    estimate = denoise(rng.poisson(2 * line(centre)), axes="EYX", method="context", along="EYX")
    assert np.abs(estimate.argmax(0) - centre).mean() < 0.5


def test_pieces_threads_and_dask_give_one_result(phases, monkeypatch):
    _, counts, fitted = phases
    whole = fitted.apply(counts, jobs=1)
    lazy = pickle.loads(pickle.dumps(fitted)).apply(da.from_array(counts, (16, 20, 25)))
    np.testing.assert_array_equal(lazy.compute(), whole)
    monkeypatch.setattr(cubes, "_PIECE_VOXELS", 1)
    pieces = fitted.apply(counts, jobs=1)
    np.testing.assert_array_equal(fitted.apply(counts, jobs=3), pieces)
    # The check works piece by piece, and all else is the same.
    assert snr(whole, pieces) > snr(phases[0], whole) + 10


def test_gaps_exposure_background_and_read_noise(phases, rng):
    clean = phases[0]
    exposure = np.linspace(0.3, 1, 50) * np.linspace(1, 0.5, 48)[:, None, None] * np.ones((40, 1))
    known = rng.gamma(2, 0.05, clean.shape)
    values = rng.poisson(clean * exposure + known) + rng.normal(0, 0.2, clean.shape)
    values[7], values[:, 5, 5], values[rng.random(clean.shape) < 0.02] = np.nan, np.nan, np.nan
    maps = {"exposure": exposure, "background": known}
    estimate = denoise(values, axes="EYX", gain=1, read_noise=0.2, **maps)
    np.testing.assert_array_equal(np.isnan(estimate), np.isnan(values))
    assert snr(clean, estimate - known / exposure) > 15
    fluxes = (np.nansum(cube, (1, 2)) for cube in (estimate * exposure, values))
    np.testing.assert_allclose(*fluxes, rtol=0.01)


def test_unrelated_planes_are_not_pooled(coins, moon, rng):
    planes = np.array([coins[:64, :64], moon[:64, :64] / 30, coins[100:164, 200:264] / 5])
    assert skellamctl.fit(rng.poisson(planes), axes="EYX", gain=1).report["along"] == "YX"


def test_the_axis_comes_from_the_file_in_any_position(phases, cli):
    _, counts, fitted = phases
    expected = fitted.apply(counts)
    tifffile.imwrite("a.tif", counts.transpose(1, 0, 2), metadata={"axes": "YHX"})
    fits.writeto("a.fits", counts, fits.Header({"CTYPE3": "WAVE"}))
    cli("denoise a.tif")
    np.testing.assert_array_equal(tifffile.imread("a_denoised.tif").transpose(1, 0, 2), expected)
    result = cli("denoise a.fits --crop 4:30,10:50 --strength 0.5 --json").result
    half = (expected + counts)[:, 4:30, 10:50] / 2
    np.testing.assert_allclose(fits.getdata("a_denoised.fits"), half, atol=1e-5)
    assert result["components"] == 2


def test_a_long_cube_is_never_held_whole(cli, rng, monkeypatch):
    counts = (rng.integers(0, 100, (4096, 40, 32), np.uint8) == 0).astype("u4")
    np.save("a.npy", counts)
    sizes, read = [], RawArray.__getitem__

    def noting(*arguments):
        sizes.append((values := read(*arguments)).size)
        return values

    monkeypatch.setattr(RawArray, "__getitem__", noting)
    cli("denoise a.npy --axes EYX --gain 1 -j 1 --max-memory 70MB")
    assert max(sizes) < counts.size / 2
    estimate = np.load("a_denoised.npy", mmap_mode="r")
    np.testing.assert_allclose(estimate[::64].sum((1, 2)), counts[::64].sum((1, 2)), rtol=1e-3)


def test_the_error_is_estimated(phases):
    clean, counts, _ = phases
    done = denoise_with_report(counts, axes="EYX", uncertainty=True)
    assert done.report["estimated_snr_db"] == pytest.approx(snr(clean, done.image), abs=2.5)
    assert 0.4 < np.sum(done.uncertainty**2) / np.sum((done.image - clean) ** 2) < 2**2


@pytest.mark.parametrize("shape", [(2, 5, 3), (20, 1, 30), (3, 2, 9, 9)])
@pytest.mark.parametrize("mean", [0, 3])
def test_odd_cubes(shape, mean, rng):
    counts = rng.poisson(mean, shape)
    estimate = denoise(counts, axes="TEYX"[-len(shape) :], along="EYX", method="context", gain=1)
    assert estimate.sum() == pytest.approx(counts.sum(), rel=1e-3)


def test_other_ways_along_a_spectrum(phases):
    clean, counts, _ = phases
    scan = denoise(counts[:, 20], axes="EX", along="EX", method="sh")
    assert snr(clean[:, 20], scan) > snr(clean[:, 20], counts[:, 20]) + 2
    spectrum = counts.sum((1, 2))
    np.testing.assert_array_equal(denoise(spectrum, axes="E"), denoise(spectrum))
    with pytest.raises(SkellamError, match="E goes with two axes"):
        denoise(counts[None], axes="TEYX", along="TEYX")
    with pytest.raises(SkellamError, match="--along YX"):
        denoise(counts, axes="EYX", max_memory="1MB")
