"""Our methods where scientists look hardest: beside stars, under exposure maps, and off Poisson."""

import numpy as np
import pytest
from scipy import ndimage

from skellamctl import denoise, denoise_with_report, score
from skellamctl.methods.network import running as network
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.plane.flux import keep_flux
from skellamctl.noise.observation import Observation
from skellamctl.runtime.threads import thread_limit
from skellamctl.runtime.workspace import Workspace

pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
OURS = ["auto", "context", "learned"]


@pytest.mark.parametrize("method", OURS)
@pytest.mark.parametrize("sky", [0.2, 3])
def test_sources_of_any_shape_leave_no_moat_or_halo(method, sky, rng):
    sources = np.zeros((160, 160))
    sources[30, 30:32], sources[33:36, 110:113], sources[120, 20:70] = 2e4, 3e3, 500
    sources[100, 120] = 3e4
    sources[80:, 90:] = ndimage.gaussian_filter(sources[80:, 90:], 1.3)
    counts = rng.poisson(sky + sources)
    estimate = denoise(counts, method=method, gain=1)
    bare = estimate[sources < 0.02 * sky] / sky
    assert bare.min() > 0.5 and np.quantile(bare, 0.999) < 2
    labels, count = ndimage.label(ndimage.binary_dilation(sources > sky, iterations=3))
    found, given = (ndimage.sum(a, labels, range(1, count + 1)) for a in (estimate, counts))
    np.testing.assert_allclose(found, given, rtol=0.01)


@pytest.mark.parametrize("method", OURS)
@pytest.mark.parametrize("radius", [10, 40])
def test_a_planet_leaves_no_moat_or_ripples(method, radius, rng):
    planet = np.hypot(*(np.indices((160, 160)) - 80)) < radius
    sky = denoise(rng.poisson(1 + 3000 * planet), method=method, gain=1)[~planet]
    assert sky.min() > 0.6 and np.quantile(sky, 0.999) < 1.5


def test_a_shadow_across_a_bright_halo_stays_dark(rng):
    y, x = np.indices((160, 160)) - 80
    light = np.where((abs(y) < 5) & (x < 0), 0.2, 3e4 / (1 + (y * y + x * x) / 25) + 5)
    assert denoise(rng.poisson(light), gain=1)[79:82, 10:70].mean() < 0.6


@pytest.mark.parametrize("method", OURS)
def test_dim_cells_have_no_dark_rim(method, rng):
    cells = ndimage.gaussian_filter(rng.normal(size=(192, 192)), 14) > 0
    light = 0.3 + ndimage.gaussian_filter(30.0 * cells, 1)
    assert denoise(rng.poisson(light), method=method, gain=1).min() > 0.12


@pytest.mark.parametrize("method", [*OURS, "sh", "sbg"])
def test_a_dim_part_is_as_good_as_if_it_were_alone(method, coins, rng):
    light, exposure = coins[:160, :240] / 20, np.ones((160, 240))
    exposure[:, 100:], dim = 0.1, np.s_[:, 110:]
    counts = rng.poisson(light * exposure)
    together = denoise(counts, method=method, exposure=exposure)
    alone = 10 * denoise(counts[dim], method=method)
    assert score(light[dim], together[dim]).snr_db > score(light[dim], alone).snr_db - 0.3
    assert (together * exposure).sum() == pytest.approx(counts.sum(), rel=1e-4)


@pytest.mark.parametrize("method", OURS)
def test_an_exposure_map_draws_nothing_on_a_flat_sky(method, rng):
    rows, columns = np.indices((192, 192))
    exposure = np.exp(-np.hypot(rows - 60, columns - 120) / 200) * (columns % 48 > 3)
    estimate = denoise(rng.poisson(exposure), method=method, exposure=exposure)
    assert np.nanstd(estimate) < 0.06 and np.nanmax(abs(estimate - 1) * exposure**0.5) < 0.4


@pytest.mark.parametrize("gain", [5, 7, 14])
def test_a_wrong_gain_costs_little(gain, moon, rng):
    light = (moon / 110) ** 3 * 8
    values = 10 * rng.poisson(light)
    right, wrong = (score(10 * light, denoise(values, gain=g)).snr_db for g in (10, gain))
    assert wrong > right - 0.5


def test_error_bars_take_no_further_run_and_do_not_depend_on_holding_them(cli, counts, monkeypatch):
    runs, estimate = [], network._run
    monkeypatch.setattr(network, "_run", lambda *given: runs.append(1) or estimate(*given))
    denoise_with_report(counts)
    without = len(runs)
    held = denoise_with_report(counts, uncertainty=True).uncertainty
    assert len(runs) == 2 * without
    np.save("a.npy", counts)
    cli("denoise a.npy -o b.npy")
    cli("denoise a.npy -o b.npy --uncertainty u.npy --skip-existing")
    np.testing.assert_allclose(np.load("u.npy"), held, rtol=1e-4)


def test_equivalent_counts_are_poisson_in_mean_and_variance(rng):
    shape, rate = (400, 400), 3
    weight = np.where(np.indices(shape)[0] < 200, 1, 0.2).astype("f4")
    background, variance = rng.gamma(1, 2, shape), np.where(rng.random(shape) < 0.1, 20, 0.5)
    counts = rng.poisson(weight * rate + background) + rng.normal(0, np.sqrt(variance))
    image = Counts.of(
        Observation(counts.astype("f4"), weight, variance, background, typical_pedestal=4)
    )
    mean = image.exposure * (rate + 4)
    for part in (weight < 1, variance > 1, background > 4):
        scores = ((image.values - mean) / np.sqrt(mean))[part]
        assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.06)


def test_flux_is_kept_as_by_brute_force(rng):
    counts, rate = rng.poisson(3, (2, 5, 7)).astype("f4") + np.float32(0.1)
    padded, guess = (np.pad(a, 3, "symmetric") for a in (counts, rate))
    shared = np.zeros_like(padded)
    for y, x in np.ndindex(8, 10):
        block = np.s_[y : y + 4, x : x + 4]
        faint, photons = guess[block] / np.sqrt(1 + guess[block] / 100), padded[block].sum()
        first = np.clip((photons - guess[block].sum()) / faint.sum(), -0.03, 0.03)
        raised = guess[block] + first * faint
        shared[block] += raised * photons / raised.sum() / 16
    found = keep_flux(Counts(counts), rate, 2)
    np.testing.assert_allclose(found, shared[3:-3, 3:-3], rtol=1e-5)
    assert found.sum() == pytest.approx(counts.sum())


@pytest.mark.parametrize("method", ["ss", "sh", "hf", "sb", "sbg", "sbl", "sbt"])
def test_an_even_exposure_map_changes_none_of_the_papers_numbers(method, counts):
    mapped = denoise(counts, method=method, exposure=np.full(counts.shape, 4))
    np.testing.assert_allclose(4 * mapped, denoise(counts, method=method), rtol=2e-4)


@pytest.mark.parametrize("shape", [(90,), (30, 41), (9, 12, 14)])
def test_the_papers_methods_see_no_edge_in_an_exposure_map(shape, rng):
    exposure, axes = rng.uniform(0, 1, shape) * (rng.random(shape) > 0.2), "ZYX"[-len(shape) :]
    found = denoise(50 * exposure, method="sh", exposure=exposure, gain=1, axes=axes, along=axes)
    np.testing.assert_allclose(found[exposure > 1e-3], 50, rtol=1e-3)


def test_a_long_strip_gets_what_its_parts_get(coins, rng):
    counts = rng.poisson(np.tile(coins[:32], 12)[:, :2400] * 20.0).astype(np.float32)
    with thread_limit(1):
        whole, part = (network.estimate(Counts(c), Workspace()) for c in (counts, counts[:, :800]))
    assert counts.shape[1] == 2400
    np.testing.assert_array_equal(whole.rate[:, :600], part.rate[:, :600])


@pytest.mark.parametrize("axes", ["YX", "ZYX"])
def test_error_bars_cover_spots_too_faint_to_prove(axes, rng):
    points = np.zeros((12, 48, 48) if axes == "ZYX" else (128, 128))
    points[(slice(6, None, 16),) * len(axes)] = 1
    bells = ndimage.gaussian_filter(points, 1.3)
    light = 20 + bells * 4.3 * np.sqrt(20 * points.sum() / np.square(bells).sum())
    done = denoise_with_report(rng.poisson(light), axes=axes, gain=1, uncertainty=True)
    assert (abs(done.image - light) < 2 * done.uncertainty)[points > 0].mean() > 0.65
