"""FITS through the command, checked with astropy and with CFITSIO's fitsverify."""

import gzip
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from skellamctl import denoise

SH = "denoise -m sh --gain 1 "
needs_fitsverify = pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs fitsverify")


def stored_bytes(path, index, start="hdrLoc"):
    with fits.open(path, disable_image_compression=True) as hdus:
        place = hdus[index].fileinfo()
    return Path(path).read_bytes()[place[start] : place["datLoc"] + place["datSpan"]]


def write_extensions(path, images, **cards):
    planes = [fits.ImageHDU(data, name=name) for name, data in images.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *planes]).writeto(path)
    return Path(path).read_bytes()


def test_planes_that_are_not_light_pass_through(cli, counts, rng):
    light = "SCI COUNTS CCD1 SKYMAP MASKED TIME_SERIES EXP_CORRECTED".split()
    others = (
        "ERR DQ MASK VAR IVAR VAR_POISSON CCD1.MASK WHT WEIGHT EXPOSURE EXPMAP UNCERT QUALITY "
        "PIXELDQ FLAGS STAT SIGMA BPM TIME WCSDVARR D2IMARR "
        "BACKGROUND MODEL NPRED EDISP PSF_EXPOSURE"
    ).split()
    small = counts[:16, :16]
    hdus = fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU(small, name=n) for n in light + others)]
    )
    hdus.append(fits.ImageHDU(small, fits.Header({"HDUCLAS2": "ERROR"}), "CHIP1"))
    hdus.append(fits.CompImageHDU(rng.normal(5, 1, (16, 16)).astype("f4"), name="RMS"))
    hdus.writeto("a.fits", checksum=True)
    cli(SH + "a.fits -o b.fits")

    def changed(start):
        old, new = (
            [stored_bytes(f, n, start) for n in range(len(hdus))] for f in ("a.fits", "b.fits")
        )
        return [hdu.name for hdu, a, b in zip(hdus, old, new, strict=True) if a != b]

    errors = "ERR VAR IVAR VAR_POISSON UNCERT STAT SIGMA CHIP1 RMS".split()
    assert changed("datLoc") == light and changed("hdrLoc") == light + errors
    assert fits.getval("b.fits", "ERRORSOF", "ERR") == "input"


def test_hdu_names_a_plane_that_would_pass_through(cli, counts):
    write_extensions("a.fits", {"SCI": counts, "VAR": counts})
    assert cli(SH + "a.fits --hdu var -o b.fits --reference a.fits --json").result["snr_db"] > 5
    np.testing.assert_array_equal(fits.getdata("b.fits", "SCI"), counts)
    np.testing.assert_array_equal(
        fits.getdata("b.fits", "VAR"), denoise(counts, method="sh", gain=1)
    )


def test_astropy_reads_its_frame_back(cli, counts):
    frame = CCDData(
        counts, unit="adu", mask=counts == 7, uncertainty=StdDevUncertainty(counts**0.5)
    )
    frame.write("a.fits")
    cli(SH + "a.fits -o b.fits")
    out = CCDData.read("b.fits")
    np.testing.assert_array_equal(out.mask, frame.mask)
    assert out.uncertainty is None
    np.testing.assert_array_equal(fits.getdata("b.fits", "INPUT_UNCERT"), frame.uncertainty.array)
    assert (out.data[out.mask] == 7).all()
    assert out.data[:4][~out.mask[:4]].std() < counts[:4][~out.mask[:4]].std() / 2


@pytest.mark.parametrize(
    ("cards", "good", "bad"),
    [
        ({}, 0, 1),
        ({"MP_BAD": 0, "MP_SAT": 1, "MP_DETECTED": 5}, 32, 34),
        ({"HDUCLAS2": "QUALITY", "HDUCLAS3": "MASKONE"}, 1, 0),
    ],
    ids=["astropy", "Rubin", "ESO"],
)
def test_a_mask_of_known_sense_is_applied(cards, good, bad, cli, rng):
    values, mask = rng.poisson(20, (32, 32)).astype("f4"), np.full((32, 32), good, "u1")
    values[:, 14:17], mask[:, 14:17] = 3, bad
    planes = [fits.PrimaryHDU(values, fits.Header({"BUNIT": "ct"}))]
    fits.HDUList([*planes, fits.ImageHDU(mask, fits.Header(cards), "MASK")]).writeto("a.fits")
    cli(SH + "a.fits -o b.fits --fill")
    assert fits.getdata("b.fits")[:, 13:18].mean() == pytest.approx(20, abs=1.5)


def test_a_mask_of_unknown_sense_is_not_applied(cli, counts):
    write_extensions("a.fits", {"SCI": counts, "MASK": (counts > 25).astype("i2")})
    cli(SH + "a.fits -o b.fits")
    np.testing.assert_array_equal(fits.getdata("b.fits"), denoise(counts, method="sh", gain=1))


def test_counts_are_not_taken_for_the_exposure_beside_them(cli, counts):
    np.save("a.npy", counts)
    write_extensions("both.fits", {"COUNTS": counts, "EXPOSURE": np.full(counts.shape, 2.0)})
    assert cli(SH + "a.npy --exposure both.fits", check=False).refused("both.fits", "2 images")


def test_a_file_of_errors_alone_warns(cli, counts):
    write_extensions("a.fits", {"ERR": counts})
    assert "not counts" in cli(SH + "a.fits").err


@pytest.mark.parametrize("images", [1, 2])
@pytest.mark.parametrize("ending", ["unpadded", "newline", "unpadded, newline", "zeros"])
def test_odd_endings_are_read_and_mended(images, ending, cli, counts):
    planes = [fits.PrimaryHDU(counts), fits.ImageHDU(0 * counts, name="DQ")][:images]
    fits.HDUList(planes).writeto("whole.fits")
    content = Path("whole.fits").read_bytes()
    content = content[: -(-counts.nbytes % 2880)] if "unpadded" in ending else content
    Path("a.fits").write_bytes(
        content + b"\n" * ("newline" in ending) + bytes(2880 * (ending == "zeros"))
    )
    cli(SH + "whole.fits -o b.fits")
    assert cli(SH + "a.fits -o c.fits --json").result["warnings"] == []
    assert fits.FITSDiff("b.fits", "c.fits", ignore_keywords=["SKELLAM"]).identical
    assert Path("b.fits").stat().st_size == Path("c.fits").stat().st_size


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzipped after the cut"])
@pytest.mark.parametrize("past", [-100, 3, 800, 2880, 4000])
def test_a_cut_around_the_start_of_an_extension_is_refused(past, pack, cli, counts):
    content = write_extensions("whole.fits", {"A": counts, "B": counts})
    Path("a.fits").write_bytes(pack(content[: content.rindex(b"XTENSION") + past]))
    assert cli(SH + "a.fits", check=False).refused("a.fits", "truncated")


def test_fewer_extensions_than_the_header_counts_warn(cli, counts):
    write_extensions("a.fits", {"A": counts}, NEXTEND=4)
    assert "counts 4 extensions and it holds 1" in cli(SH + "a.fits").err


@pytest.mark.parametrize(
    ("kind", "key", "cause"),
    [(fits.ImageHDU, b"NAXIS2  =", "truncated"), (fits.CompImageHDU, b"ZNAXIS2 =", "tiles")],
)
def test_a_header_that_claims_too_much(kind, key, cause, cli, counts):
    fits.HDUList([fits.PrimaryHDU(), kind(counts)]).writeto("a.fits")
    content = Path("a.fits").read_bytes()
    Path("a.fits").write_bytes(content.replace(key + b"%21d" % 48, key + b"%21d" % 10**9))
    assert cli(SH + "a.fits", check=False).refused("a.fits", cause)


def test_steps_go_to_a_linear_wcs_and_back(cli, counts):
    steps = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 2.0, "PhysicalSizeYUnit": "in"}
    steps |= {"TimeIncrement": 40.0, "TimeIncrementUnit": "ms"}
    tifffile.imwrite("a.ome.tif", np.stack([counts] * 2), metadata={"axes": "TYX", **steps})
    assert "does not hold" not in cli(SH + "a.ome.tif -o b.fits").err
    wcs = WCS(fits.getheader("b.fits")).wcs
    found = [(step * unit).si for step, unit in zip(wcs.cdelt, wcs.cunit, strict=True)]
    wanted = [0.25 * units.um, 5.08 * units.cm, 40 * units.ms]
    assert all(map(units.isclose, found, wanted))
    cli(SH + "b.fits -o c.ome.tif")
    with tifffile.TiffFile("c.ome.tif") as file:
        assert 'PhysicalSizeX="0.25" PhysicalSizeXUnit="µm"' in file.ome_metadata


def complaints(path):
    done = subprocess.run(["fitsverify", path], capture_output=True, text=True)
    assert "Verification found" in done.stdout
    lines = (done.stdout + done.stderr).splitlines()
    return [line for line in lines if line.startswith(("*** Warning", "*** Error"))]


@pytest.mark.parametrize("output", ["b.fits", "b.fits.gz", "b.fz"])
def test_checksums_are_renewed(output, cli, counts):
    hdus = fits.HDUList([fits.PrimaryHDU(counts), fits.CompImageHDU(counts, name="SCI")])
    hdus.writeto("a.fits", checksum=True)
    cli(SH + "a.fits -o", output)
    with fits.open(output, disable_image_compression=True) as out:
        # 1 is a sum that holds, and 2 is none.
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in out[-2:]] == [(1, 1)] * 2


@needs_fitsverify
@pytest.mark.parametrize("source", ["a.fits", "a.tif"])
@pytest.mark.parametrize(
    "options", ["b.fits", "b.fits.gz", "b.fz", "b.fits --dtype uint16", "b.fits --max-memory 350kB"]
)
def test_fitsverify_finds_nothing(source, options, cli, counts):
    stack = np.stack([counts] * 4)
    table = fits.TableHDU.from_columns([fits.Column("START", "F8.2", array=[1.0])], name="GTI")
    others = [fits.CompImageHDU(counts, name="SCI"), fits.ImageHDU(counts, name="DQ"), table]
    fits.HDUList([fits.PrimaryHDU(stack), *others]).writeto("a.fits", checksum=True)
    tifffile.imwrite(
        "a.tif", stack, imagej=True, resolution=(4, 4), metadata={"axes": "ZYX", "unit": "um"}
    )
    cli(f"{SH} {source} -o {options}")
    assert complaints(options.split()[0]) == []


@needs_fitsverify
def test_real_files_gain_no_complaint(cli, data):
    paths = [*data.glob("formats/fits_*"), *data.glob("field/ccd*"), *data.glob("real/*chandra*")]
    for path in paths:
        if "event" not in path.name:
            output = cli(SH + "-o out/ --json", path).result["output"]
            assert len(complaints(output)) <= len(complaints(path)), path.name


def test_a_conversion_names_what_it_drops(cli, counts):
    write_extensions("a.fits", {"SCI": counts, "DQ": 0 * counts}, TELESCOP="T")
    fits.setval("a.fits", "CTYPE1", value="RA---TAN", ext=1)
    (warning,) = cli(SH + "a.fits -o b.tif --json").result["warnings"]
    assert all(words in warning for words in ("WCS", "header", "other extensions"))
    assert cli(SH + "a.fits -o b.fz --json").result["warnings"] == []
    fits.writeto("plain.fits", counts)
    assert cli(SH + "plain.fits -o c.tif --json").result["warnings"] == []
