"""MRC as IMOD, SerialEM and crystallographers write it, checked with mrcfile."""

import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile

from skellamctl import denoise, io
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "
IMOD = 1146047817
NX, MODE, MX, DMIN, DMAX, NSYMBT, NINT, STAMP, FLAGS = 0, 12, 28, 76, 80, 92, 128, 152, 156


def patch(fields, order="<"):
    with open("a.mrc", "r+b") as file:
        for place, value in fields.items():
            file.seek(place)
            file.write(struct.pack(order + ("f" if isinstance(value, float) else "i"), value))


def expected(counts):
    return denoise(counts, method="sh", gain=1)


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({STAMP: IMOD, FLAGS: 4}, "u1"),
        ({STAMP: IMOD, FLAGS: 5}, "i1"),
        ({DMIN: 90.0, DMAX: 160.0}, "u1"),
        ({}, "i1"),
    ],
)
def test_bytes_are_signed_unless_the_header_shows_otherwise(fields, kind, cli, rng):
    stored = rng.poisson(125, (16, 16)).astype("u1")
    mrcfile.write("a.mrc", stored.view("i1"))
    patch(fields)
    (image,) = io.read(Path("a.mrc"), Request(10**9))
    np.testing.assert_array_equal(image.pixels, stored.view(kind))


def test_signed_bytes_are_flagged_for_imod(cli, counts):
    mrcfile.write("a.mrc", counts.astype("i1"))
    patch({STAMP: IMOD, FLAGS: 4})
    cli("simulate a.mrc --thin 0.5 -o b.mrc")
    assert struct.unpack_from("<2i", Path("b.mrc").read_bytes(), STAMP) == (IMOD, 5)


@pytest.mark.parametrize(
    ("width", "fields"),
    [(21, {MODE: 101, NX: 21, MX: 21, 40: 42.0}), (22, {STAMP: IMOD, FLAGS: 16})],
)
def test_four_bit_frames(width, fields, cli, rng):
    frames = rng.poisson(7, (2, 16, 22)).clip(0, 15).astype("u1")
    mrcfile.write("a.mrc", (frames[..., ::2] + 16 * frames[..., 1::2]).view("i1"), voxel_size=2)
    patch(fields)
    frames = frames[..., :width]
    (image,) = io.read(Path("a.mrc"), Request(10**9, windows=True))
    window = (slice(1, 2), slice(2, 9), slice(3, 12))
    np.testing.assert_array_equal(image.pixels[window], frames[window])
    cli(SH + "a.mrc -o b.mrc")
    assert mrcfile.validate("b.mrc")
    with mrcfile.open("b.mrc") as file:
        np.testing.assert_array_equal(file.data, expected(frames))
        assert file.voxel_size.tolist() == (2, 2, 2)


def test_steps_follow_the_axis_order(cli, rng):
    volume = rng.poisson(9, (4, 16, 24)).astype("i2")
    with mrcfile.new("a.mrc", volume) as file:
        header = file.header
        header.mapc, header.mapr, header.maps = 3, 1, 2
        header.mx, header.my, header.mz, header.cella = 16, 4, 24, (16 * 10, 4 * 20, 24 * 30)
    (image,) = io.read(Path("a.mrc"), Request(10**9))
    assert [image.spacing[axis] for axis in image.axes] == [(20, "Å"), (10, "Å"), (30, "Å")]
    cli(SH + "a.mrc -o b.mrc")
    with mrcfile.open("b.mrc") as file:
        assert (file.header.mapc, file.voxel_size.tolist()) == (3, (10, 20, 30))
        np.testing.assert_array_equal(file.data, expected(volume))


@pytest.mark.parametrize("order", "<>")
def test_a_tilt_series_keeps_its_angles_readable(order, cli, counts):
    series = np.stack([counts] * 3).astype(order + "i2")
    angles = np.array([-6000, 0, 6000], order + "i2")
    with mrcfile.new("a.mrc", series) as file:
        file.set_image_stack()
        file.set_extended_header(angles.view("V1"))
        file.header.exttyp = b"SERI"
        file.header.extra2 = bytes(16) + struct.pack(order + "2h", 2, 1) + bytes(64)
    cli(SH + "a.mrc -o b.mrc")
    assert struct.unpack_from(order + "2h", Path("b.mrc").read_bytes(), NINT) == (2, 1)
    with mrcfile.open("b.mrc") as file:
        assert file.is_image_stack() and file.header.exttyp == b"SERI"
        assert file.extended_header.tobytes() == angles.tobytes()
        np.testing.assert_array_equal(file.data, expected(series))
    assert "extended header" in cli(SH + "a.mrc -o b.tif").err


@pytest.mark.parametrize(("unit", "angstroms"), [("pm", 0.5), ("nm", 500), ("reference frame", 0)])
def test_units_are_converted_or_left_out(unit, angstroms, cli, counts):
    sizes = {"axes": "YX", "PhysicalSizeX": 50, "PhysicalSizeXUnit": unit}
    tifffile.imwrite("a.ome.tif", counts, metadata=sizes)
    assert ("pixel size" in cli(SH + "a.ome.tif -o b.mrc").err) == (not angstroms)
    with mrcfile.open("b.mrc") as file:
        assert file.voxel_size.x == angstroms


@pytest.mark.parametrize("shape", [(16, 24), (3, 16, 24), (2, 3, 16, 24)])
def test_new_files_are_valid(shape, cli, rng):
    np.save("a.npy", rng.poisson(9, shape))
    cli(SH + "a.npy -o b.mrc")
    assert mrcfile.validate("b.mrc") and mrcfile.read("b.mrc").shape == shape


@pytest.mark.parametrize("place", [NX, NSYMBT])
def test_a_header_that_claims_too_much(place, cli, counts):
    mrcfile.write("a.mrc", counts)
    patch({place: 2**31 - 1})
    assert cli(SH + "a.mrc", check=False).refused("a.mrc", "truncated")
