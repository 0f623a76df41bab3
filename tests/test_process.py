"""The command as a process: its streams, its workers, and that it stays offline."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from skellamctl.jobs.execution import batch

COMMAND = [sys.executable, "-m", "skellamctl"]
needs_a_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")

# Every process runs this first. One that would load the runtime with telemetry on is ended, so
# that even a failing test sends nothing.
WATCH = """
import os, sys

class Watch:
    def find_spec(self, name, *_):
        if name == "onnxruntime":
            if os.environ.get("ORT_DISABLE_TELEMETRY") != "1":
                os._exit(3)
            open(f"loaded-{os.getpid()}", "w").close()

sys.meta_path.insert(0, Watch())
"""


@pytest.mark.parametrize("workers", [False, True])
def test_auto_stores_no_device_id_and_no_event(workers, tmp_path, counts):
    for folder in ("home", "site", "in"):
        (tmp_path / folder).mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(WATCH)
    np.save(tmp_path / "in/image.npy", counts)
    # The command takes the first file itself. These fail at once, which leaves the image, and the
    # loading of the runtime, to a worker.
    for number in range(16 * workers):
        (tmp_path / f"in/{number}.npy").touch()
    home = str(tmp_path / "home")
    environment = {
        **{key: value for key, value in os.environ.items() if not key.startswith("ORT_")},
        **dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), home),
        "PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *sys.path]),
    }
    line = "denoise in -o out/ -q -j 2 --max-memory 2GB".split()
    with subprocess.Popen([*COMMAND, *line], cwd=tmp_path, env=environment) as process:
        assert process.wait() == workers and (tmp_path / "out/image.npy").exists()
    (loaded,) = tmp_path.glob("loaded-*")
    assert (loaded.name != f"loaded-{process.pid}") == workers
    assert [p for p in Path(home).rglob("*") if p.is_file() and "numba" not in p.parts] == []


def score_with(redirection, *more, **streams):
    line = [*COMMAND, "score", "a.npy", "a.npy", *more, "--report", "r.json"]
    shell = ["sh", "-c", f'exec "$@" {redirection}', "sh", *line]
    return subprocess.run(shell, stderr=subprocess.PIPE, text=True, **streams)


def statuses():
    return [result["status"] for result in json.loads(Path("r.json").read_text())["results"]]


@needs_a_full_device
@pytest.mark.parametrize(
    ("redirection", "code", "errors"), [(">&-", 0, 0), (">&- 2>&-", 0, 0), (">/dev/full", 1, 1)]
)
def test_a_report_outlives_standard_output(redirection, code, errors, cli, counts):
    np.save("a.npy", counts)
    done = score_with(redirection)
    assert (done.returncode, statuses()) == (code, ["ok"])
    assert len(done.stderr.splitlines()) == done.stderr.count("standard output") == errors


@needs_a_full_device
def test_a_pipe_with_no_reader_and_a_full_standard_error_stop_nothing(cli, counts):
    np.save("a.npy", counts)
    reader, writer = os.pipe()
    os.close(reader)
    done = score_with("", "--json", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr, statuses()) == (0, "", ["ok"])
    assert score_with("2>/dev/full", "gone.npy").returncode == 1 and statuses() == ["ok", "failed"]


@needs_a_full_device
def test_help_on_a_full_device_is_one_line():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, "--help"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1


def test_one_unwritable_report_costs_no_other(cli, counts):
    np.save("a.npy", counts)
    Path("file").touch()
    done = cli("score a.npy a.npy --report file/r.csv --report r.json", check=False)
    assert done.refused("cannot write the report file/r.csv") and statuses() == ["ok"]


def test_the_score_table_gives_the_data_range(cli, counts):
    np.save("a.npy", counts)
    heading, row = cli("score a.npy a.npy").out.splitlines()
    assert heading.endswith("data range") and float(row.split()[-1]) == np.ptp(counts)


@pytest.mark.parametrize(("platform", "expected"), [("win32", 61), ("linux", 128)])
def test_windows_gets_at_most_61_processes(platform, expected, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        workers = batch.worker_count(128, 10**12)
    assert workers == expected


def test_a_library_with_its_own_log_level_stays_quiet():
    script = """
import logging
from skellamctl.cli.session import Session
Session([], False, None, None, False, 0)
library = logging.getLogger("library")
assert library.isEnabledFor(logging.WARNING)  # The TIFF reader listens for these.
library.setLevel(logging.INFO)
library.error("noise", exc_info=ValueError())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


# The command, with something done to it each time that a file has been read.
MEDDLING = """
import os, signal, sys
from skellamctl import io
from skellamctl.cli.main import run

class Dying:
    def __del__(self):  # Python drops any exception here, as it does in h5py's callbacks.
        signal.raise_signal(getattr(signal, os.environ["HOW"]))

def read(*arguments, read=io.read):
    {}
    return read(*arguments)

signal.signal(signal.SIGINT, signal.default_int_handler)
io.read = read
run()
"""


def meddled(action, line, **environment):
    words = [sys.executable, "-c", MEDDLING.format(action), *line.split()]
    return subprocess.run(words, capture_output=True, text=True, env=os.environ | environment)


def test_what_a_library_prints_stays_out_of_the_json(cli, counts):
    np.save("a.npy", counts)
    action = "print('chatter'); os.write(1, b'native')"
    quiet, verbose = (meddled(action, f"score a.npy a.npy --json {flag}") for flag in ("-q", "-v"))
    assert all(json.loads(done.stdout)["results"][0]["mse"] == 0 for done in (quiet, verbose))
    assert quiet.stderr == "" and "chatter" in verbose.stderr


@pytest.mark.parametrize(("how", "code"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_that_lands_in_a_destructor_still_stops_the_run(how, code, cli, counts):
    np.save("a.npy", counts)
    done = meddled("Dying()", "denoise a.npy -m sh -o b.h5", HOW=how)
    assert (done.returncode, os.listdir()) == (code, ["a.npy"])
    assert "Traceback" not in done.stderr
