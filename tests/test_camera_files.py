"""A raw file's pixels come out in their places, and its EXIF goes with them."""

import io as streams
from pathlib import Path

import instruments
import numpy as np
import PIL.Image
import pytest

from skellamctl import io
from skellamctl.io.formats.tiff import exif
from skellamctl.io.request import Request

CAMERA, ISO, MAKE = 34665, 34855, 271


@pytest.mark.parametrize(("rows", "columns"), [(2, 1), (2, 2), (5, 3)])
def test_interleaved_fields_are_put_in_order(rows, columns, tmp_path, counts):
    stored = np.concatenate([counts[n::rows] for n in range(rows)])
    stored = np.concatenate([stored[:, n::columns] for n in range(columns)], 1)
    instruments.dng_file(
        tmp_path / "a.dng", stored, tags=[(50975, 3, 1, rows), (52547, 3, 1, columns)]
    )
    np.testing.assert_array_equal(io.read(tmp_path / "a.dng", Request(10**9))[0].pixels, counts)


def directory(fields):
    found = PIL.Image.Exif()
    found.update(fields)
    return found.tobytes().removeprefix(b"Exif\0\0")


WHOLE = directory({MAKE: "Maker", CAMERA: {ISO: 6400}})
CONTAINERS = {
    "TIFF": WHOLE,
    "ORF": b"MMOR" + WHOLE[4:],
    "RAF": b"FUJIFILMCCD-RAW \xff\xd8\xff\xe1\0\0Exif\0\0" + WHOLE,
    "CR3": b"\0\0\0\x18ftypcrx CMT1"
    + directory({MAKE: "Maker"})
    + b"CMT2"
    + directory({ISO: 6400}),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_exif_is_found_in_each_kind_of_raw_file(kind):
    found = PIL.Image.Exif()
    found.load(exif.of_raw(CONTAINERS[kind]))
    assert (found[MAKE], found.get_ifd(CAMERA)[ISO]) == ("Maker", 6400)


def test_a_real_cameras_exif_reaches_the_dng(cli, data):
    Path("a.nef").write_bytes((data / "field/raw_colour_chart.dng").read_bytes())
    (image,) = io.read(Path("a.nef"), Request(10**9))
    io.write(Path("b.dng"), [image])
    old, new = PIL.Image.Exif(), PIL.Image.Exif()
    for found, name in ((old, "a.nef"), (new, "b.dng")):
        found.load_from_fp(streams.BytesIO(Path(name).read_bytes()))
    assert (new[MAKE], new.get_ifd(CAMERA)[ISO]) == (old[MAKE], old.get_ifd(CAMERA)[ISO])


@pytest.mark.parametrize("name", ["a.dng", "a.raf"])
def test_an_x_trans_mosaic_keeps_its_colours(name, cli, rng):
    pattern = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
    cell = np.array([*map("RGB".index, pattern)])
    light = np.tile(np.take([300, 900, 500], cell).reshape(6, 6), (12, 12))
    instruments.dng_file(name, rng.poisson(light), cell.tolist())
    cli(f"denoise -m sh --gain 1 {name} -o b.dng")
    (out,) = io.read(Path("b.dng"), Request(10**9))
    assert out.cfa == pattern and np.mean((out.pixels - light) ** 2) < light.mean() / 4
