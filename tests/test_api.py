"""Fitting once, calibrating, progress, and mistakes in a call."""

import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import skellamctl
from skellamctl import Calibration, SkellamError, calibrate, denoise, denoise_with_report, fit


@pytest.mark.parametrize("method", ["auto", "context", "learned", "sh", "fisz-gsm"])
def test_fit_then_apply_is_denoise_and_a_pickled_fit_serves_another_image(method, coins, rng):
    light = coins / 20
    first, second = 3 * rng.poisson(light[:96, :96]), 3 * rng.poisson(light[:110, :80])
    denoiser = fit(first, method=method)
    np.testing.assert_array_equal(denoiser.apply(first), denoise(first, method=method))
    assert (denoiser.report["gain"], denoiser.report["method"]) == (3, method)
    served = pickle.loads(pickle.dumps(denoiser)).apply(second)
    own, shared = (
        skellamctl.score(3 * light[:110, :80], g).snr_db
        for g in (denoise(second, method=method), served)
    )
    assert shared > own - 0.3
    assert len(pickle.dumps(denoiser)) < first.nbytes  # It holds no image.


def test_a_fit_serves_other_lengths_maps_and_dask_but_not_other_axes(rng):
    movie = rng.poisson(3, (6, 40, 40))
    pooled = fit(movie, axes="TYX", along="TYX")
    assert pooled.apply(movie[:3]).std() < 0.3
    lazy = pooled.apply(da.from_array(movie, (2, 20, 40)))
    np.testing.assert_allclose(lazy.compute(), pooled.apply(movie), rtol=1e-5)
    assert pooled.apply(movie, exposure=np.full((40, 40), 2)).mean() == pytest.approx(
        movie.mean() / 2, rel=1e-4
    )
    with pytest.raises(SkellamError, match="6 entries along Q"):
        fit(movie, method="sh").apply(movie[:3])
    with pytest.raises(SkellamError, match="axes YX, not QYX"):
        fit(movie[0], method="sh").apply(movie)


def test_a_calibration_is_the_commands_and_survives_a_file(cli, rng):
    light = np.linspace(1, 50, 64) * np.ones((20, 64, 1))
    frames, darks = (4 * rng.poisson(f) + rng.normal(100, 3, f.shape) for f in (light, 0 * light))
    found = calibrate(frames, dark=darks)
    assert (found.gain, found.offset, found.read_noise) == pytest.approx((4, 100, 3), rel=0.03)
    found.save("ours.json")
    np.save("frames.npy", frames), np.save("darks.npy", darks)
    cli("calibrate frames.npy --dark darks.npy -o theirs.json")
    assert Calibration.load("ours.json") == Calibration.load("theirs.json") == found
    report = denoise_with_report(frames[0], method="sh", calibration=found, read_noise=1).report
    assert (report["gain"], report["read_noise"], report["gain_source"]) == (
        found.gain,
        1,
        "calibration",
    )
    stored = Path(__file__).parent / "stored/v1/calibration.json"
    assert Calibration.load(stored).gain == json.loads(stored.read_text())["gain"]
    with pytest.raises(SkellamError, match="gain"):
        Calibration(-1)
    with pytest.raises(SkellamError, match="not be a str"):
        denoise(frames[0], calibration="ours.json")


def test_progress_rises_to_one(rng):
    shares = []
    denoise_with_report(
        rng.poisson(3, (900, 900)), method="sh", uncertainty=True, progress=shares.append
    )
    assert shares == sorted(shares) and len(set(shares)) > 4
    assert shares[-1] == 1 > shares[-2] > 0.9


@pytest.mark.parametrize("after", [0, 0.1])
def test_raising_in_progress_stops_the_work(after, rng):
    counts, reads, stops = rng.poisson(3, (64, 300, 300)), [], []

    def progress(share):
        if share >= after:
            stops.append(len(reads))
            raise KeyboardInterrupt

    source = da.from_array(counts, (1, 300, 300)).map_blocks(
        lambda b: reads.append(1) or b, meta=counts[:0]
    )
    with pytest.raises(KeyboardInterrupt):
        denoise_with_report(source, method="sh", jobs=2, progress=progress)
    assert len(stops) == 1 and len(reads) - stops[0] <= 8


@pytest.mark.parametrize("function", [denoise, denoise_with_report, fit])
def test_a_mistyped_keyword_is_the_callers_mistake(function, counts):
    with pytest.raises(TypeError, match=rf"^{function.__name__}\(\) got .* 'methd'"):
        function(counts, methd="sh")


def test_theory_needs_no_import_of_its_own():
    code = "import skellamctl; print(skellamctl.theory.moments(1, 4)[1])"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == 4


def test_every_public_function_documents_its_parameters():
    functions = [getattr(skellamctl, name) for name in skellamctl.__all__ if name.islower()]
    functions += [getattr(skellamctl.theory, name) for name in skellamctl.theory.__all__]
    for function in (*functions, skellamctl.Denoiser.apply, Calibration.load):
        _, _, described = inspect.getdoc(function).partition("Parameters\n---")
        entries = [line.partition(" : ")[0] for line in described.splitlines() if line[:1] != " "]
        named = {name.strip("* ") for entry in entries for name in entry.split(",")}
        assert {*inspect.signature(function).parameters, "Returns"} - {"self"} <= named, function
