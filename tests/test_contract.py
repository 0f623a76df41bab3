"""Today's interface: the flags, report keys and Python names that scripts can rely on."""

import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import skellamctl
from skellamctl import theory
from skellamctl.cli.main import main
from skellamctl.methods.registry import METHODS

STORED = Path(__file__).parent / "stored"
EVERY_COMMAND = """
    --axes --hdu --dataset --column --report --json -j --jobs --max-memory -q --quiet -v --verbose
"""
BINNING = "--bin --energy --bin-frames --bin-times"
FLAGS = {
    "denoise": f"""
        -o --output --format --overwrite --skip-existing --update --dtype
        --uncertainty --significance
        -m --method --levels --prior --transform --along --strength --device
        --gain --offset --read-noise --calibration --despike --destripe --cfa
        --crop --mask --bad-pixels --fill --exposure --background --stack {BINNING}
        --reference --scheduler
    """,
    "measure": f"""
        --regions --stack --gain --offset --read-noise --calibration
        --mask --bad-pixels --exposure --background {BINNING}
    """,
    "simulate": f"""
        -o --output --format --overwrite --skip-existing
        --snr --peak --thin --seed --gain --offset --read-noise {BINNING}
    """,
    "score": f"--scale --data-range --mask --min-snr --min-ssim {BINNING}",
    "calibrate": "-o --output --overwrite --dark",
    "compare": f"""
        -m --method --levels --prior --transform --snr --peak --trials --seed --held-out
        --gain --offset --read-noise --calibration --mask --bad-pixels --exposure {BINNING}
    """,
}
DEFAULTS = {
    "denoise": {"method": "auto", "gain": "auto", "transform": "undecimated", "strength": 1},
    "simulate": {"seed": 0, "gain": 1, "offset": 0, "read_noise": 0},
    "compare": {"trials": 1, "seed": 0},
}
SCORES = "snr_db psnr_db ssim mse data_range"
CAMERA = "gain offset read_noise"
KEYS = {
    "simulate a.tif --snr 9": f"target_snr_db scale seed {CAMERA} {SCORES}",
    "denoise a_noisy.tif --reference a.tif --uncertainty u.tif --significance s.tif": (
        "significance significance_threshold detection_limit "
        "method levels along weights estimated_snr_db estimated_input_snr_db risk_method "
        f"flux_ratio gain_source scale seed reference uncertainty {CAMERA} {SCORES}"
    ),
    "measure a_noisy.tif --regions a.tif": f"regions gain_source {CAMERA}",
    "score a.tif a_noisy.tif": f"reference scale {SCORES}",
    "calibrate a_noisy.tif": f"method gain_source {CAMERA}",
    "compare a_noisy.tif -m sh --held-out": (
        f"method levels along trials seed snr_db gained_db gained_db_error gain_source {CAMERA}"
    ),
    "compare a.tif -m sh --snr 3": (
        f"method levels along target_snr_db peak trials scale seed {SCORES}"
    ),
}


def unset(names):
    return dict.fromkeys(names.split())


OPTIONS = {
    **DEFAULTS["denoise"],
    **unset("levels prior along offset read_noise calibration cfa axes channel_axis crop"),
    **unset("mask bad_pixels exposure background jobs max_memory progress"),
    **dict.fromkeys(("despike", "destripe", "fill"), False),
    "device": "cpu",
}
# Each function's positional arguments, and its keywords with their defaults.
SIGNATURES = {
    "denoise": ("array", OPTIONS),
    "denoise_with_report": ("array", OPTIONS | {"uncertainty": False, "significance": False}),
    "fit": ("array", OPTIONS),
    "measure": (
        "array regions",
        {"gain": "auto"}
        | unset("offset read_noise calibration axes channel_axis energy max_memory")
        | unset("mask bad_pixels exposure background"),
    ),
    "calibrate": ("array", unset("dark axes channel_axis")),
    "simulate": ("array", DEFAULTS["simulate"] | unset("snr_db peak thin")),
    "score": ("reference estimate", {"scale": 1} | unset("data_range mask axes channel_axis")),
}
CLASSES = {"Denoiser": "apply", "Calibration": "save load"}
RESULTS = {
    "Denoised": "image report uncertainty significance",
    "Calibration": f"{CAMERA} method maps",
    "Measured": "regions report",
    "Simulated": "counts scale",
    "Scores": SCORES,
}
THEORY = {
    "bayes_rule": "method sigma prior",
    "fit_rule": "method y t prior",
    "logpmf": "y x s",
    "moments": "x s",
    "pmf": "y x s",
    "pmf_by_recursion": "largest x s",
    "pmf_derivatives": "y x s",
    "sample": "x s seed",
    "score_shrinkage": "y s sigma prior implicit",
    "shrinkage_bound": "y s sigma prior",
    "unbiased_risk": "rule y t",
}


@pytest.mark.parametrize("command", FLAGS)
def test_flags_and_defaults(command):
    parameters = main.commands[command].params
    assert {flag for p in parameters for flag in p.opts if flag[0] == "-"} == {
        *FLAGS[command].split(),
        *EVERY_COMMAND.split(),
    }
    assert DEFAULTS.get(command, {}).items() <= {p.name: p.default for p in parameters}.items()


def test_help_loads_no_numerical_library():
    line = [sys.executable, "-X", "importtime", "-m", "skellamctl", "denoise", "--help"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert "--despike" in done.stdout and "click" in done.stderr and "numpy" not in done.stderr


def test_method_names():
    rivals = "anscombe-sure fisz-sure fisz-gsm auh aus ch cs kolaczyk tn"
    assert " ".join(METHODS) == f"auto context learned ss sh hf sb sbg sbl sbt {rivals}"


def test_report_keys(cli, counts):
    tifffile.imwrite("a.tif", counts)
    for line, keys in KEYS.items():
        done = cli(f"{line} --json")
        assert json.loads(done.out)["schema"] == 1
        assert set(done.result) == {
            *keys.split(),
            *"input output status error warnings seconds".split(),
        }


def test_python_names():
    assert set(skellamctl.__all__) == {
        *SIGNATURES,
        *RESULTS,
        *CLASSES,
        "SkellamError",
        "SkellamWarning",
    }
    for name, (positional, keywords) in SIGNATURES.items():
        found = inspect.signature(getattr(skellamctl, name)).parameters.values()
        assert [p.name for p in found if p.kind == p.POSITIONAL_OR_KEYWORD] == positional.split()
        assert {p.name: p.default for p in found if p.kind == p.KEYWORD_ONLY} == keywords
    for name, methods in CLASSES.items():
        assert all(callable(getattr(getattr(skellamctl, name), m)) for m in methods.split())
    for name, fields in RESULTS.items():
        result = getattr(skellamctl, name)
        assert [field.name for field in dataclasses.fields(result)] == fields.split()
        assert result.__dataclass_params__.frozen
    assert {
        name: " ".join(inspect.signature(getattr(theory, name)).parameters)
        for name in theory.__all__
    } == THEORY
    assert issubclass(skellamctl.SkellamError, ValueError)


@pytest.mark.parametrize("folder", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_stored_files_open_and_mean_the_same(folder, cli):
    for old in json.loads((folder / "report.json").read_text())["results"]:
        new = cli("score --json", folder / "clean.png", folder / old["input"]).result
        assert old.keys() <= new.keys()
        for key in (*SCORES.split(), "scale"):
            assert new[key] == pytest.approx(old[key], rel=1e-6)
    noisy, calibration = folder / "clean_noisy.png", folder / "calibration.json"
    used = cli("denoise -m sh -o a.tif --json", noisy, "--calibration", calibration).result
    assert all(used[key] == json.loads(calibration.read_text())[key] for key in CAMERA.split())
    cli("denoise -m sh -o b.tif", noisy)  # A named method keeps its definition.
    np.testing.assert_allclose(
        tifffile.imread("b.tif"), tifffile.imread(folder / "denoised.tif"), rtol=1e-3
    )


def test_a_stored_thinned_copy_is_still_judged_by_its_full_data(cli):
    result = cli("score --json", STORED / "v3/clean.png", STORED / "v3/thinned.tif").result
    assert result["snr_db_error"] > 0
