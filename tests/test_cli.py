"""Folders, names, reports and exit codes."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image

import skellamctl

ROOT = Path(__file__).parents[1]


def files(folder="."):
    return sorted(str(p.relative_to(folder)) for p in Path(folder).rglob("*") if p.is_file())


@pytest.fixture
def tree(cli, counts):
    Path("in/sub dir").mkdir(parents=True)
    for name in ("a.tif", "sub dir/é b.TIF"):
        tifffile.imwrite(f"in/{name}", counts)
    for name in ("._a.tif", ".DS_Store", "Thumbs.db", "notes.txt"):
        Path("in", name).write_text("not an image")


def test_a_folder_is_mirrored_and_resumed(cli, tree):
    cli("denoise -m sh in -o out")
    assert files("out") == ["a.tif", "sub dir/é b.tif"]
    os.remove("out/a.tif")
    again = cli("denoise -m sh in -o out --json", check=False)
    assert again.refused("exists", "--overwrite") and [r["status"] for r in again.results] == [
        "ok",
        "failed",
    ]
    assert {r["status"] for r in cli("denoise -m sh in -o out --skip-existing --json").results} == {
        "skipped"
    }


@pytest.mark.parametrize("line", ["in", "in -o in/out", "in/**/*.[tT][iI][fF]"])
def test_a_run_never_takes_its_own_outputs(line, cli, tree):
    for _ in range(2):
        assert len(cli(f"denoise -m sh {line} --overwrite --json").results) == 2


def test_colliding_names(cli, tree, counts):
    Image.fromarray(counts[::-1]).save("in/a.png")
    cli("denoise -m sh in -o out")
    assert files("out")[:2] == ["a.png.tif", "a.tif"]
    assert all(result["snr_db"] > 8 for result in cli("score in out --json").results)
    tifffile.imwrite("a.tif", counts)
    assert (
        cli("denoise a.tif in/a.tif -o both/", check=False).err.count("would also be written") == 2
    )
    assert not Path("both").exists()


def test_one_bad_file_stops_nothing(cli, tree):
    Path("in/0.tif").write_bytes(b"II*\0garbage")
    assert cli("denoise -m sh in -o out", check=False).refused("0.tif")
    assert len(files("out")) == 2


def test_folders_pair_by_name_and_each_file_has_its_own_noise(cli, moon):
    Path("clean").mkdir()
    for name in "ab":
        Image.fromarray(moon).save(f"clean/{name}.png")
    cli("simulate clean -o noisy --snr 5")
    assert Path("noisy/a.png").read_bytes() != Path("noisy/b.png").read_bytes()
    made = cli("denoise -m sh noisy --reference clean --json").results
    scored = cli("score clean noisy --json --report r.json --report r.csv").results
    assert [r["snr_db"] for r in scored] == pytest.approx(
        [5, made[0]["snr_db"], 5, made[1]["snr_db"]], abs=0.1
    )
    assert json.loads(Path("r.json").read_text()) == {
        "schema": 1,
        "results": scored,
        "version": skellamctl.__version__,
    }
    with open("r.csv") as file:
        assert [float(row["ssim"]) for row in csv.DictReader(file)] == [r["ssim"] for r in scored]


def test_score_undoes_a_simulated_camera_and_gates(cli, moon):
    Image.fromarray(moon).save("a.png")
    cli("simulate a.png --snr 10 --gain 8 --offset 300")
    assert cli("score a.png a_noisy.png --min-snr 9.5 --json").result["snr_db"] == pytest.approx(
        10, abs=0.1
    )
    assert cli("score a.png a_noisy.png --min-snr 11", check=False).refused("below --min-snr 11")
    assert cli("score a.png a_noisy.png --min-ssim 0.9", check=False).refused("below --min-ssim")
    assert cli("score a.png a.png --min-snr 99 --json").result["snr_db"] is None


def test_compare(cli, moon):
    np.save("image.npy", moon[:64, :64])
    np.save("signal.npy", moon[100])
    done = cli(
        "compare image.npy signal.npy -m sh -m tn --snr 0 --peak 30 --trials 3 --json --report "
        "c.csv"
    )
    summary = json.loads(done.out)["summary"]
    assert len(done.results) == 8 and len(summary) == 4
    means = [r["snr_db"] for r in done.results if (r["method"], r["target_snr_db"]) == ("sh", 0)]
    assert summary[0]["runs"] == 6 and summary[0]["snr_db_mean"] == pytest.approx(np.mean(means))
    assert summary[0]["snr_db_min"] < summary[0]["snr_db_median"] < summary[0]["snr_db_max"]
    assert Path("c.csv").read_text().count("summary") == 4


def test_uncertainty_file(cli, counts):
    tifffile.imwrite("a.tif", counts * 5 + 100)
    cli("denoise a.tif --gain 5 --offset 100 --uncertainty se.fits")
    from astropy.io import fits

    assert 0 < np.median(fits.getdata("se.fits")) < 5 * 2
    assert cli("denoise a.tif -o b.tif --uncertainty b.tif", check=False).refused(
        "replace the output"
    )


def test_names_stay_text(cli, counts):
    for name in ("=SUM(1).tif", "new\nline\x1b[31m.tif"):
        tifffile.imwrite(name, counts)
    done = cli("denoise -m sh . --report r.csv")
    assert "\x1b" not in done.out and len(done.out.splitlines()) == 3
    with open("r.csv") as file:
        assert next(csv.DictReader(file))["input"] == "'=SUM(1).tif"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("denoise a.tif -m skelam", ["no method"]),
        ("denoise a.tif -m anscombe", ["did you mean 'anscombe-sure'"]),
        ("denoise a.tif --gain nan", ["--gain", "finite"]),
        ("denoise a.tif --offset inf", ["--offset"]),
        ("denoise a.tif --max-memory lots", ["500MB"]),
        ("denoise a.tif --prior gaussian", ["sb"]),
        ("denoise a.tif -o b.xyz", ["names no format"]),
        ("denoise a.tif --format czi", ["cannot be written"]),
        ("denoise a.tif --report r.pdf", [".html"]),
        ("denoise a.tif --overwrite --skip-existing", ["only one"]),
        ("simulate a.tif", ["exactly one"]),
        ("simulate a.tif --snr nan", ["finite"]),
        ("simulate a.tif --thin 2", ["at most 1"]),
    ],
)
def test_wrong_usage(line, words, cli):
    assert cli(line, check=False).refused(*words, code=2)


@pytest.mark.parametrize("command", ["denoise", "simulate", "score", "calibrate", "compare"])
def test_help_has_an_example(command, cli):
    assert f"  skellamctl {command} " in cli(f"{command} --help").out


def test_help_lists_skellam_methods_first_and_loads_nothing_heavy():
    script = (
        "import sys, atexit; atexit.register(lambda: print(*sys.modules))\n"
        "from skellamctl.cli.main import run; run()"
    )
    out = subprocess.check_output([sys.executable, "-c", script, "denoise", "--help"], text=True)
    assert out.index("Skellam estimators:") < out.index("rivals:")
    assert not {"numpy", "numba", "scipy", "tifffile", "tqdm"} & set(out.splitlines()[-1].split())


def test_shell_completion():
    words = {
        "_SKELLAMCTL_COMPLETE": "bash_complete",
        "COMP_WORDS": "skellamctl denoise -m fi",
        "COMP_CWORD": "3",
    }
    out = subprocess.check_output(
        [sys.executable, "-m", "skellamctl"], env=os.environ | words, text=True
    )
    assert out.split() == ["plain,fisz-sure", "plain,fisz-gsm"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("plain", [False, True])
def test_a_terminal_gets_a_bar_and_colour_unless_no_color(plain, tmp_path):
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    command = [sys.executable, "-m", "skellamctl", "denoise", str(tmp_path / "gone.tif")]
    subprocess.run(command, stderr=theirs, env=os.environ | {"NO_COLOR": "1" * plain})
    shown = os.read(ours, 9999)
    assert b"0%|" in shown and (b"\x1b[31m" in shown) != plain


def test_runs_where_no_cache_can_be_written(tmp_path, counts):
    np.save(tmp_path / "a.npy", counts)
    script = (
        "from numba.core import caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "from skellamctl.cli.main import run; run()"
    )
    subprocess.run(
        [sys.executable, "-c", script, "denoise", "-m", "sh", "a.npy"], cwd=tmp_path, check=True
    )
    assert np.load(tmp_path / "a_denoised.npy").sum() == pytest.approx(counts.sum())


def test_kernels_are_compiled_once_and_a_damaged_cache_is_rebuilt(tmp_path):
    (tmp_path / "job.py").write_text(
        "import numpy as np\n"
        "from skellamctl.runtime.jit import kernel\n"
        "@kernel\n"
        "def doubled(values): return 2 * values\n"
        "print(doubled(np.arange(4)).sum(), len(doubled.stats.cache_hits))\n"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        return subprocess.check_output(
            [sys.executable, tmp_path / "job.py"], env=environment
        ).split()

    assert [run(), run()] == [[b"12", b"0"], [b"12", b"1"]]
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    assert [run(), run()] == [[b"12", b"0"], [b"12", b"1"]]


def test_kernels_run_when_the_disk_is_too_full_to_cache_them(tmp_path):
    (tmp_path / "job.py").write_text(
        "import resource, signal, numpy as np\n"
        "from skellamctl.runtime.jit import kernel\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\n"
        "@kernel\n"
        "def doubled(values): return 2 * values\n"
        "print(doubled(np.arange(4)).sum(), doubled(np.arange(4.0)).sum())\n"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    output = subprocess.check_output([sys.executable, tmp_path / "job.py"], env=environment)
    assert output.split() == [b"12", b"12.0"]


def test_make_batch_redoes_only_what_is_stale(cli, tree, tmp_path):
    os.rename("in", "my $files")

    def batch(method):
        names = [
            f"IN={tmp_path}/my $files",
            f"OUT={tmp_path}/out 'put",
            f"REF={tmp_path}/my $files",
        ]
        command = [
            "make",
            "-C",
            ROOT,
            "batch",
            f"BIN={Path(sys.executable).parent}",
            f"METHOD={method}",
            *names,
        ]
        subprocess.run(command, check=True, env={"PATH": os.environ["PATH"]})
        return np.array([p.stat().st_mtime_ns for p in sorted(Path("out 'put").rglob("*.tif"))])

    first = batch("sh")
    os.utime("my $files/a.tif")
    second = batch("sh")
    assert (second > first).tolist() == [True, False]
    assert (batch("ss") > second).all() and Path("out 'put/scores.csv").exists()


@pytest.mark.parametrize(
    "line", ["denoise a.npy -m sh -o b.npy", "simulate a.npy --peak 5 -o b.npy"]
)
def test_an_output_too_large_for_the_disk_is_refused_before_the_work(
    line, cli, counts, monkeypatch
):
    np.save("a.npy", counts)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=2000))
    assert cli(line, check=False).refused("its output needs") and not Path("b.npy").exists()
    if line.startswith("denoise"):
        cli(f"{line} --crop :16,:16")


def test_a_ptus_frames_and_arrival_times_are_summed_on_request(cli, rng):
    photons = rng.poisson(0.5, (4, 12, 12, 1, 8)).astype(np.uint8)
    pytest.importorskip("ptufile").imwrite("a.ptu", photons, 8e-9, 1e-9, 1e-4)
    np.save("all.npy", np.ones((12, 12), bool))
    line = "measure a.ptu --regions all.npy --json --bin-times 4 --bin-frames"
    totals = [row["total"] for row in cli(line, "all").result["regions"]]
    assert totals == [photons[..., :4].sum(), photons[..., 4:].sum()]
    assert cli(line, "0", check=False).refused("--bin-frames", code=2)


def test_a_plain_run_loads_none_of_scipys_slow_modules(counts, tmp_path):
    np.save(tmp_path / "a.npy", counts)
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "skellamctl",
        "denoise",
        tmp_path / "a.npy",
    ]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "onnxruntime" in loaded
    assert not [name for name in ("ndimage", "optimize", "fft") if f"scipy.{name}" in loaded]
