"""Our own methods: better, and still answerable to the data."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data as pictures

from skellamctl import denoise, denoise_with_report, fit, score, simulate
from skellamctl.core import risk
from skellamctl.methods.network import running as network
from skellamctl.methods.plane import flux
from skellamctl.methods.plane.counts import Counts
from skellamctl.runtime.workspace import Workspace

OURS = ["auto", "context", "learned"]


def snr(clean, noisy, **options):
    estimate = denoise(noisy.counts, **options)
    return score(clean, estimate, scale=noisy.scale).snr_db


@pytest.mark.parametrize("level", [-10, 5, 20])
def test_auto_beats_the_paper_and_matches_its_best_candidate(level, coins):
    noisy = simulate(coins, snr_db=level)
    auto, context, net, sh = (snr(coins, noisy, method=m) for m in (*OURS, "sh"))
    assert min(context, net) > sh + 0.4
    assert auto > max(context, net) - 0.1


@pytest.mark.parametrize("method", OURS)
@pytest.mark.parametrize("level", [0.1, 1, 30])
def test_flat_noise_comes_out_flat(method, level, rng):
    assert denoise(rng.poisson(level, (256, 256)), method=method).std() < 0.06 * level**0.5


@pytest.mark.parametrize("method", OURS)
def test_bright_points_keep_their_flux_and_cast_no_halo(method, rng):
    counts = rng.poisson(1, (200, 200))
    places = [(40, 41), (90, 150), (161, 63), (0, 100)]
    for place in places:
        counts[place] = rng.poisson(10_000)
    estimate, (rows, columns) = denoise(counts, method=method), np.mgrid[:200, :200]
    for place in places:
        distance = np.hypot(rows - place[0], columns - place[1])
        assert estimate[place] == pytest.approx(counts[place], rel=0.01)
        assert abs(estimate[(distance > 0) & (distance < 20)] - 1).max() < 0.3


@pytest.mark.parametrize("method", OURS)
def test_blurred_stars_keep_their_flux(method, rng):
    distance = np.hypot(*(np.mgrid[:128, :128] - 60.3))
    star = np.exp(-(distance**2) / 2 / 1.2**2)
    counts = rng.poisson(1 + 10_000 * star / star.sum())
    estimate = denoise(counts, method=method)
    assert estimate[distance < 6].sum() == pytest.approx(counts[distance < 6].sum(), rel=0.01)
    for radius in range(6, 24, 2):
        assert estimate[abs(distance - radius - 1) < 1].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("along", [None, "TYX"])
def test_pooling_keeps_an_event_in_its_frame(along, rng):
    spot = np.hypot(*(np.mgrid[:64, :64] - 30)) <= 2.5
    light = np.full((20, 64, 64), 5.0)
    light[9, spot] = 50
    done = denoise_with_report(rng.poisson(light), axes="TYX", along=along)
    excess = (done.image - 5)[:, spot].sum(1) / (45 * spot.sum())
    assert done.report["along"] == "TYX"
    assert excess[9] > 0.8 and abs(np.delete(excess, 9)).max() < 0.05


def test_pools_like_planes_and_leaves_unlike_ones_and_channels_apart(coins, rng):
    tiles = coins.reshape(4, 64, 5, 64).swapaxes(1, 2).reshape(20, 64, 64)[:8] / 10
    still = np.broadcast_to(tiles[2], tiles.shape)
    counts = rng.poisson(still)
    assert (
        score(still, denoise(counts)).snr_db > score(still, denoise(counts, along="YX")).snr_db + 3
    )
    assert denoise_with_report(rng.poisson(tiles)).report["along"] == "YX"
    changed = counts[:3].copy()
    changed[1:] = 0
    np.testing.assert_array_equal(*(denoise(c, axes="CYX")[0] for c in (counts[:3], changed)))


def test_colours_share_structure_unless_they_share_their_noise(coins):
    picture = pictures.stereo_motorcycle()[0][100:292, 250:506]
    noisy = simulate(picture, snr_db=10)
    assert snr(picture, noisy, channel_axis=-1) > snr(picture, noisy, axes="YXC") + 0.7
    grey = simulate(coins[:96, :96], snr_db=10).counts
    np.testing.assert_array_equal(
        denoise(np.dstack([grey] * 3), channel_axis=-1)[..., 1], denoise(grey)
    )


def test_signals(rng):
    light = np.repeat(rng.uniform(1, 30, 16), 128)
    counts = rng.poisson(light)
    assert (
        score(light, denoise(counts)).snr_db > score(light, denoise(counts, method="sh")).snr_db + 3
    )


@pytest.mark.parametrize("method", ["auto", "sh", "tn", "anscombe-sure"])
def test_knows_its_own_error(method, coins):
    gaps = []
    for seed, level in enumerate((3, 10, 20) * 3):
        noisy = simulate(coins, snr_db=level, seed=seed)
        done = denoise_with_report(noisy.counts, method=method, uncertainty=True)
        truth = noisy.scale * coins
        gaps.append(done.report["estimated_snr_db"] - score(truth, done.image).snr_db)
        assert 0.9 < (abs(done.image - truth) <= 2 * done.uncertainty).mean() < 0.98
    assert np.median(np.abs(gaps)) < 0.5


def test_an_estimate_that_moves_against_its_data_still_has_an_error(rng):
    counts = rng.poisson(14, (512, 512)).astype(np.float32)
    removed = risk.perturbation(counts)
    estimate, disturbed = (14 - 0.2 * (z - 14) for z in (counts, counts - removed))
    found = risk.image_risk(counts, estimate, removed, disturbed).error
    assert found == pytest.approx(((estimate - 14) ** 2).sum(), rel=0.25)


def test_risk_errs_on_the_safe_side_where_read_noise_outweighs_the_light(rng):
    light = 0.05 + ndimage.gaussian_filter(1.0 * (rng.random((384, 384)) < 0.001), 3) * 400
    gaps = []
    for _ in range(12):  # The error is 1% of the noise, so one draw's estimate scatters by 0.8 dB.
        noisy = rng.normal(rng.poisson(light), 2)
        done = denoise_with_report(noisy, gain=1, offset=0, read_noise=2)
        gaps.append(done.report["estimated_snr_db"] - score(light, done.image).snr_db)
    assert -1 < np.mean(gaps) < 0.3


@pytest.mark.parametrize("method", ["auto", "sh"])
def test_risk_holds_with_read_noise(method, coins):
    camera = {"gain": 5, "offset": 200, "read_noise": 10}
    gaps = []
    for seed in range(4):
        noisy = simulate(coins, snr_db=10, seed=seed, **camera)
        done = denoise_with_report(noisy.counts, method=method, **camera)
        true = score(coins, (done.image - 200) / 5, scale=noisy.scale).snr_db
        gaps.append(done.report["estimated_snr_db"] - true)
    assert abs(np.mean(gaps)) < 0.5


@pytest.mark.parametrize(("shape", "mean"), [(1, 1), (2, 2), (2, 7), (8, 7), (8, 60)])
def test_fine_random_texture_is_kept_nearly_as_well_as_context_keeps_it(shape, mean, rng):
    light = rng.gamma(shape, mean / shape, (128, 128))
    counts = rng.poisson(light)
    auto, context = (score(light, denoise(counts, method=m, gain=1)).snr_db for m in OURS[:2])
    assert auto > max(score(light, counts).snr_db, context - 1)


def test_an_image_gets_matching_only_where_it_pays(coins, rng):
    y, x = np.indices((160, 160))
    lattice = 50 * (1.2 + np.cos(1.9 * x) * np.cos(1.3 * y + 0.4 * x))
    irregular = coins[:160, :160]
    weights = [fit(rng.poisson(light), gain=1).report["weights"] for light in (lattice, irregular)]
    assert weights[0]["matching"] > 0.5 and "matching" not in weights[1]


@pytest.mark.parametrize("photons", [2, 70, 500])
def test_a_lattice_as_fine_as_the_pixels_is_recovered(photons, rng):
    y, x = np.indices((128, 128))
    light = photons * (1.2 + np.cos(1.4 * x) * np.cos(y + 0.4 * x))
    counts = rng.poisson(light)
    auto, plain = (score(light, denoise(counts, method=m, gain=1)) for m in ("auto", "context"))
    assert auto.snr_db > max(plain.snr_db, score(light, counts).snr_db + 7)


def test_the_error_is_known_where_matching_does_the_work(rng):
    y, x = np.indices((128, 128))
    light = 70 * (1.2 + np.cos(1.9 * x) * np.cos(1.3 * y + 0.4 * x))
    results = [denoise_with_report(rng.poisson(light), gain=1) for _ in range(5)]
    gaps = [done.report["estimated_snr_db"] - score(light, done.image).snr_db for done in results]
    assert abs(np.mean(gaps)) < 1.5


def test_the_dim_limb_of_a_bright_disc_is_not_taken_for_sky(rng):
    radius = np.hypot(*(np.indices((160, 160)) - 80))
    light = 0.01 + 150 * np.clip(1 - (radius / 55) ** 2, 0, 1) * (1.1 + np.cos(radius / 3)) / 2
    counts = rng.poisson(light).astype(np.float32)
    alone = network.estimate(Counts(counts), Workspace()).rate
    assert score(light, denoise(counts, gain=1)).snr_db > score(light, alone).snr_db - 0.2


def test_bright_stars_do_not_pay_for_a_bias_in_the_sky(rng):
    light = np.full((128, 128), 8.0, np.float32)
    light[16::32, 16::32] = 5000
    counts = rng.poisson(light).astype(np.float32)
    stars = light > 8
    kept = flux.keep_flux(Counts(counts), np.where(stars, counts, 1.02 * light), 6)
    assert kept.sum(dtype=float) == pytest.approx(counts.sum(dtype=float), rel=1e-5)
    assert abs(kept / counts.clip(1) - 1)[stars].max() < 0.005  # In proportion, they lose 1.2%.


def test_matching_stars_does_not_mottle_their_sky(rng):
    light = np.full((192, 192), 0.1)
    light[16::32, 16::32] = 5000
    light = ndimage.gaussian_filter(light, 0.4)
    counts, sky = rng.poisson(light), light < 0.11
    auto, learned = (denoise(counts, method=m, gain=1)[sky].std() for m in ("auto", "learned"))
    assert auto < 1.2 * learned < 0.015
