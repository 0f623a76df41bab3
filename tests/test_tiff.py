"""Plain, ImageJ and microscopes' TIFFs through the command."""

import logging
import os
import struct
from pathlib import Path

import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile
from PIL import Image

SH = "denoise -m sh --gain 1 "
RAMP = np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))


def micrometres(path):
    pixels = ome_types.from_tiff(path).images[0].pixels
    unit = {"µm": 1, "nm": 1e-3}[pixels.physical_size_x_unit.value]
    return pixels.physical_size_x * unit, pixels.physical_size_y * unit


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"ome": True},
        {"ome": True, "bigtiff": True, "byteorder": ">"},
        {"compression": "zlib"},
        {"compression": "lzw", "metadata": None, "tile": (16, 16)},
    ],
    ids=str,
)
def test_a_cut_stack_is_refused_even_with_logging_off(options, cli, rng):
    tifffile.imwrite("a.tif", rng.poisson(5, (20, 32, 32)).astype(np.uint16), **options)
    size = os.path.getsize("a.tif")
    logging.disable()
    try:
        for share in (0.99, 0.97, 0.9, 0.5, 0.05):
            os.truncate("a.tif", int(share * size))
            assert cli(SH + "a.tif", check=False).refused("a.tif", "truncated")
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.parametrize("compression", ["zlib", "lzw", "zstd"])
def test_one_small_strip_cannot_hold_a_huge_image(compression, cli, counts):
    tifffile.imwrite("a.tif", counts[:8], metadata=None, compression=compression)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        for tag in (256, 257, 278):
            file.pages[0].tags[tag].overwrite(20000, dtype=4)
    assert cli(SH + "a.tif --max-memory 1GB", check=False).refused("a.tif", "truncated")


@pytest.mark.parametrize(
    ("zero", "slope", "memory"), [(-32768, 1, "1GB"), (-32768, 1, "400kB"), (-16384, 0.5, "1GB")]
)
def test_imagej_calibration_line_is_applied_once(zero, slope, memory, cli, counts):
    line = {"cf": 0, "c0": zero, "c1": slope, "vunit": "photons", "min": 32768, "max": 32800}
    stored = ((np.tile(counts, (2, 3)) - float(zero)) / slope).astype(np.uint16)
    tifffile.imwrite("a.tif", stored, imagej=True, metadata=line)
    for flags in ("-o b.tif", "-o b.tif --dtype same --overwrite"):
        cli(SH + f"a.tif --max-memory {memory} {flags}")
        with tifffile.TiffFile("b.tif") as file:
            assert file.asarray().mean() == pytest.approx(counts.mean(), abs=0.2)
            assert not {"cf", "c0", "min"} & set(file.imagej_metadata)
            assert file.imagej_metadata["vunit"] == "photons"


def test_imagej_calibration_curve_is_kept_or_named(cli, counts):
    tifffile.imwrite("a.tif", counts, imagej=True, metadata={"cf": 1, "c0": 0, "c1": 1, "c2": 2})
    assert "calibration curve" in cli(SH + "a.tif -o b.tif").err
    assert "calibration curve" not in cli(SH + "a.tif -o c.tif --dtype same").err
    with tifffile.TiffFile("c.tif") as file:
        assert file.imagej_metadata["c2"] == 2


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_one_channel_keeps_its_lut_in_the_colour_map(dtype, cli, counts):
    fire = np.array([np.arange(256), np.arange(256) ** 2 // 256, np.zeros(256)], np.uint16) << 8
    tifffile.imwrite("a.tif", counts.astype(dtype), imagej=True, colormap=fire)
    cli(SH + "a.tif")
    with Image.open("a_denoised.tif") as out:
        assert out.tag_v2[320] == tuple(fire.ravel())
        assert np.mean(out) == pytest.approx(counts.mean())
    assert "the LUTs" in cli(SH + "a.tif -o b.ome.tif").err


def test_a_green_lut_becomes_a_green_channel(cli, counts):
    tifffile.imwrite("a.tif", counts, imagej=True, colormap=RAMP * np.c_[[0, 1, 0]])
    assert "does not hold" not in cli(SH + "a.tif -o b.ome.tif").err
    (channel,) = ome_types.from_tiff("b.ome.tif").images[0].pixels.channels
    assert channel.color.as_rgb_tuple() == (0, 255, 0)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("extension", ["tif", "ome.tif"])
def test_plain_tags_survive_two_runs(extension, byteorder, cli, counts):
    tags = {271: "Maker", 306: "2024:05:06 07:08:09", 315: "A <b> & C", 33550: (30.0, 30.0, 0.0)}
    tags |= {34735: (1, 1, 0, 0), 45678: "private"}
    kinds = {33550: "d", 34735: "H"}
    extra = [(code, kinds.get(code, "s"), len(v), v, True) for code, v in tags.items()]
    note = 'gain "2" <µ> & so on'
    options = {"description": note.encode(), "metadata": None, "byteorder": byteorder}
    tifffile.imwrite("a.tif", counts, extratags=extra, **options)
    assert "does not hold" not in cli(SH + f"a.tif -o b.{extension}").err
    cli(SH + f"b.{extension} -o c.{extension}")
    with Image.open(f"c.{extension}") as out:
        assert {code: out.tag_v2[code] for code in tags} == tags
    if extension == "tif":
        with tifffile.TiffFile("c.tif") as file:
            assert file.pages[0].description == note
    else:
        assert ome_types.from_tiff("c.ome.tif").images[0].description == note
    assert "the TIFF tags or the description" in cli(SH + "a.tif -o d.npy").err


def zeiss_tag(*lines):
    return (34118, "s", 0, "\r\n".join(["0", "0", "0", "5.0e-09", "50000.0", *lines, ""]), True)


@pytest.mark.parametrize(
    ("tags", "size"),
    [
        ([(34682, "s", 0, "[Scan]\r\nPixelWidth=3e-006\r\nPixelHeight=4e-006\r\n", True)], (3, 4)),
        # The first is for a screen of 1024 pixels, and the image has 64.
        ([zeiss_tag("AP_PIXEL_SIZE", "Pixel Size = 5.0 nm")], (0.08, 0.08)),
        ([zeiss_tag("AP_IMAGE_PIXEL_SIZE", "Image Pixel Size = 2.5 nm")], (0.0025, 0.0025)),
        (
            [
                *((code, "s", 0, "µm".encode("latin-1"), True) for code in (65003, 65004)),
                (65009, "d", 1, 0.25, True),
                (65010, "d", 1, 0.5, True),
            ],
            (0.25, 0.5),
        ),
    ],
    ids=["FEI", "Zeiss screen", "Zeiss image", "DigitalMicrograph"],
)
def test_electron_microscopes_keep_their_scale_and_tags(tags, size, cli, counts):
    tifffile.imwrite("a.tif", counts, extratags=tags, metadata=None, resolution=(72, 72))
    cli(SH + "a.tif -o b.tif")
    cli(SH + "b.tif -o c.ome.tif")
    assert micrometres("c.ome.tif") == pytest.approx(size)
    with Image.open("a.tif") as before, Image.open("b.tif") as after:
        assert all(before.tag_v2[code] == after.tag_v2[code] for code, *_ in tags)


def test_a_grey_palette_with_a_coloured_scale_bar_is_grey(cli, counts):
    palette, pixels = RAMP.copy(), counts.astype(np.uint8)
    palette[:, 9::9] = np.c_[[0, 65535, 0]]
    tifffile.imwrite("a.tif", pixels, colormap=palette, metadata=None)
    assert "scale bar" in cli(SH + "a.tif").err
    out = tifffile.imread("a_denoised.tif")
    assert out.shape == counts.shape and out.mean() == pytest.approx(counts.mean())


def test_a_shuffled_grey_palette_is_looked_up(cli, counts, rng):
    order = rng.permutation(256)
    indices = np.argsort(order).astype(np.uint8)[counts]
    tifffile.imwrite("a.tif", indices, colormap=RAMP[:, order], metadata=None)
    cli(SH + "a.tif")
    assert tifffile.imread("a_denoised.tif").mean() == pytest.approx(counts.mean())


@pytest.mark.parametrize(
    ("step", "unit", "angstroms"),
    [(50, "pm", 0.5), (2, "Å", 2), (3e-9, "m", 30), (1e-15, "Mm", 10), (1e-6, "thou", 0.254)],
)
def test_lengths_are_converted(step, unit, angstroms, cli, counts):
    sizes = {f"PhysicalSize{a}{key}": v for a in "XY" for key, v in (("", step), ("Unit", unit))}
    tifffile.imwrite("a.ome.tif", counts, metadata=sizes)
    cli(SH + "a.ome.tif -o b.mrc")
    with mrcfile.open("b.mrc") as file:
        assert file.voxel_size.x == pytest.approx(angstroms)


@pytest.mark.parametrize(("word", "unit"), [("usec", "µs"), ("Hours", "h"), ("\\u00B5s", "µs")])
def test_times_keep_their_unit(word, unit, cli, counts):
    facts = {"axes": "TYX", "finterval": 4, "tunit": word}
    tifffile.imwrite("a.tif", np.stack([counts] * 2), imagej=True, metadata=facts)
    cli(SH + "a.tif -o b.ome.tif")
    pixels = ome_types.from_tiff("b.ome.tif").images[0].pixels
    assert (pixels.time_increment, pixels.time_increment_unit.value) == (4, unit)


@pytest.mark.parametrize("extension", ["mrc", "ome.tif"])
def test_an_unknown_unit_is_dropped_and_named_not_relabelled(extension, cli, counts):
    tifffile.imwrite("a.tif", counts, imagej=True, resolution=(4, 4), metadata={"unit": "1/nm"})
    assert "does not hold the pixel size" in cli(SH + f"a.tif -o b.{extension}").err
    if extension == "mrc":
        with mrcfile.open("b.mrc") as file:
            assert file.voxel_size.x == 0
    else:
        assert ome_types.from_tiff("b.ome.tif").images[0].pixels.physical_size_x is None


def test_a_private_tag_that_points_nowhere_is_no_reason_to_refuse(cli, counts):
    tifffile.imwrite("a.tif", counts, extratags=[(45678, "s", 0, "a private note", True)])
    with tifffile.TiffFile("a.tif") as file:
        place = file.pages[0].tags[45678].offset + 8
    with Path("a.tif").open("r+b") as file:
        file.seek(place)
        file.write(struct.pack("<I", 2**30))
    cli(SH + "a.tif")
    assert tifffile.imread("a_denoised.tif").mean() == pytest.approx(counts.mean())


# Zeiss's scale bar of 200 nm is 17 pixels long, and its field of 5.965 µm is 512.
@pytest.mark.parametrize(("name", "size"), [("sem_fei.tif", 3.3724), ("sem_zeiss.tif", 0.01165)])
def test_real_electron_micrographs(name, size, cli, data):
    cli(SH + "-o a.ome.tif", data / "field" / name)
    assert micrometres("a.ome.tif") == pytest.approx((size, size), rel=1e-3)
    assert tifffile.imread("a.ome.tif").ndim == 2
