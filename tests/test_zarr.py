"""Zarr and OME-Zarr through the command, checked against OME-Zarr's models."""

import os
import shutil
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import v04, v05
from skimage.transform import downscale_local_mean

from skellamctl import denoise

SH = "denoise -m sh --gain 1 "
pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")


def valid(path):
    group = zarr.open_group(path, mode="r")
    (v04 if group.metadata.zarr_format == 2 else v05).Image.from_zarr(group)
    return group


def write_pyramid(path, version, levels, more=None, **options):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    datasets = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": [2.0**n] * 2}]}
        for n in range(len(levels))
    ]
    scales = {"axes": axes, "datasets": datasets} | ({"version": "0.4"} if version == 2 else {})
    group = write_group(path, version, {"multiscales": [scales], **(more or {})})
    options |= {"dimension_names": ["y", "x"]} if version == 3 else {}
    for n, level in enumerate(levels):
        group.create_array(f"s{n}", data=level, chunks=(8, 8), **options)


def write_group(path, version, ome):
    attributes = ome if version == 2 else {"ome": {"version": "0.5", **ome}}
    return zarr.create_group(path, zarr_format=version, attributes=attributes)


@pytest.mark.parametrize(("version", "shards"), [(2, None), (3, (16, 32))])
def test_labels_and_shards_are_kept_and_the_pyramid_rebuilt(version, shards, cli, counts):
    levels = [counts, counts[::2, ::2], counts[::4, ::4]]
    write_pyramid("a.ome.zarr", version, levels, shards=shards)
    write_group("a.ome.zarr/labels", version, {"labels": ["cells"]})
    cells = [(level > 12).astype(np.uint8) for level in levels]
    write_pyramid("a.ome.zarr/labels/cells", version, cells, {"image-label": {}})
    cli(SH + "a.ome.zarr -o b.ome.zarr")
    assert "does not hold" not in cli(SH + "a.ome.zarr -o b.ome.zarr --overwrite").err
    out, expected = valid("b.ome.zarr"), denoise(counts, method="sh", gain=1)
    for n in range(3):
        np.testing.assert_allclose(out[f"s{n}"], downscale_local_mean(expected, 2**n), rtol=1e-5)
        np.testing.assert_array_equal(out[f"labels/cells/s{n}"], cells[n])
        assert (out[f"s{n}"].shards, out[f"s{n}"].chunks) == (shards, (8, 8))
    assert "smaller levels or the labels" in cli(SH + "a.ome.zarr -o c.tif").err


@pytest.mark.parametrize("side", [22, 23])
def test_an_odd_side_is_halved_as_the_source_did_and_gaps_do_not_spread(side, cli, counts):
    pixels = counts[:45, :45].astype(np.float32)
    pixels[0, 0] = pixels[2:4, 2:4] = np.nan
    write_pyramid("a.ome.zarr", 2, [pixels, pixels[:side, :side]])
    cli(SH + "a.ome.zarr -o b.ome.zarr")
    full, half = (valid("b.ome.zarr")[name][...] for name in ("s0", "s1"))
    assert half.shape == (side, side) and np.argwhere(np.isnan(half)).tolist() == [[1, 1]]
    assert half[0, 0] == pytest.approx(np.nanmean(full[:2, :2]))
    last = slice(2 * side - 2, 2 * side)
    assert half[-1, -1] == pytest.approx(full[last, last].mean())


@pytest.mark.parametrize("memory", ["1GB", "400kB"])
def test_a_hyperstack_takes_ome_zarrs_order(memory, cli, rng):
    stack = rng.poisson(9, (2, 3, 2, 32, 40)).astype(np.uint16)
    facts = {"axes": "TZCYX", "PhysicalSizeZ": 50, "PhysicalSizeZUnit": "pm"}
    facts |= {"TimeIncrement": 3, "TimeIncrementUnit": "µs"}
    facts["Channel"] = {"Name": ["DAPI", "GFP"], "Color": [65535, 16711935]}
    tifffile.imwrite("a.ome.tif", stack, metadata=facts)
    for name in ("b.ome.zarr", "b.tif"):
        assert "does not hold" not in cli(SH + f"a.ome.tif -o {name} --max-memory {memory}").err
    out = valid("b.ome.zarr")
    np.testing.assert_allclose(out["0"], tifffile.imread("b.tif").swapaxes(1, 2), rtol=1e-5)
    (scales,) = out.attrs["multiscales"]
    found = [(axis["name"], axis.get("unit")) for axis in scales["axes"][:3]]
    assert found == [("t", "microsecond"), ("c", None), ("z", "picometer")]
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == [3, 1, 50, 1, 1]
    channels = [(c["label"], c["color"]) for c in out.attrs["omero"]["channels"]]
    assert channels == [("DAPI", "0000FF"), ("GFP", "00FF00")]
    assert cli("score b.tif b.ome.zarr --json").result["mse"] < 1e-9
    cli(SH + "b.ome.zarr -o c.ome.zarr")
    assert valid("c.ome.zarr")["0"].shape == (2, 2, 3, 32, 40)


@pytest.mark.parametrize("samples", [3, 4])
def test_colours_become_channels(samples, cli, rng):
    picture = rng.poisson(20, (24, 32, samples)).astype(np.uint8)
    tifffile.imwrite("a.tif", picture, photometric="rgb")
    cli(SH + "a.tif -o b.ome.zarr --reference a.tif")
    cli(SH + "a.tif -o b.tif")
    out = valid("b.ome.zarr")
    np.testing.assert_array_equal(np.moveaxis(out["0"][...], 0, -1), tifffile.imread("b.tif"))
    assert [c["color"] for c in out.attrs["omero"]["channels"][:3]] == [
        "FF0000",
        "00FF00",
        "0000FF",
    ]
    cli(SH + "b.ome.zarr -o c.tif")
    np.testing.assert_array_equal(tifffile.imread("c.tif")[..., 3:], picture[..., 3:])


def test_a_stored_layout_still_opens(cli):
    shutil.copytree(Path(__file__).parent / "stored/v2/colour.ome.zarr", "a.ome.zarr")
    cli(SH + "a.ome.zarr -o b.tif")
    np.testing.assert_allclose(
        tifffile.imread("b.tif"), np.full((8, 12, 3), (10, 20, 30)), rtol=0.01
    )


def test_axes_that_ome_zarr_lacks_are_refused_with_the_way_out(cli, rng):
    np.save("a.npy", rng.poisson(9, 64))
    assert cli(SH + "a.npy -o b.ome.zarr", check=False).refused("axes X", "write .zarr")
    cli(SH + "a.npy -o b.zarr")
    assert zarr.open("b.zarr").shape == (64,)


def test_a_plain_array_keeps_its_names_attributes_and_shards(cli, counts):
    options = {"chunks": (8, 8), "shards": (16, 32), "dimension_names": ("row", "column")}
    zarr.create_array("a.zarr", data=counts, attributes={"sample": "A"}, **options)
    cli(SH + "a.zarr -o b.zarr")
    out = zarr.open("b.zarr")
    assert (out.shards, out.metadata.dimension_names) == ((16, 32), ("row", "column"))
    assert out.attrs["sample"] == "A"


@pytest.mark.parametrize("share", [0, 0.5, 0.98])
@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2, "compressors": numcodecs.Blosc(clevel=0)},
        {"zarr_format": 2, "compressors": numcodecs.LZ4()},
        {"zarr_format": 2, "compressors": None},
        {"compressors": zarr.codecs.BloscCodec(clevel=0)},
        {},
        {"shards": (48, 64), "chunks": (16, 16)},
    ],
    ids=["blosc 2", "lz4", "raw", "blosc 3", "zstd", "shards"],
)
def test_a_cut_chunk_is_refused(options, share, cli, counts):
    zarr.create_array("a.zarr", data=counts, **options)
    chunk = Path("a.zarr", "0.0" if "zarr_format" in options else "c/0/0")
    os.truncate(chunk, int(share * chunk.stat().st_size))
    assert cli(SH + "a.zarr -o b.tif", check=False).refused("a.zarr", "copy or export")
