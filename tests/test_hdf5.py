"""HDF5 and NeXus: the right array is denoised, and all else stays."""

import os
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile

from skellamctl import denoise, io
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "


def image_of(name, **options):
    (image,) = io.read(Path(name), Request(10**9, **options))
    return image


@pytest.mark.parametrize("memory", ["1GB", "600kB"])
def test_nexus_keeps_its_links_scales_and_neighbours(memory, cli, counts):
    stack = np.tile(counts, (8, 1, 1))
    with h5py.File("a.nxs", "w") as file:
        detector, plot = file.create_group("entry/detector"), file.create_group("entry/plot")
        data = detector.create_dataset("data", data=stack, **hdf5plugin.Bitshuffle())
        data.attrs["units"], detector["pixel_mask"] = np.bytes_("counts"), counts > 9
        plot["frames"], plot["alias"] = data, h5py.SoftLink(data.name)
        plot["x"], plot["other"] = 0.5 * np.arange(64), counts
        plot["x"].attrs["units"] = "um"
        plot.attrs.update(signal="frames", axes=["time", ".", "x"])
        data.dims[2].attach_scale(plot["x"])
    before = Path("a.nxs").read_bytes()
    cli(SH + f"a.nxs --max-memory {memory} --report r.html")
    assert Path("a.nxs").read_bytes() == before
    with h5py.File("a_denoised.nxs") as file:
        data = file["entry/detector/data"]
        np.testing.assert_allclose(data[3], denoise(counts, method="sh", gain=1), rtol=1e-4)
        assert data == file["entry/plot/frames"] == file["entry/plot/alias"]
        assert data.attrs["units"] == b"counts" and data.dims[2][0] == file["entry/plot/x"]
        np.testing.assert_array_equal(file["entry/plot/other"], counts)
        np.testing.assert_array_equal(file["entry/detector/pixel_mask"], counts > 9)
    image = image_of("a_denoised.nxs")
    assert (image.axes, image.spacing, image.record.method) == ("TYX", {"X": (0.5, "µm")}, "sh")
    assert cli(SH + "a.nxs --update --json").result["status"] == "skipped"


def test_several_arrays_need_dataset(cli, counts):
    with h5py.File("a.h5", "w") as file:
        file["green"], file["red"], file["time"] = counts, 2 * counts, np.arange(5)
    assert cli(SH + "a.h5", check=False).refused("a.h5", "/green (48 x 64)", "--dataset")
    assert cli(SH + "a.h5 --dataset blue", check=False).refused("blue", "/red")
    assert "rest of the HDF5" in cli(SH + "a.h5 --dataset red -o b.tif").err
    cli(SH + "a.h5 --dataset red")
    with h5py.File("a_denoised.h5") as file:
        np.testing.assert_array_equal(file["red"], tifffile.imread("b.tif"))
        np.testing.assert_array_equal(file["green"], counts)
    assert cli(SH + "a.h5 --dataset green --update --json").result["status"] == "ok"


def test_a_new_file_is_nexus_with_the_scale(cli, counts):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 3}
    tifffile.imwrite(
        "a.tif", np.stack([counts] * 2), imagej=True, resolution=(4, 4), metadata=metadata
    )
    cli(SH + "a.tif -o b.h5")
    from rsciio.nexus import file_reader

    (signal,) = file_reader("b.h5", nxdata_only=True)
    assert [axis["name"] for axis in signal["axes"]] == ["z", "y", "x"]
    assert image_of("b.h5").spacing == image_of("a.tif").spacing


def test_fill_values_are_missing_and_channels_are_named(cli, counts):
    with h5py.File("a.h5", "w") as file:
        file["a"] = np.stack([np.where(counts == 7, 999, counts)] * 2, -1)
        file["a"].attrs.update(_FillValue=999, DIMENSION_LABELS=["y", "x", "c"])
    assert cli(SH + "a.h5 --json").result["along"] == "YX"
    with h5py.File("a_denoised.h5") as file:
        np.testing.assert_array_equal(np.isnan(file["a"][..., 1]), counts == 7)


def test_linked_files_are_inputs(cli, counts):
    with h5py.File("part.h5", "w") as file:
        file["group/data"] = counts
    layout = h5py.VirtualLayout(counts.shape, counts.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "group/data", counts.shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file["linked"] = h5py.ExternalLink("part.h5", "group/data")
        file["group"] = h5py.ExternalLink("part.h5", "group")
    before = Path("part.h5").read_bytes()
    for name in ("virtual", "linked"):
        assert "links to other files" in cli(SH + f"a.h5 --dataset {name} -o out/{name}.h5").err
        with h5py.File(f"out/{name}.h5") as file:
            np.testing.assert_array_equal(file[name], denoise(counts, method="sh", gain=1))
    assert cli(SH + "a.h5 --dataset group/data", check=False).refused("belongs to", "part.h5")
    line = SH + "a.h5 --dataset virtual"
    assert cli(f"{line} -o part.h5 --overwrite", check=False).refused("is an input")
    assert Path("part.h5").read_bytes() == before
    os.remove("part.h5")
    assert cli(line, check=False).refused("part.h5", "missing")
    with h5py.File("a.h5", "r+") as file:
        del file["virtual"]
        file["pixel_mask"] = counts
    assert cli(SH + "a.h5", check=False).refused("part.h5", "missing")
