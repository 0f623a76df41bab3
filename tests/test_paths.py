"""What a run finds, and that it writes over nothing that it should not."""

import json
import os
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from skellamctl.io import atomic

SH = "denoise -m sh --gain 1 "


def snapshot(folder="."):
    return {
        p: p.read_bytes() for p in Path(folder).rglob("*") if p.is_file() and not p.is_symlink()
    }


def ome_store(path, values):
    axes = [{"name": name, "type": "space"} for name in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1.0, 1.0]}]}
    scales = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    group = zarr.create_group(path, zarr_format=2, attributes={"multiscales": scales})
    group.create_array("0", data=values)


def add_labels(store, name, values):
    ome_store(f"{store}/labels/{name}", values)
    group = zarr.open_group(f"{store}/labels", mode="a", zarr_format=2)
    group.attrs["labels"] = [*group.attrs.get("labels", []), name]


@pytest.fixture
def lab(cli, counts):
    """Raw data of several kinds, with links to it."""
    counts = counts[:16, :16]
    for folder in ("in/sub", "spectra"):
        Path(folder).mkdir(parents=True)
    for name in ("a.tif", "mask.tif", "in/a.tif", "in/sub/a.tif"):
        tifffile.imwrite(name, counts + 1)
    for name in ("a", "b"):
        np.savetxt(f"spectra/{name}.csv", counts.ravel(), "%d", header="counts", comments="")
    np.save("n.npy", counts)
    Path("o.npy.json").write_text('{"mine": 1}')
    Path("camera.json").write_text('{"schema": 1, "kind": "calibration", "gain": 1}')
    group = zarr.create_group("exp.zarr")
    for name in ("raw", "labels"):
        group.create_array(name, data=counts)
    zarr.create_array("one.zarr", data=counts)
    os.symlink("a.tif", "soft.tif")
    os.link("a.tif", "hard.tif")
    os.symlink(".", "here")
    os.symlink("exp.zarr/raw", "door")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (SH + "exp.zarr/raw -o exp.zarr --overwrite", "holds exp.zarr/raw"),
        (SH + "exp.zarr/raw -o exp.zarr --update", "holds exp.zarr/raw"),
        (SH + "door -o here/exp.zarr --overwrite", "holds door"),
        (SH + "exp.zarr/raw -o door/x.tif", "inside exp.zarr/raw"),
        (SH + "exp.zarr/raw --report exp.zarr/raw/r.json", "inside exp.zarr/raw"),
        (SH + "exp.zarr/raw --report exp.zarr/zarr.json", "belongs to a Zarr store"),
        (SH + "a.tif -o exp.zarr --overwrite", "also holds labels"),
        (SH + "a.tif -o new/../a.tif --overwrite", "is an input"),
        (SH + "a.tif -o new/../mask.tif", "exists"),
        (SH + "soft.tif -o a.tif --overwrite", "is an input"),
        (SH + "a.tif -o e.tif --uncertainty in/../e.tif", "replace the output"),
        (SH + "a.tif -o e.zarr --uncertainty e.zarr/u.tif", "hold the uncertainty map"),
        (SH + "a.tif -o e.zarr --report e.zarr/r.html", "inside the output"),
        (SH + "a.tif --report r.json --report here/r.json", "replace the report"),
        (SH + "a.tif -o e.npy --report e.npy.json", "replace the sidecar"),
        (SH + "a.tif -o o.npy --overwrite", "another program's"),
        (SH + "a.tif --uncertainty o.npy", "another program's"),
        (SH + "a.tif --calibration camera.json --report camera.json", "is an input"),
        (SH + "n.npy --report n.npy.json", "is an input"),
        (SH + "spectra -o out/ --report spectra/b.csv", "is an input"),
        (SH + "spectra/*.csv -o out/ --report here/spectra/b.csv", "is an input"),
        (SH + "in -o in/sub/ --overwrite", "is an input"),
        (SH + "a.tif --update --report spectra/b.csv", "own reports"),
        ("simulate exp.zarr/raw --peak 9 -o exp.zarr --overwrite", "holds exp.zarr/raw"),
        ("simulate n.npy --peak 9 -o o.npy", "another program's"),
        ("score spectra/a.csv spectra --report spectra/b.csv", "is an input"),
        ("score spectra spectra/a.csv --report spectra/b.csv", "is an input"),
        ("compare spectra -m sh --report spectra/b.csv", "is an input"),
        ("calibrate one.zarr -o one.zarr/c/0/0 --overwrite", "inside one.zarr"),
        ("calibrate a.tif --dark mask.tif -o here/mask.tif --overwrite", "is an input"),
        ("calibrate a.tif -o c.json --report in/../c.json", "replace the calibration"),
    ],
)
def test_a_colliding_path_is_refused_before_any_work(line, cause, cli, lab):
    before = snapshot()
    assert cli(line, check=False).refused(cause)
    assert snapshot() == before


def test_what_only_looks_like_a_collision_is_allowed(cli, lab):
    for flag in ("", "--overwrite"):
        cli(SH + f"exp.zarr/raw -o exp.zarr/clean.zarr {flag}")
        assert len(cli(SH + f"spectra --report spectra/r.csv --json {flag}").results) == 2
        assert len(cli(SH + f"in -o here/in/out/ --json {flag}").results) == 2
        assert len(cli(SH + f"a.tif in/../a.tif --json {flag}").results) == 1
    assert set(zarr.open_group("exp.zarr").keys()) == {"raw", "labels", "clean.zarr"}
    cli(SH + "a.tif -o one.zarr --overwrite")
    assert zarr.open_array("one.zarr").dtype == np.float32


def test_a_shell_glob_drops_earlier_outputs_but_not_raw_files_named_like_them(cli, lab):
    cli(SH + "a.tif")
    assert cli(SH + "a.tif a_denoised.tif --overwrite --json").result["input"] == "a.tif"
    shutil.copy("mask.tif", "a_denoised.tif")
    assert cli(SH + "a.tif a_denoised.tif --overwrite", check=False).refused("is an input")
    cli(SH + "a.tif -o p.png")
    for _ in range(2):  # Counts too large for PNG go to TIFF.
        listed = sorted(Path().glob("p[._]*"))
        done = cli("simulate --peak 1e6 --overwrite --json", *listed)
        assert done.result["output"] == "p_noisy.tif"


@pytest.mark.parametrize("flag", ["--overwrite", "--update"])
def test_a_store_is_kept_once_something_is_added_to_it(flag, cli, counts):
    ome_store("a.ome.zarr", counts)
    add_labels("a.ome.zarr", "cells", counts)
    for levels in (1, 2):  # Labels that came from the input are no obstacle.
        cli(SH + f"a.ome.zarr -o b.ome.zarr --levels {levels} {flag}")
    for added in ("notes.txt", "0/notes.txt"):
        Path("b.ome.zarr", added).write_text("mine")
        assert cli(SH + f"a.ome.zarr -o b.ome.zarr {flag}", check=False).refused(added, "lost")
        Path("b.ome.zarr", added).unlink()
    add_labels("b.ome.zarr", "nuclei", counts)
    assert cli(SH + f"a.ome.zarr -o b.ome.zarr {flag}", check=False).refused("labels/nuclei")


def test_skip_existing_makes_only_the_one_of_output_and_map_that_is_missing(cli, lab):
    kept = Path("mask.tif").read_bytes()
    cli(SH + "a.tif -o mask.tif --uncertainty u.tif --skip-existing")
    cli(SH + "a.tif -o b.tif --uncertainty mask.tif --skip-existing")
    assert Path("mask.tif").read_bytes() == kept
    assert tifffile.imread("u.tif").mean() < tifffile.imread("b.tif").mean()


def test_a_store_that_cannot_take_its_place_leaves_the_old_one(cli, lab, monkeypatch):
    rename, before = Path.rename, snapshot()

    def refuse_the_new(self, target):
        if (self / "new").exists():
            raise PermissionError
        return rename(self, target)

    monkeypatch.setattr(Path, "rename", refuse_the_new)
    with pytest.raises(PermissionError), atomic.staged(Path("one.zarr")) as scratch:
        (scratch / "new").mkdir(parents=True)
    assert snapshot() == before


INPUTS = "a.tif soft.tif n.npy old.npy spectra/a.csv spectra in one.zarr exp.zarr/raw".split()
IMAGES = (
    "a.tif soft.tif hard.tif mask.tif n.npy o.npy old.npy old.tif new.tif new.npy new.zarr "
    "new.zarr/x.tif one.zarr one.zarr/x.tif exp.zarr door/x.zarr spectra/b.csv in/ in/sub/ ./"
).split()
TABLES = (
    "r.json camera.json o.npy.json old.npy.json new.npy.json spectra/a.csv spectra/b.csv "
    "one.zarr/r.csv exp.zarr/zarr.json new.zarr/r.json"
).split()
MADE_HERE = {Path("old.tif"), Path("old.npy"), Path("old.npy.json")}


def drawn_run(draw):
    """A command line, its paths by option, and what it reads."""
    command = draw.choice([SH, SH, SH, "simulate --peak 9", "calibrate", "score a.tif"])
    paths = {"": draw.choice(INPUTS)}
    choices = {"--report": TABLES}
    if command == SH:
        choices |= {"-o": IMAGES, "--uncertainty": IMAGES, "--mask": ["mask.tif"]}
    elif not command.startswith("score"):
        choices["-o"] = IMAGES + TABLES * (command == "calibrate")
    for option, names in choices.items():
        if draw.random() < (0.9 if option == "-o" else 0.35):
            paths[option] = draw.choice(names)
    flags = ["--overwrite"] * 3 * ("-o" in choices) + [""]
    flags += ["--update", "--update", "--skip-existing"] * (command == SH)
    flag = draw.choice(flags)
    spellings = ["", "", "here/", "in/../", "door/../../", os.getcwd() + "/"]
    words = [word for key, name in paths.items() for word in (key, draw.choice(spellings) + name)]
    read = [paths[""], paths.get("--mask"), "a.tif" * command.startswith("score")]
    return [*command.split(), *filter(None, [*words, flag])], paths, [*filter(None, read)]


def within(path, names):
    """Whether a file is, lies in, or is the sidecar of, one of these."""
    reals = [Path(os.path.relpath(os.path.realpath(name))) for name in names]
    return any(path.is_relative_to(real) or path == Path(f"{real}.json") for real in reals)


def may_change(path, words, paths, read):
    if within(path, read) or path.parts[0] == "exp.zarr":
        return False
    if "--update" in words and path not in MADE_HERE:
        return False
    if path == Path(paths.get("--report", "")):
        return True
    if path.name == "o.npy.json" and words[0] != "calibrate":
        return False
    named = [paths[key] for key in ("-o", "--uncertainty") if key in paths]
    return bool({"--overwrite", "--update"} & {*words}) and within(path, named)


@pytest.mark.parametrize("seed", range(3))
def test_drawn_paths_change_only_outputs_that_may_be_replaced(seed, cli, lab, tmp_path_factory):
    for name in ("old.tif", "old.npy"):
        cli(SH + f"in/a.tif --levels 1 -o {name}")
    home, draw, replaced, refused = Path.cwd(), random.Random(seed), 0, 0
    for _ in range(60):
        os.chdir(shutil.copytree(home, tmp_path_factory.mktemp("drawn") / "lab", symlinks=True))
        os.remove("hard.tif")
        os.link("a.tif", "hard.tif")
        (words, paths, read), before = drawn_run(draw), snapshot()
        done, after = cli("", *words, check=False), snapshot()
        assert "unexpected" not in done.err, words
        changed = [path for path in before if after.get(path) != before[path]]
        assert [path for path in changed if not may_change(path, words, paths, read)] == [], words
        stores = [name for name in read if ".zarr" in name]
        assert not any(within(path, stores) for path in after.keys() - before.keys()), words
        replaced, refused = replaced + bool(changed), refused + ("cannot write" in done.err)
    assert replaced >= 3 and refused >= 10  # The draws meet both sides of the guard.


def test_linked_subfolders_are_followed_once(cli, lab):
    os.mkdir("disk")
    shutil.copy("a.tif", "disk/b.tif")
    for name, place in {"far": "../disk", "twin": "../disk", "latest": "sub", "loop": "."}.items():
        os.symlink(place, f"in/{name}")
    cli(SH + "in -o out/")
    assert sorted(map(str, snapshot("out"))) == ["out/a.tif", "out/far/b.tif", "out/sub/a.tif"]
    os.symlink("../out", "in/results")
    assert len(cli(SH + "in -o out/ --overwrite --json").results) == 3


@pytest.mark.parametrize(("place", "cause"), [("../unmounted", "leads nowhere"), ("..", "above")])
def test_a_link_that_cannot_be_followed_is_named(place, cause, cli, lab):
    os.symlink(place, "in/link")
    done = cli(SH + "in -o out/ --json", check=False)
    assert done.refused("in/link", cause)
    assert [r["status"] for r in json.loads(done.out)["results"]] == ["failed", "ok", "ok"]


@pytest.mark.parametrize(
    "line",
    [
        *("denoise", "simulate --peak 9", "calibrate", "compare", "score a.tif"),
        *(f"denoise a.tif {flag}" for flag in ("-o", "--uncertainty", "--mask", "--offset")),
    ],
)
def test_an_empty_path_is_wrong_usage(line, cli):
    assert cli(line, "", check=False).refused("Invalid value", code=2)
