"""OME-Zarr plates and bioformats2raw stores are denoised whole."""

import shutil
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.hcs import HCS

from skellamctl import denoise

SH = "denoise -m sh --gain 1 "


def field(group, name, counts):
    axes = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "yx"]
    levels = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [2.0**n] * 2}]}
        for n in range(2)
    ]
    scales = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": levels}]}
    image = group.create_group(name, attributes=scales)
    for n in range(2):
        image.create_array(str(n), data=counts[:: 2**n, :: 2**n])


def plate(path, counts):
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    columns = [{"name": "1"}, {"name": "2"}]
    about = {"version": "0.4", "rows": [{"name": "A"}], "columns": columns, "wells": wells}
    row = zarr.create_group(path, zarr_format=2, attributes={"plate": about}).create_group("A")
    for n in (1, 2):
        listed = {"well": {"version": "0.4", "images": [{"path": "0"}]}}
        field(row.create_group(str(n), attributes=listed), "0", n * counts)


@pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
def test_a_plate(cli, counts):
    plate("a.zarr", counts)
    zarr.consolidate_metadata("a.zarr")
    Path("a.zarr/A/notes.txt").write_text("kept")
    result = cli(SH + "a.zarr -o b.zarr --json").result
    assert [image["name"] for image in result["images"]] == ["A/1/0", "A/2/0"]
    out = zarr.open_group("b.zarr", mode="r")
    HCS.from_zarr(out)
    np.testing.assert_array_equal(out["A/2/0/0"], denoise(2 * counts, method="sh", gain=1))
    assert out["A/1/0/1"].dtype == np.float32 and Path("b.zarr/A/notes.txt").read_text() == "kept"
    assert cli(SH + "a.zarr -o b.zarr --update --json").result["status"] == "skipped"
    cli(SH + "a.zarr -o b.zarr --update --levels 2")
    assert cli(SH + "b.zarr -o a.zarr --overwrite", check=False).refused("would be lost")
    Path("b.zarr/A/1/results.csv").write_text("mine")
    assert cli(SH + "a.zarr -o b.zarr --overwrite", check=False).refused("results.csv")
    shutil.rmtree("a.zarr/A/2/0")
    assert cli(SH + "a.zarr", check=False).refused("A/2/0", "not in it")


@pytest.mark.parametrize("listed", [False, True])
def test_bioformats2raw_series_and_their_xml(listed, cli, counts):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for n in (1, 2):
            file.write(n * counts)
    root = zarr.create_group("a.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    root.create_group("OME", attributes={"series": ["0", "1"]} if listed else {})
    Path("a.zarr/OME/METADATA.ome.xml").write_text(tifffile.tiffcomment("a.ome.tif"))
    for n in (1, 2):
        field(root, str(n - 1), n * counts)
    cli(SH + "a.zarr -o b.zarr")
    described = ome_types.from_xml(Path("b.zarr/OME/METADATA.ome.xml").read_text())
    assert [image.pixels.type.value for image in described.images] == ["float"] * 2
    cli(SH + "a.ome.tif -o c.zarr")
    np.testing.assert_array_equal(*(zarr.open(f"{n}.zarr", mode="r")["1/0"] for n in "bc"))


def test_a_well_that_was_never_written_stays_empty(cli, counts):
    plate("a.zarr", counts)
    shutil.rmtree("a.zarr/A/1")
    assert "well A/1" in cli(SH + "a.zarr -o b.zarr").err
    assert [*zarr.open_group("b.zarr/A", mode="r")] == ["2"]


def test_tables_stay_and_an_unknown_version_is_refused(cli, counts):
    field(zarr.create_group("s.zarr", zarr_format=2), "a", counts)
    image = zarr.open_group("s.zarr/a")
    image.create_group("tables").create_array("wells", data=np.arange(6.0))
    for _ in range(2):
        cli(SH + "s.zarr/a -o b.ome.zarr --overwrite")
    np.testing.assert_array_equal(zarr.open("b.ome.zarr")["tables/wells"], np.arange(6))
    image.attrs["multiscales"] = [image.attrs["multiscales"][0] | {"version": "0.6"}]
    assert cli(SH + "s.zarr/a -o c.zarr", check=False).refused("OME-Zarr 0.6", "0.5")
