"""Each format through the command, checked with the format's own library."""

import gzip
import json
import time
from pathlib import Path

import imagecodecs
import mrcfile
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image, ImageCms, PngImagePlugin
from pylibCZIrw import czi

from skellamctl import denoise
from skellamctl.io.rounding import keeping_totals

SH = "denoise -m sh --gain 1 "
pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")


def expected(counts, **options):
    return denoise(counts, method="sh", gain=1, **options)


@pytest.fixture
def hyperstack(rng):
    return rng.poisson(9, (2, 3, 2, 24, 32)).astype(np.uint16)


@pytest.mark.parametrize(
    "extension", "tif ome.tif fits fits.gz fz png pgm npy csv tsv mrc zarr ome.zarr".split()
)
def test_every_format_carries_values_and_record(extension, cli, moon, monkeypatch):
    Image.fromarray(moon[:64, :80]).save("clean.png")
    cli("simulate clean.png --snr 3 -o first.tif")
    cli(f"simulate clean.png --snr 3 -o noisy.{extension}")
    cli("denoise -m sh first.tif -o plain.tif")
    assert (
        cli(f"denoise -m sh noisy.{extension} -o out.{extension} --json").result["gain_source"]
        == "record"
    )
    plain, other = cli(f"score clean.png plain.tif out.{extension} --json").results
    assert other["snr_db"] == pytest.approx(plain["snr_db"], abs=0.001) and plain["snr_db"] > 15
    assert "already denoised" in cli(f"denoise -m sh out.{extension} -o twice.tif").err

    def content(path):
        return {
            p.relative_to(path): p.read_bytes() for p in (path, *path.rglob("*")) if p.is_file()
        }

    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 100)  # No date may get in.
    cli(f"denoise -m sh noisy.{extension} -o again.{extension} --jobs 1")
    assert content(Path(f"again.{extension}")) == content(Path(f"out.{extension}"))


@pytest.mark.parametrize("extension", ["jpg", "bmp", "gif"])
def test_eight_bit_outputs_are_stretched_and_say_so(extension, cli, counts):
    tifffile.imwrite("a.tif", counts)
    tifffile.imwrite("exact.tif", expected(counts))
    assert "stretched" in cli(SH + f"a.tif -o b.{extension}").err
    assert cli(f"score exact.tif b.{extension} --json").result["snr_db"] > 40


def test_counts_are_refused_by_a_format_that_cannot_hold_them(cli, moon):
    Image.fromarray(moon).save("clean.png")
    assert cli("simulate clean.png --peak 1e6 -o a.png", check=False).refused("cannot hold")
    assert cli("simulate clean.png --peak 9 -o a.jpg", check=False).refused("cannot hold")
    assert cli("simulate clean.png --peak 1e6 --json").result["output"] == "clean_noisy.tif"
    assert cli("simulate clean.png --peak 9 --json").result["output"] == "clean_noisy.png"


def test_sixteen_bit_colour_png_keeps_its_bits(cli, rng):
    picture = np.minimum(rng.poisson(250, (32, 32, 3)), 300).astype(np.uint16)
    picture[:8] = 0
    Path("a.png").write_bytes(imagecodecs.png_encode(picture))
    cli(SH + "a.png")
    np.testing.assert_array_equal(tifffile.imread("a_denoised.tif"), expected(picture, axes="YXS"))


def test_pnm_is_not_rescaled(cli, counts):
    Path("a.pgm").write_bytes(b"P5\n64 48\n1023\n" + counts.astype(">u2").tobytes())
    cli(SH + "a.pgm")
    np.testing.assert_array_equal(tifffile.imread("a_denoised.tif"), expected(counts))


def test_alpha_profile_orientation_and_resolution_survive(cli, rng):
    picture = rng.poisson(20, (24, 32, 4)).astype(np.uint8)
    profile, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif[274] = 6
    Image.fromarray(picture).save("a.png", icc_profile=profile, exif=exif, dpi=(254, 254))
    cli("denoise a.png")
    with tifffile.TiffFile("a_denoised.tif") as file:
        page = file.pages[0]
        np.testing.assert_array_equal(page.asarray()[..., 3], picture[..., 3])
        assert (page.iccprofile, page.tags[274].value, page.resolution) == (profile, 6, (254, 254))
    cli("denoise a.png -o b.png")
    with Image.open("b.png") as out:
        assert (out.info["icc_profile"], out.getexif()[274], out.info["dpi"]) == (
            profile,
            6,
            (254, 254),
        )
        np.testing.assert_array_equal(np.array(out)[..., 3], picture[..., 3])


def test_lossy_and_gamma_inputs_warn_once(cli, counts):
    for name in "ab":
        Image.fromarray(counts.astype(np.uint8)).save(f"{name}.jpg")
    done = cli("denoise -m sh *.jpg --json")
    assert done.err.count("lossily") == 1
    assert all("lossily" in result["warnings"][0] for result in done.results)
    info = PngImagePlugin.PngInfo()
    info.add(b"gAMA", (45455).to_bytes(4))
    Image.fromarray(counts).save("c.png", pnginfo=info)
    assert "gamma" in cli("denoise -m sh c.png").err


def test_same_type_never_wraps_round(cli, rng):
    picture = rng.poisson(100, (64, 64)).astype(np.uint8)
    picture[:20, :20], picture[30:, 30:] = 0, 255
    Image.fromarray(picture).save("a.png")
    cli("denoise a.png --dtype same")
    out = np.array(Image.open("a_denoised.png"))
    assert out.dtype == np.uint8 and out[:18, :18].max() < 8 and out[33:, 33:].min() > 245


def test_rounding_dim_results_warns(cli, rng):
    tifffile.imwrite("a.tif", rng.poisson(0.4, (64, 64)).astype(np.uint8))
    assert "rounding to uint8 costs" in cli("denoise -m sh a.tif --dtype same").err


def test_missing_pixels_survive_png(cli, counts):
    np.save("a.npy", np.where(counts == 7, np.nan, counts))
    cli(SH + "a.npy -o b.png")
    cli(SH + "b.png -o c.npy")
    np.testing.assert_array_equal(np.isnan(np.load("c.npy")), counts == 7)


@pytest.mark.parametrize("slices", [3, 4])
def test_a_short_stack_is_not_colour(slices, cli, rng):
    stack = rng.poisson(5, (slices, 20, 30)).astype(np.uint8)
    tifffile.imwrite("a.tif", stack, photometric="minisblack", compression="lzw")
    cli(SH + "a.tif")
    with tifffile.TiffFile("a_denoised.tif") as file:
        assert len(file.pages) == slices and file.pages[0].photometric == 1
        np.testing.assert_array_equal(file.asarray(), expected(stack))


def test_imagej_hyperstack(cli, hyperstack):
    luts = [np.tile(np.arange(256, dtype=np.uint8), (3, 1)) // k for k in (1, 2)]
    facts = {"axes": "TZCYX", "unit": "\\u00B5m", "spacing": 2.5, "finterval": 0.1, "LUTs": luts}
    tifffile.imwrite("a.tif", hyperstack, imagej=True, resolution=(8, 8), metadata=facts)
    cli(SH + "a.tif")
    with tifffile.TiffFile("a_denoised.tif") as file:
        found = file.imagej_metadata
        assert file.series[0].axes == "TZCYX" and file.pages[0].resolution == (8, 8)
        assert [found[key] for key in ("unit", "spacing", "finterval")] == ["\\u00B5m", 2.5, 0.1]
        np.testing.assert_array_equal(found["LUTs"], luts)
        np.testing.assert_array_equal(file.asarray(), expected(hyperstack))
    cli(SH + "a.tif -o b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as file:
        assert 'PhysicalSizeX="0.125" PhysicalSizeXUnit="µm"' in file.ome_metadata


def test_ome_tiff(cli, hyperstack):
    facts = {
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.1,
        "PhysicalSizeZ": 300.0,
        "PhysicalSizeZUnit": "nm",
        "TimeIncrement": 2.0,
    }
    channels = {"Name": ["DAPI <b>&", "GFP µ"], "Color": [65535, 16711935]}
    tifffile.imwrite(
        "a.OME.TIF", hyperstack, ome=True, metadata={"axes": "TZCYX", "Channel": channels, **facts}
    )
    assert cli(SH + "a.OME.TIF --along ZYX --json").result["along"] == "ZYX"
    with tifffile.TiffFile("a_denoised.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert {key: pixels[key] for key in facts} == facts and pixels["PhysicalSizeXUnit"] == "µm"
        assert {key: [c[key] for c in pixels["Channel"]] for key in channels} == channels
        np.testing.assert_array_equal(
            file.asarray(), expected(hyperstack, axes="TZCYX", along="ZYX")
        )


def test_pages_of_different_sizes_are_all_kept(cli, counts):
    with tifffile.TiffWriter("a.tif") as file:
        for page in (counts, counts[:24, :32]):
            file.write(page, metadata=None)
    cli(SH + "a.tif")
    with tifffile.TiffFile("a_denoised.tif") as file:
        assert [page.shape for page in file.pages] == [(48, 64), (24, 32)]


@pytest.fixture
def mosaic(counts):
    wcs = fits.Header({"CTYPE1": "RA---TAN", "CRVAL1": 83.6, "CDELT1": -0.001})
    table = fits.BinTableHDU.from_columns([fits.Column("START", "D", array=[1.0, 2.0])], name="GTI")
    blank = fits.ImageHDU(np.where(counts == 7, -99, counts.astype(np.int16)), name="B")
    blank.header["BLANK"] = -99
    rice = fits.CompImageHDU(counts.astype(np.int16), wcs, "RICE")
    return fits.HDUList(
        [
            fits.PrimaryHDU(header=fits.Header({"TELESCOP": "T"})),
            fits.ImageHDU(counts, wcs, "A"),
            table,
            blank,
            rice,
        ]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("memory", ["1GB", "400kB"])
def test_fits_mosaic_with_checksums(memory, cli, mosaic, counts):
    if memory != "1GB":  # The weights of missing pixels need more than this.
        del mosaic["B"]
    mosaic.writeto("a.fits", checksum=True)
    cli(SH + "a.fits --max-memory", memory)
    with fits.open("a_denoised.fits", checksum=True) as out:
        assert [hdu.name for hdu in out] == [hdu.name for hdu in mosaic]
        assert out[0].header["TELESCOP"] == "T" and out["GTI"].data["START"].tolist() == [1, 2]
        for name in ("A", "RICE"):
            np.testing.assert_array_equal(out[name].data, expected(counts))
            assert out[name].header["CRVAL1"] == 83.6 and "skellamctl" in str(
                out[name].header["HISTORY"]
            )
        if "B" in out:
            np.testing.assert_array_equal(np.isnan(out["B"].data), counts == 7)
    with fits.open("a_denoised.fits", disable_image_compression=True) as out:
        assert all(hdu.verify_checksum() and hdu.verify_datasum() for hdu in out)


def test_one_hdu_leaves_the_others_alone(cli, mosaic, counts):
    mosaic.writeto("a.fits")
    Path("a.fits.gz").write_bytes(gzip.compress(Path("a.fits").read_bytes()))
    cli(SH + "a.fits.gz --hdu b")
    with fits.open("a_denoised.fits.gz") as out:
        assert out["A"].data.dtype == np.uint16 and out["B"].data.dtype.kind == "f"
        for name in ("A", "RICE"):
            np.testing.assert_array_equal(out[name].data, counts)
    assert cli(SH + "a.fits --hdu 2", check=False).refused("no image in HDU 2", "1 (A)")
    assert cli(SH + "a.fits -o a.npy", check=False).refused("3 images", "--hdu")


def test_energy_is_pooled_and_polarisation_is_not(cli, rng):
    fits.writeto("a.fits", rng.poisson(2, (6, 32, 32)), fits.Header({"CTYPE3": "ENERGY"}))
    assert cli("denoise a.fits --json").result["along"] == "EYX"
    fits.setval("a.fits", "CTYPE3", value="STOKES")
    assert cli("denoise a.fits -o b.fits --json").result["along"] == "YX"


def test_event_list_without_positions_is_refused(cli):
    fits.BinTableHDU.from_columns([fits.Column("X", "E", array=[1])], name="EVENTS").writeto(
        "a.fits"
    )
    assert cli("denoise a.fits", check=False).refused("a.fits", "event list", "bin")


def test_mrc(cli, hyperstack):
    with mrcfile.new("a.mrc", hyperstack[0, :, 0]) as file:
        file.voxel_size, file.header.origin = (1.5, 1.5, 3), (4, 5, 6)
    cli(SH + "a.mrc")
    assert mrcfile.validate("a_denoised.mrc")
    with mrcfile.open("a_denoised.mrc") as file:
        assert (file.voxel_size.tolist(), file.header.origin.tolist()) == ((1.5, 1.5, 3), (4, 5, 6))
        np.testing.assert_array_equal(file.data, expected(hyperstack[0, :, 0]))


def test_dicom_is_a_derived_image_whose_counts_read_back(cli, counts):
    scan = pydicom.Dataset()
    scan.SOPClassUID, scan.Modality = pydicom.uid.NuclearMedicineImageStorage, "NM"
    scan.SeriesInstanceUID, scan.StudyInstanceUID = "1.2.3", "1.2"
    scan.ImageType, scan.PixelSpacing, scan.NumberOfDetectors = (
        ["ORIGINAL", "PRIMARY"],
        [2.26, 2.26],
        2,
    )
    heads = np.stack([counts, counts[::-1]])
    scan.set_pixel_data(heads, "MONOCHROME2", 16)
    Path("study").mkdir()
    scan.save_as("study/IM0001", enforce_file_format=True)
    cli(SH + "study")
    out = pydicom.dcmread("study/IM0001_denoised.dcm")
    np.testing.assert_array_equal(out.pixel_array, keeping_totals(expected(heads)))
    assert (out.ImageType[0], out.PixelSpacing, out.StudyInstanceUID) == (
        "DERIVED",
        [2.26, 2.26],
        "1.2",
    )
    assert out.SeriesInstanceUID != "1.2.3" and out.SOPInstanceUID != scan.SOPInstanceUID
    assert out.SourceImageSequence[0].ReferencedSOPInstanceUID == scan.SOPInstanceUID
    np.save("exact.npy", keeping_totals(expected(heads)))
    assert cli("score exact.npy study/IM0001_denoised.dcm --json").result["mse"] == 0
    assert cli("denoise study/IM0001 -o b.dcm --json").result["along"] == "YX"
    assert cli(SH + "exact.npy -o c.dcm", check=False).refused("only from DICOM")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(version, cli, hyperstack):
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": a, "type": "space", "unit": "micrometer"} for a in "yx"),
    ]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 0.2, 0.2]}]}
    ome = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    attributes = ome if version == 2 else {"ome": {"version": "0.5", **ome}}
    group = zarr.create_group("a.ome.zarr", zarr_format=version, attributes=attributes)
    group.create_array("s0", data=hyperstack[0, 0], chunks=(1, 16, 16))
    cli(SH + "a.ome.zarr")
    cli(SH + "a.ome.zarr --overwrite")
    out = zarr.open_group("a_denoised.ome.zarr", mode="r")
    assert {
        key: out.attrs[key] for key in attributes
    } == attributes and out.metadata.zarr_format == version
    np.testing.assert_array_equal(out["s0"][...], expected(hyperstack[0, 0]))
    assert cli(SH + "a.ome.zarr -o a.ome.zarr/s0.zarr", check=False).refused("is an input")


def test_czi_becomes_ome_tiff(cli, hyperstack):
    stack = hyperstack[0]
    with czi.create_czi("a.czi") as file:
        for z, c in np.ndindex(stack.shape[:2]):
            file.write(stack[z, c, ..., None], plane={"Z": z, "C": c})
        file.write_metadata(
            channel_names={0: "A", 1: "B"}, scale_x=2e-7, scale_y=2e-7, scale_z=1e-6
        )
    cli(SH + "a.czi")
    with tifffile.TiffFile("a_denoised.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert file.series[0].axes == "ZCYX" and pixels["PhysicalSizeX"] == pytest.approx(0.2)
        np.testing.assert_array_equal(file.asarray(), expected(stack))


def test_a_missing_extra_gives_the_install_command(cli, monkeypatch):
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a" * 9)
    monkeypatch.setitem(__import__("sys").modules, "nd2", None)
    assert cli("denoise a.nd2", check=False).refused('pip install ".[vendor]"')


def test_another_programs_sidecar_is_ignored(cli, counts):
    np.save("a.npy", np.asfortranarray(counts))
    Path("a.npy.json").write_text(json.dumps({"exposure": 3}))
    cli(SH + "a.npy")
    np.testing.assert_array_equal(np.load("a_denoised.npy"), expected(counts))
