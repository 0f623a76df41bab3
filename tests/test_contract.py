"""What scripts and stored files rely on. Add entries here; never change or remove one."""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import skellamctl
from skellamctl import theory
from skellamctl.cli.main import main
from skellamctl.methods.registry import METHODS

STORED = Path(__file__).parent / "stored"
SHARED = "--report --json --jobs -j --max-memory -q --quiet -v --verbose --axes --hdu --column"
SHARED += " --dataset"
WRITING = "-o --output --format --overwrite --skip-existing --gain --offset --read-noise"
METHOD = "-m --method --levels --prior --transform"
FLAGS = {
    "denoise": f"{WRITING} {METHOD} --update --calibration --along --mask --exposure --dtype "
    "--uncertainty --reference --scheduler --background",
    "simulate": f"{WRITING} --snr --peak --thin --seed",
    "score": "--scale --data-range --mask --min-snr --min-ssim",
    "calibrate": "-o --output --overwrite --dark",
    "compare": f"{METHOD} --snr --peak --trials --seed",
}
for name in ("denoise", "simulate", "score"):
    FLAGS[name] += " --bin --energy"
FLAGS["denoise"] += " --crop --strength"
FLAGS["denoise"] += " --device"
FLAGS["denoise"] += " --despike --destripe --bad-pixels --fill --cfa"
FLAGS["denoise"] += " --stack"
DEFAULTS = {
    "denoise": {"method": "auto", "gain": "auto", "transform": "undecimated"},
    "simulate": {"seed": 0, "gain": 1, "offset": 0, "read_noise": 0},
    "compare": {"trials": 1, "seed": 0},
}
SCORES = "snr_db psnr_db ssim mse data_range"
CAMERA = "gain offset read_noise"
KEYS = {
    "simulate a.tif --snr 9": f"target_snr_db scale seed {CAMERA} {SCORES}",
    "denoise a_noisy.tif --reference a.tif --uncertainty u.tif": (
        "method levels along weights estimated_snr_db estimated_input_snr_db risk_method "
        f"flux_ratio gain_source scale seed reference uncertainty {CAMERA} {SCORES}"
    ),
    "score a.tif a_noisy.tif": f"reference scale {SCORES}",
    "calibrate a_noisy.tif": f"method gain_source {CAMERA}",
    "compare a.tif -m sh --snr 3": (
        f"method levels along target_snr_db peak trials scale seed {SCORES}"
    ),
}


def unset(names):
    return dict.fromkeys(names.split())


SIGNATURES = {
    "denoise": (
        "array",
        DEFAULTS["denoise"]
        | unset(
            "levels prior offset read_noise axes along channel_axis mask exposure jobs max_memory"
        ),
    ),
    "denoise_with_report": ("array", {"uncertainty": False} | unset("jobs max_memory")),
    "simulate": ("array", DEFAULTS["simulate"] | unset("snr_db peak thin")),
    "score": ("reference estimate", {"scale": 1} | unset("data_range mask axes channel_axis")),
}
SIGNATURES["denoise"][1].update(unset("calibration progress"))
SIGNATURES["denoise"][1].update(unset("background"))
SIGNATURES["denoise"][1].update(strength=1, crop=None)
SIGNATURES["denoise"][1].update(device="cpu")
SIGNATURES["denoise"][1].update(unset("bad_pixels cfa"), fill=False, despike=False, destripe=False)
SIGNATURES["fit"] = ("array", {})
SIGNATURES["calibrate"] = ("array", unset("dark axes channel_axis"))
CLASSES = {"Denoiser": "apply", "Calibration": "save load"}
RESULTS = {"Denoised": "image report uncertainty", "Simulated": "counts scale", "Scores": SCORES}
RESULTS["Calibration"] = f"{CAMERA} method maps"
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
        *SHARED.split(),
    }
    assert DEFAULTS.get(command, {}).items() <= {p.name: p.default for p in parameters}.items()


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
