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
    stack, virtual = np.tile(counts, (8, 1, 1)), (counts > 9) * np.uint32(2**31)
    with h5py.File("a.nxs", "w") as file:
        detector, plot = file.create_group("entry/detector"), file.create_group("entry/plot")
        data = detector.create_dataset("data", data=stack, **hdf5plugin.Bitshuffle())
        data.attrs["units"], detector["pixel_mask"] = np.bytes_("counts"), virtual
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
        np.testing.assert_array_equal(file["entry/detector/pixel_mask"], virtual)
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
        cli(SH + f"a.h5 --dataset {name} -o out/{name}.h5")
        with h5py.File(f"out/{name}.h5") as file:
            np.testing.assert_array_equal(file["group/data"], counts)
            np.testing.assert_array_equal(file[({"virtual", "linked"} - {name}).pop()], counts)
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


@pytest.mark.parametrize("place", ["detector", "detector/detectorSpecific"])
def test_a_detectors_own_pixel_mask_is_applied(place, cli, rng):
    values, mask = rng.poisson(20, (2, 32, 32)).astype("u2"), np.zeros((32, 32), "u4")
    values[..., 14:17], mask[:4] = 3, 2**31
    mask[:, 14:17] |= 1
    with h5py.File("a.nxs", "w") as file:
        file["entry/detector/data"], file[f"entry/{place}/pixel_mask"] = values, mask
        file["entry/other/pixel_mask"] = np.eye(32, dtype="u4")
    np.testing.assert_array_equal(image_of("a.nxs").flagged, mask % 2 == 1)
    cli(SH + "a.nxs -o b.npy --fill")
    assert np.load("b.npy")[..., 13:18].mean() == pytest.approx(20, abs=1.5)


def test_errors_and_models_stay_but_are_not_the_results(cli, counts):
    with h5py.File("a.h5", "w") as file:
        file.update(I=counts, Idev=counts**0.5, I_errors=counts**0.5, model=counts + 0.5)
        file["I"].attrs["uncertainties"], file.attrs["signal"] = "Idev", "I"
    cli(SH + "a.h5 -o b.h5")
    with h5py.File("b.h5") as file:
        assert {*file} == {"I", "input_Idev", "input_I_errors", "model"}
        assert "uncertainties" not in file["I"].attrs
        np.testing.assert_array_equal(file["model"], counts + 0.5)


def test_references_lead_to_the_result(cli, counts):
    with h5py.File("a.h5", "w", libver="latest") as file:
        file["x"] = np.arange(4)
        data = file.create_dataset("raw/data", data=counts)
        file["y"] = np.arange(5)
        file.attrs.update(source=data.ref, part=data.regionref[2:4, 5:9], other=file["y"].ref)
        file["table"] = np.array([(1, data.ref)], [("n", "i4"), ("to", h5py.ref_dtype)])
        file.create_dataset("list", data=[data.ref, h5py.Reference()], dtype=h5py.ref_dtype)
    cli(SH + "a.h5 -o b.h5")
    with h5py.File("b.h5") as file:
        data, marks = file["raw/data"], file.attrs
        for reference in (marks["source"], marks["part"], file["table"][0]["to"], file["list"][0]):
            assert file[reference] == data
        assert file[marks["other"]] == file["y"]
        np.testing.assert_array_equal(data[marks["part"]], data[2:4, 5:9])


@pytest.mark.parametrize("memory", ["1GB", "600kB"])
@pytest.mark.parametrize("planned", [2, 3])
def test_a_masters_data_files_are_one_stack(planned, memory, cli, counts):
    stack = np.stack([np.roll(counts, n) for n in range(8)])
    with h5py.File("a_master.h5", "w") as master:
        for n in range(planned):
            master[f"entry/data/data_{n + 1:06}"] = h5py.ExternalLink(f"a_{n}.h5", "data")
    for n, frames in enumerate((stack[:5], stack[5:])):
        with h5py.File(f"a_{n}.h5", "w") as file:
            file["data"] = frames
    done = cli(SH + f"a_master.h5 -o out/b.h5 --max-memory {memory} --report r.html")
    assert ("last 1 of 3" in done.err) == (planned == 3)
    with h5py.File("out/b.h5") as file:
        found = np.concatenate([file[f"entry/data/data_00000{n}"] for n in (1, 2)])
    np.testing.assert_allclose(found, denoise(stack, method="sh", gain=1), rtol=1e-4)
    os.remove("a_0.h5")
    assert cli(SH + "a_master.h5", check=False).refused("a_0.h5", "missing")


def test_bigdataviewers_views_are_unsigned_and_their_pyramids_rebuilt(cli, counts):
    volume = 1500 * np.stack([counts.clip(0, 40)] * 2)
    with h5py.File("a.h5", "w") as file:
        file["s00/resolutions"] = np.array([[1.0, 1, 1], [2, 2, 1]])
        for time in ("t00000", "t00001"):
            file[f"{time}/s00/0/cells"] = volume.view("i2")
            file[f"{time}/s00/1/cells"] = volume[:, ::2, ::2].copy().view("i2")
    Path("a.xml").write_text('<SpimData><hdf5 type="relative">a.h5</hdf5></SpimData>')
    cli("denoise -m sh --gain 1500 a.h5 -o b.h5 --reference a.h5")
    with h5py.File("b.h5") as file:
        full, half = (file[f"t00001/s00/{level}/cells"][()] for level in (0, 1))
        assert file["s00"].attrs["dataType"] == "float32"
    assert volume.max() > 2**15 and full.mean() == pytest.approx(volume.mean(), rel=1e-3)
    np.testing.assert_allclose(half, full.reshape(2, 24, 2, 32, 2).mean((2, 4)), rtol=1e-5)
    assert ">b.h5</hdf5>" in Path("b.xml").read_text()
