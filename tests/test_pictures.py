"""PNG, JPEG, BMP, GIF, WebP and PNM through the command."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, PngImagePlugin

from skellamctl import SkellamError, io
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "


@pytest.fixture
def photograph(rng):
    return Image.fromarray(rng.poisson((30, 50, 70), (32, 48, 3)).astype(np.uint8))


@pytest.mark.parametrize("extension", ["jpg", "png", "webp", "tif", "ome.tif"])
def test_a_photographs_exif_survives_there_and_back(extension, cli, photograph):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6, 306: "2024:05:06 07:08:09"})
    exif[ExifTags.IFD.Exif] = {33434: 0.125, 34855: 3200, 36867: "2024:05:06 07:08:09"}
    exif[ExifTags.IFD.GPSInfo] = {1: "N", 2: (52.0, 12.0, 30.0)}
    photograph.save("a.jpg", exif=exif)
    assert "EXIF" not in cli(SH + f"a.jpg -o b.{extension}").err
    cli(SH + f"b.{extension} -o c.jpg")
    if "tif" in extension:  # Pillow opens no colour picture of floats.
        with tifffile.TiffFile(f"b.{extension}") as file:
            tags = file.pages[0].tags
            assert (tags[271].value, tags[34665].value["ISOSpeedRatings"]) == ("Maker", 3200)
            assert tags[34853].value["GPSLatitudeRef"] == "N"
    with Image.open("c.jpg") as out:
        found = out.getexif()
        assert [found[code] for code in (271, 274, 306)] == [exif[code] for code in (271, 274, 306)]
        assert found.get_ifd(ExifTags.IFD.Exif) == exif[ExifTags.IFD.Exif]
        assert found.get_ifd(ExifTags.IFD.GPSInfo)[2] == (52, 12, 30)
    assert "the orientation" in (warning := cli(SH + "a.jpg -o d.bmp").err) and "EXIF" in warning


def test_damaged_exif_is_no_reason_to_refuse(cli, photograph):
    photograph.save("a.jpg", exif=b"Exif\0\0not a directory")
    cli(SH + "a.jpg")
    assert tifffile.imread("a_denoised.tif").shape == (32, 48, 3)


@pytest.mark.parametrize("extension", ["jpg", "png", "bmp", "webp", "ppm"])
def test_a_dim_photograph_stays_dim(extension, cli, photograph):
    photograph.save("a.jpg", quality=95)
    assert "stretched" not in cli(SH + f"a.jpg -o b.{extension}").err
    with Image.open(f"b.{extension}") as out:
        np.testing.assert_allclose(np.mean(out, axis=(0, 1)), (30, 50, 70), atol=1.5)


def test_text_gamma_and_comments_survive(cli, photograph):
    info = PngImagePlugin.PngInfo()
    info.add(b"gAMA", (45455).to_bytes(4))
    info.add_itxt("Title", "5 µm")
    photograph.save("a.png", pnginfo=info)
    photograph.save("a.jpg", comment="a\nnote", xmp=b"<x/>")
    for extension in ("png", "jpg"):
        assert "does not hold" not in cli(SH + f"a.{extension} -o b.{extension}").err
        assert "already denoised" in cli(SH + f"b.{extension} -o c.{extension}").err
    with Image.open("c.png") as png, Image.open("c.jpg") as jpeg:
        assert (png.info["gamma"], png.info["Title"]) == (0.45455, "5 µm")
        assert jpeg.info["comment"].endswith(b"}\na\nnote") and jpeg.info["xmp"] == b"<x/>"
    cli(SH + "a.jpg -o d.tif")
    with tifffile.TiffFile("d.tif") as file:
        assert (file.pages[0].description, file.pages[0].tags[700].value) == ("a\nnote", b"<x/>")
    assert "the PNG's text" in cli(SH + "a.png -o d.npy").err


@pytest.mark.parametrize("extension", ["png", "jpg", "bmp", "gif"])
def test_pillows_limit_is_neither_changed_nor_met(extension, cli, counts, monkeypatch):
    Image.fromarray(counts.astype(np.uint8)).save(f"a.{extension}")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    cli(SH + f"a.{extension}")
    assert Image.MAX_IMAGE_PIXELS == 100
    assert tifffile.imread("a_denoised.tif").mean() == pytest.approx(counts.mean(), abs=0.1)


@pytest.mark.parametrize("extension", ["png", "bmp", "gif"])
def test_a_grey_palette_with_a_coloured_scale_bar_is_grey(extension, cli, counts):
    colours = np.repeat(np.arange(256, dtype=np.uint8), 3).reshape(256, 3)
    colours[9::9] = (0, 255, 0)
    picture = Image.fromarray(counts.astype(np.uint8))
    picture.putpalette(colours.tobytes())
    picture.save(f"a.{extension}", optimize=False)
    assert "scale bar" in cli(SH + f"a.{extension}").err
    out = tifffile.imread("a_denoised.tif")
    assert out.shape == counts.shape and out.mean() == pytest.approx(counts.mean())


@pytest.mark.parametrize("extension", ["gif", "png", "webp", "pgm"])
def test_a_cut_animation_is_not_taken_for_a_shorter_one(extension, cli, rng):
    stack = rng.poisson(np.c_[[10, 40, 90]][..., None], (3, 8, 8)).astype(np.uint8)
    path, (first, *rest) = Path(f"a.{extension}"), map(Image.fromarray, stack)
    if extension == "pgm":
        path.write_bytes(b"".join(b"P5 8 8 255\n" + plane.tobytes() for plane in stack))
    else:
        first.save(path, save_all=True, append_images=rest, lossless=True)
    cli(SH + f"{path} -o whole.npy")
    means = np.load("whole.npy").reshape(3, -1).mean(1)
    np.testing.assert_allclose(means, stack.mean(axis=(1, 2)), rtol=1e-4)
    whole = path.read_bytes()
    # Pictures that follow one another leave no sign of a cut exactly between two.
    between = (75, 150) if extension == "pgm" else ()
    sizes = [size for size in range(1, len(whole)) if size not in between]
    for size in sizes:
        path.write_bytes(whole[:size])
        with pytest.raises(SkellamError):
            io.read(path, Request(2**30))


def test_sixteen_bit_frames_keep_their_bits(cli, rng):
    stack = rng.poisson(300, (2, 16, 24, 3)).astype(np.uint16)
    Path("a.png").write_bytes(imagecodecs.apng_encode(stack))
    cli(SH + "a.png")
    assert tifffile.imread("a_denoised.tif").mean() == pytest.approx(stack.mean(), rel=1e-4)


def test_a_text_pnm_that_may_end_within_a_number_warns(cli):
    Path("a.pgm").write_text("P2 4 4 255\n" + "120 " * 15 + "12")
    assert "last value" in cli(SH + "a.pgm").err
    Path("b.pgm").write_text("P2 4 4 255\n" + "120 " * 15 + "120")
    assert "last value" not in cli(SH + "b.pgm").err


def test_a_jpeg_that_claims_far_more_than_it_holds(cli, photograph):
    photograph.save("a.jpg")
    content = Path("a.jpg").read_bytes()
    size = content.index(b"\xff\xc0") + 5
    Path("a.jpg").write_bytes(content[:size] + struct.pack(">HH", 2000, 2000) + content[size + 4 :])
    assert cli(SH + "a.jpg --max-memory 1GB", check=False).refused("a.jpg", "truncated")


@pytest.mark.parametrize("comment", ['{"shape": [2, 2]}', "ImageJ=1.5\nslices=9", "<OME></OME>"])
def test_a_comment_is_not_taken_for_a_tiffs_layout(comment, cli, photograph):
    photograph.save("a.jpg", comment=comment)
    cli(SH + "a.jpg -o b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert comment in file.pages[0].description and not (file.is_ome or file.is_imagej)
        assert (file.series[0].kind, file.series[0].shape) == ("shaped", (32, 48, 3))
