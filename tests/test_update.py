"""``--update`` and ``make batch`` redo what has changed, and replace only their own outputs."""

import csv
import dataclasses
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from skellamctl import __version__, io
from skellamctl.io.request import Request
from skellamctl.methods.registry import METHODS
from skellamctl.model.errors import SkellamError
from skellamctl.model.record import Record

TESTS = Path(__file__).parent


@pytest.fixture
def update(cli, counts):
    """Runs a line twice. Says whether the first run did work; the second never may."""
    for name in ("a", "mask", "flat", "dark"):
        tifffile.imwrite(f"{name}.tif", counts if name == "a" else np.ones_like(counts))
    Path("camera.json").write_text('{"schema": 1, "gain": 1}')

    def redone(line):
        first, second = (cli(f"denoise -m sh --update --json {line}").result for _ in range(2))
        assert second["status"] == "skipped"
        return first["status"] == "ok"

    return redone


@pytest.mark.parametrize("extension", "tif ome.tif fits fz png jpg npy csv mrc zarr".split())
def test_every_record_holds_what_update_needs(extension, update):
    assert update(f"a.tif -o b.{extension}")
    assert update(f"a.tif -o b.{extension} --levels 1")


def test_each_option_that_changes_the_output_counts(update):
    for option in (
        *("-m ss", "--levels 2", "--transform decimated", "--along X", "--axes TX"),
        *("--gain 2", "--offset 1", "--read-noise 1", "--dtype uint16", "--offset dark.tif"),
        *("--mask mask.tif", "--exposure flat.tif", "--calibration camera.json"),
    ):
        assert update("a.tif") and update(f"a.tif {option}"), option
    assert update("a.tif --mask flat.tif") and update("a.tif --exposure flat.tif")


def test_other_options_and_moved_folders_do_not(update, cli):
    cli("denoise -m sh a.tif")
    assert not update("a.tif -j 1 --max-memory 90MB --report r.json --report r.csv")
    assert not update("a.tif --report r.html") and not update("a.tif --report r.html")
    os.mkdir("moved")
    for name in ("a.tif", "a_denoised.tif"):
        os.rename(name, f"moved/{name}")
    assert not update("moved/a.tif")


@pytest.mark.parametrize("name", ["a.tif", "mask.tif", "flat.tif", "dark.tif", "camera.json"])
def test_any_input_with_an_older_date_or_another_size_counts(name, update):
    line = "a.tif --mask mask.tif --exposure flat.tif --offset dark.tif --calibration camera.json"
    update(line)
    os.utime(name, (1e9, 1e9))
    assert update(line)
    with open(name, "ab") as file:
        file.write(b"\n")
    os.utime(name, (1e9, 1e9))
    assert update(line)


def test_chunks_sidecars_and_names_count(update, counts):
    array = zarr.create_array("a.zarr", data=counts, chunks=(16, 16))
    update("a.zarr")
    array[16:32, 16:32] = 9
    assert update("a.zarr")
    np.save("n.npy", counts)
    update("n.npy")
    Path("n.npy.json").write_text(Record("noisy", gain=2.0).to_json())
    assert update("n.npy")
    shutil.copy2("a.tif", "twin.tif")
    assert update("a.tif -o b.tif") and update("twin.tif -o b.tif")


def test_an_uncertainty_map_is_kept_current_on_its_own(update):
    update("a.tif --uncertainty u.tif")
    old = tifffile.imread("u.tif")
    update("a.tif --gain 4")
    date = os.stat("a_denoised.tif").st_mtime_ns
    assert update("a.tif --gain 4 --uncertainty u.tif")
    assert (tifffile.imread("u.tif") != old).any()
    assert os.stat("a_denoised.tif").st_mtime_ns == date


def test_an_output_with_the_first_schema_is_redone_once(update):
    shutil.copy(TESTS / "stored/v1/denoised.tif", "old.tif")
    shutil.copy(TESTS / "stored/v1/clean_noisy.png", "noisy.png")
    assert update("noisy.png -o old.tif")


def test_raw_simulated_and_unreadable_files_are_not_replaced(update, cli):
    cli("simulate a.tif --peak 9 -o noisy.tif")
    Path("junk.tif").write_bytes(b"II*\0junk")
    for name in ("flat.tif", "noisy.tif", "junk.tif"):
        before = Path(name).read_bytes()
        for option in ("-o", "--uncertainty"):
            done = cli(f"denoise -m sh a.tif --update {option} {name}", check=False)
            assert done.refused(name, "--update leaves it") and Path(name).read_bytes() == before


@pytest.mark.parametrize("fields", [{"options": "ab"}, {"options": 1, "inputs": "ab"}])
def test_a_damaged_provenance_is_refused(fields):
    with pytest.raises(SkellamError, match="digests"):
        Record.from_json(json.dumps({"schema": 2, "kind": "denoised", **fields}))


def test_make_batch_scores_present_inputs_and_spares_raw_files(cli, counts, tmp_path):
    def batch(**folders):
        names = [f"{key}={tmp_path / name}" for key, name in folders.items()]
        make = ["make", "-C", TESTS.parent, f"BIN={Path(sys.executable).parent}", "METHOD=sh"]
        return subprocess.run([*make, "batch", *names], capture_output=True).returncode

    def scores():
        with open("out/scores.csv") as file:
            return {Path(row["output"]).name: float(row["snr_db"]) for row in csv.DictReader(file)}

    os.makedirs("in/sub")
    for name in ("in/sub/a.tif", "in/b.tif"):
        tifffile.imwrite(name, counts)
    shutil.copytree("in", "truth")
    assert batch(IN="in", OUT="out", REF="truth") == 0
    first = scores()
    os.remove("in/b.tif")
    assert batch(IN="in", OUT="out", REF="truth") == 0
    assert len(first) == 2 and scores() == {"a.tif": first["a.tif"]}
    assert batch(IN="out", OUT="truth") != 0
    assert Path("truth/sub/a.tif").read_bytes() == Path("in/sub/a.tif").read_bytes()


def test_an_upgrade_redoes_only_methods_that_change(update, monkeypatch):
    from skellamctl.jobs.commands import denoised_part, denoising

    # Only the registry's word matters here, so the quickest method stands in for auto.
    assert METHODS["ss"].frozen and not METHODS["auto"].frozen
    monkeypatch.setitem(METHODS, "ss", dataclasses.replace(METHODS["ss"], frozen=False))
    assert update("a.tif") and update("a.tif -m ss -o b.tif")
    for module in (denoising, denoised_part):
        monkeypatch.setattr(module, "__version__", "99")
    assert not update("a.tif") and update("a.tif -m ss -o b.tif")
    assert io.read(Path("b.tif"), Request(10**9))[0].record.version == "99"


def test_reports_name_the_version(update):
    update("a.tif --report r.json --report r.csv")
    assert json.loads(Path("r.json").read_text())["version"] == __version__
    assert next(csv.DictReader(Path("r.csv").read_text().splitlines()))["version"] == __version__
