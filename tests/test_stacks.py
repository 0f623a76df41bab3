"""Movies and volumes: motion is followed, events are kept, and blocks leave no trace."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import stack_scenes as scenes
from benchmarks.common import snr
from skellamctl import denoise, denoise_with_report
from skellamctl.execution.apply.schedule import schedule
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.methods import blocks
from skellamctl.methods.interface import Estimate, Patch, Settings
from skellamctl.methods.network.learned import one_pass
from skellamctl.methods.registry import METHODS
from skellamctl.methods.time import movies, tree
from skellamctl.methods.time.traces import denoise_trace
from skellamctl.model.image import whole
from skellamctl.model.layout import Layout
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import within
from skellamctl.runtime.workspace import Workspace

ONE_PASS = one_pass(Settings((64, 64)))


def gain_from_pooling(truth, counts, pooled):
    """In dB, on a few of the planes."""
    some = np.s_[1 :: len(truth) // 3]
    alone = denoise(counts[some], method="learned", gain=1)
    return snr(truth[some], pooled[some]) - snr(truth[some], alone)


@pytest.mark.parametrize(
    ("scene", "least"), [(scenes.drifting, 4), (scenes.shaking, 4), (scenes.deforming, 3)]
)
def test_pools_along_the_motion(scene, least, rng):
    counts = rng.poisson(truth := scene(15, 64))
    done = denoise_with_report(counts, axes="TYX", gain=1)
    assert gain_from_pooling(truth, counts, done.image) > least
    np.testing.assert_allclose(done.image.sum((1, 2)), counts.sum((1, 2)), rtol=1e-5)
    if scene is scenes.drifting:
        assert done.report["motion"]["drift"] == pytest.approx([-0.8, -0.45], abs=0.1)


def test_a_cut_leaves_no_ghost(rng):
    first, second = scenes.tissue(80, 1), scenes.tissue(80, 2)
    movie = denoise(rng.poisson([first] * 8 + [second] * 7), axes="TYX", gain=1)
    change = second - first
    for ghost in (movie[7] - movie[:4].mean(0), movie[-4:].mean(0) - movie[8]):
        assert abs((ghost * change).sum()) < 0.03 * (change**2).sum()


def test_faint_transients_keep_their_peak_and_their_onset(rng):
    cell, onsets = np.hypot(*(np.indices((24, 24)) - 11.5)) < 5, np.arange(6, 80, 19)
    ages = np.arange(90) - onsets[:, None]
    trace = ((ages >= 0) * np.exp(-abs(ages) / 5)).sum(0)
    counts = rng.poisson(0.4 + 0.7 * np.multiply.outer(1 + trace, cell))
    found = (denoise(counts, axes="TYX", gain=1)[:, cell].mean(1) - 1.1) / 0.7
    assert found[onsets].mean() > 0.75 and abs(found[onsets - 1].mean()) < 0.15


def test_a_trace_keeps_its_jumps_whichever_way_they_point(rng):
    ages = np.arange(400) - np.arange(20, 400, 45)[:, None]
    truth = 6 * ((ages >= 0) * 0.85 ** abs(ages)).sum(0)
    noisy = truth + rng.normal(size=400)
    for sign in (1, -1):
        found = sign * denoise_trace(sign * noisy)
        assert np.mean((found - truth) ** 2) < 0.15 and found[20::45].mean() > 5.4


def test_bright_spots_at_rest_on_black_show_no_motion(rng):
    spots = ndimage.gaussian_filter(400.0 * (rng.random((96, 96)) < 0.004), 1.5)
    seen = Observation(rng.poisson(0.2 + spots, (27, 96, 96)).astype(np.float32))
    footage = tree.Footage(seen, ONE_PASS.apply, ONE_PASS.apply, Workspace())
    tree.pooled(footage, frames := tree.first_level(footage))
    assert np.std([each[:2] for each in frames.displacements]) < 0.01


def test_a_flat_stack_gets_no_texture_and_no_motion(rng):
    done = denoise_with_report(rng.poisson(0.5, (27, 96, 96)), axes="TYX", along="TYX", gain=1)
    assert done.image.std() < 0.025 * 0.5**0.5 and done.report["motion"]["speed"] == 0


@pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
def test_gaps_and_read_noise_in_a_movie(rng):
    truth = scenes.drifting(12, 48)
    values = rng.normal(rng.poisson(truth), 1)
    values[:3], values[:, 20:23] = np.nan, np.nan
    movie, seen = denoise(values, axes="TYX", gain=1, offset=0, read_noise=1), ~np.isnan(values)
    np.testing.assert_array_equal(np.isnan(movie), ~seen)
    assert snr(truth[seen], movie[seen]) > snr(truth[seen], values[seen]) + 11


@pytest.mark.parametrize("shape", [(2, 2, 2), (7, 3, 21), (5, 9, 2)])
@pytest.mark.parametrize("level", [0, 3, 1e9])
def test_any_small_stack_keeps_each_planes_flux(shape, level, rng):
    counts = rng.poisson(level * rng.random(shape))
    found = denoise(counts, axes="ZYX", along="ZYX", gain=1)
    assert found.min() >= 0
    np.testing.assert_allclose(found.sum((1, 2)), counts.sum((1, 2)), rtol=1e-4, atol=1e-3)


def test_correlated_noise_does_not_stop_pooling(rng):
    counts = ndimage.convolve1d(10.0 * rng.poisson(scenes.still(9, 64)), [0.1, 0.25, 0.4, 0.25], 2)
    data = Acquisition(counts, Layout.of(counts.shape, "TYX"))
    assert Estimation.fit(data, Config(), 10**9).report()["along"] == "TYX"


def test_a_volume_is_seen_from_all_sides(rng):
    counts = rng.poisson(truth := scenes.tubes(24, 32))
    done = denoise_with_report(counts, axes="ZYX", gain=1)
    assert gain_from_pooling(truth, counts, done.image) > 2 and "motion" not in done.report


def test_volumes_are_pooled_in_time_whichever_axis_comes_first(rng):
    truth = np.stack([scenes.tubes(8, 24)] * 5, 1)
    counts = rng.poisson(truth)
    done = denoise_with_report(counts, axes="ZTYX", gain=1)
    assert done.report["along"] == "TZYX"
    once = denoise(counts[:, 0], axes="ZYX", gain=1)
    assert snr(truth, done.image) > snr(truth[:, 0], once) + 2


@pytest.mark.parametrize("fading", [False, True])
def test_tiles_of_blocks_equal_one_pass(fading, rng, monkeypatch):
    monkeypatch.setattr(blocks, "_VOXELS", 70 * 140 * 140)
    counts = rng.random((150, 290, 130), np.float32)
    receptive_field = blocks.of_stack(Settings(counts.shape), fading)
    run = blocks.InBlocks(
        lambda seen, _: Estimate(seen.counts + seen.counts.max((0, 1))), receptive_field
    )
    at_once = run(Observation(counts), Workspace()).rate
    np.testing.assert_allclose(at_once, counts + 1, atol=0.01)
    cut = receptive_field.tiles(whole(counts.shape), receptive_field.grid, counts.shape)
    odd = [np.s_[0:3, 285:290, 0:130], np.s_[147:150, 100:171, 5:9], np.s_[40:90, 0:1, 0:130]]
    assert len(cut) > 3
    for tile in (*cut, *odd):
        outer = receptive_field.around(tile, counts.shape)
        assert tile in odd or counts[outer].size <= receptive_field.pixels_held(
            receptive_field.grid, counts.shape
        )
        part = run(Observation(counts[outer]), Workspace()).rate
        np.testing.assert_array_equal(part[within(tile, outer)], at_once[tile])


@pytest.mark.parametrize(
    ("shape", "memory"), [((5000, 256, 256), 10**9), ((10**5, 2048, 2048), 5 * 10**8)]
)
def test_a_long_movie_fits_in_little_memory(shape, memory, rng):
    sample = [Patch(Observation(rng.poisson(2, (3, 32, 32)).astype(np.float32)))]
    fitted = METHODS["auto"].fit(sample, Settings(shape, axes="TYX"))
    data = Acquisition(np.broadcast_to(np.uint16(1), shape), Layout.of(shape, "TYX"))
    plan = Plan(METHODS["auto"], (0, 1, 2), [], (), {(): fitted})
    tile = schedule(data, plan, memory, False, shape, None).tile
    assert 18 * fitted.receptive_field.pixels_held(tile, shape) + fitted.bytes_per_block < memory


@pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_a_bright_point_has_no_moat_and_no_halo(axes, rng):
    star = 1e4 * np.exp(-(np.hypot(*(np.indices((48, 48)) - 20)) ** 2) / 2.9)
    star += 4e3 * np.exp(-(np.hypot(*(np.indices((48, 48)) - 35)) ** 2) / 0.7)
    depth = np.exp(-(np.arange(-4, 5) ** 2) / 3) if axes == "ZYX" else np.ones(9)
    truth = 0.1 + np.multiply.outer(depth, star)
    results = [denoise(rng.poisson(truth), axes=axes, along=axes, gain=1) for _ in range(3)]
    sky = np.array(results)[:, truth < 0.12] / 0.1
    low, high = np.quantile(sky, [0.002, 0.998])
    assert sky.min() >= 0 and low > 0.4 and high < 2.5


def test_a_drifting_scene_is_estimated_only_a_few_times(rng):
    """Neither its motion nor the rounding of that may pass for events, which cost far more."""
    counts, runs = rng.poisson(scenes.drifting(27, 64)).astype(np.float32), []

    def counted(seen, workspace):
        runs.append(seen)
        return ONE_PASS.apply(seen, workspace)

    sample = [Patch(Observation(counts))]
    fitted = movies.fit(lambda *_: replace(ONE_PASS, apply=counted), sample, Settings(counts.shape))
    fitted.apply(Observation(counts), Workspace())
    assert 0 < len(runs) < 9
