"""Sums over regions, and their errors, against the truth that made the data."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy.io import fits
from astropy.units import arcsec
from astropy.wcs import WCS
from roifile import ROI_TYPE, ImagejRoi, roiwrite
from scipy import ndimage

from skellamctl import SkellamError, SkellamWarning, measure
from skellamctl.core.correlation import WHITE
from skellamctl.model.regions import Region
from skellamctl.statistics.regions import Aperture, Raw, significance, surroundings

SAMPLES = Path(__file__).parents[1] / "sample_images"
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 31, "CRPIX2": 21}
SKY |= {"CRVAL1": 150.0, "CRVAL2": 2.0, "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}


def discs(side=384, spacing=24, radius=3.5):
    centres = np.zeros((side, side), bool)
    centres[spacing // 2 :: spacing, spacing // 2 :: spacing] = True
    return ndimage.label(ndimage.distance_transform_edt(~centres) < radius)[0]


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def assert_standard(scores):
    assert abs(scores.mean()) < 0.22 and abs(scores.std() - 1) < 0.14


@pytest.mark.parametrize(
    ("sky", "gain", "noise", "blur"), [(1, 1, 0, 0), (6, 3, 5, 0), (10, 2, 0, 0.7)]
)
def test_errors_are_the_real_scatter(sky, gain, noise, blur, rng):
    labels, light = discs(), sky * np.linspace(0.5, 1.5, 384) * np.ones((384, 1))
    source = 2 * np.sqrt(sky) * (labels > 0)

    def recorded(photons):
        return ndimage.gaussian_filter(gain * 1.0 * photons, blur)

    pixels = recorded(rng.poisson(light + source)) + rng.normal(
        50 * bool(noise), noise, light.shape
    )
    rows, numbers = measure(pixels, labels).regions, range(1, 257)
    np.testing.assert_allclose(column(rows, "total"), ndimage.sum(pixels, labels, numbers), 1e-12)
    truth = ndimage.sum(recorded(source), labels, numbers)
    assert_standard((column(rows, "net") - truth) / column(rows, "error"))


@pytest.mark.parametrize(("sky", "known"), [(0.1, False), (0.1, True), (50, False)])
def test_significance_is_a_standard_score_where_there_is_nothing(sky, known, rng):
    counts = rng.poisson(sky, (384, 384))
    rows = measure(counts, discs(), background=sky if known else None).regions
    assert_standard(column(rows, "significance"))


def test_significance_is_li_and_mas():
    # Their equation 17, worked by hand for 69 counts on, 1046 off and alpha 0.03; then Cash's.
    on, off = 69 * np.log(1.03 / 0.03 * 69 / 1115), 1046 * np.log(1.03 * 1046 / 1115)
    assert significance(69, 0.03 * 1046, 0.03) == pytest.approx(np.sqrt(2 * (on + off)))
    assert significance(0, 8, 0) == pytest.approx(-4) and significance(0, 0, 0.2) == 0


def test_exposure_gives_rates_and_gaps_are_left_out(rng):
    labels = discs()
    exposure = 100 * np.tile([[1.0], [0.3]], (192, 384))
    exposure[:, 12] = 0
    with pytest.warns(SkellamWarning, match="missing pixels in regions 1, 17"):
        counts = rng.poisson(exposure * (0.05 + 0.1 * (labels > 0)))
        rows = measure(counts, labels, exposure=exposure).regions
    assert (rows[0]["pixels"], rows[1]["pixels"]) == (30, 37)
    assert_standard((column(rows, "net") - 0.1 * column(rows, "pixels")) / column(rows, "error"))


def test_a_gradient_does_no_harm_at_an_edge_and_a_neighbour_widens_the_error(rng):
    light, labels = np.linspace(1000, 3000, 64) * np.ones((64, 1)), np.zeros((64, 64), int)
    labels[10:16, :6], labels[40:46, 30:36] = 1, 2
    light[42:44, 39:41] += 5000
    with pytest.warns(SkellamWarning, match="uneven surroundings round region 2:"):
        edge, beside = measure(rng.poisson(light), labels, gain=1).regions
    assert abs(edge["net"]) < 3 * edge["error"] < 1200
    assert beside["net"] < -3000 and abs(beside["significance"]) < 2


def test_movies_give_traces_volumes_one_sum_and_moving_labels_are_followed(rng):
    labels = np.zeros((5, 40, 40), np.uint32)
    for time in range(5):
        labels[time, 10:14, 5 * time + 5 : 5 * time + 9] = 2**31
    counts = rng.poisson(3 + 50.0 * (labels > 0))
    fixed = measure(counts, labels[2], axes="TYX", gain=1, background=3).regions
    assert column(fixed, "plane").tolist() == [0, 1, 2, 3, 4] and fixed[0]["name"] == str(2**31)
    assert (column(fixed, "significance") > 4).tolist() == [False, False, True, False, False]
    followed = measure(counts, labels, axes="TYX", gain=1).regions
    assert (abs(column(followed, "net") - 800) < 3 * column(followed, "error")).all()
    (volume,) = measure(counts, labels, axes="ZYX", gain=1).regions
    assert (volume["pixels"], volume["total"]) == (80, counts[labels > 0].sum())
    assert abs(volume["net"] - 4000) < 3 * volume["error"] and "plane" not in volume


def test_a_volumes_error_allows_for_noise_that_slices_share(rng):
    box, ones = (slice(0, 16),) * 3, np.ones((16, 16, 16))
    region = Region("", (slice(5, 11),) * 3, np.ones((6, 6, 6), bool))
    around, found = surroundings(region, ones < 0), []
    for _ in range(300):
        values = ndimage.uniform_filter1d(rng.poisson(300, ones.shape), 3, 0, float, "wrap")
        raw = Raw(values, values / 3, ones / 3, ones, WHITE, lag=2)
        found.append(Aperture(region, around, box, raw).measure(raw))
    assert_standard(np.array([each.net / each.error for each in found]))


def test_a_stack_in_many_files_is_one_image(cli, rng):
    stack, labels = (
        rng.poisson(5, (12, 24, 24)),
        np.pad(np.ones((3, 4, 4), "u1"), [(8, 1), (10, 10), (10, 10)]),
    )
    for number, plane in enumerate(stack):
        np.save(f"z{number}.npy", plane)
    np.save("labels.npy", labels)
    (row,) = cli("measure . --stack z --regions labels.npy --json").result["regions"]
    assert (row["pixels"], row["total"]) == (48, stack[labels > 0].sum())


def test_energy_windows_are_in_the_files_own_units(cli, rng):
    cube, labels = rng.poisson(2, (20, 24, 24)), np.pad(np.ones((4, 4), "u1"), 10)
    axis = {"CTYPE3": "ENER", "CUNIT3": "keV", "CRPIX3": 1, "CRVAL3": 5.0, "CDELT3": 0.1}
    fits.writeto("a.fits", cube, fits.Header(axis))
    np.save("labels.npy", labels)
    result = cli("measure a.fits --regions labels.npy --energy 5.5:6.5:2 --json").result
    sums = [cube[part, labels > 0].sum() for part in (slice(5, 10), slice(10, 15))]
    assert column(result["regions"], "total").tolist() == sums and result["energy_unit"] == "keV"
    assert column(result["regions"], "energy").tolist() == [5.75, 6.25]
    labelled = xr.DataArray(cube, {"energy": 5 + np.arange(20) / 10}, ("energy", "y", "x"))
    assert measure(labelled, labels, energy=(5.5, 6)).regions[0]["total"] == sums[0]
    done = cli("measure a.fits --regions labels.npy --energy 500:600", check=False)
    assert done.refused("5 to 6.9 keV")


@pytest.mark.parametrize("kind", [ResourceWarning, DeprecationWarning])
def test_a_stray_warning_does_not_refuse_ds9_regions(cli, counts, monkeypatch, kind):
    regions = pytest.importorskip("regions")
    parse = regions.Regions.parse

    def warning_parse(*arguments, **options):
        warnings.warn("about something else", kind, stacklevel=1)
        return parse(*arguments, **options)

    monkeypatch.setattr(regions.Regions, "parse", warning_parse)
    fits.writeto("a.fits", counts)
    Path("a.reg").write_text("image\npoint(31,21)\n")
    assert (
        cli("measure a.fits --regions a.reg --json").result["regions"][0]["total"] == counts[20, 30]
    )


def test_ds9_regions_on_the_sky_and_in_pixels(cli, counts):
    fits.writeto("a.fits", counts, fits.Header(SKY))
    Path("a.reg").write_text(
        'fk5\ncircle(150,2,3.5") # text={=core}\ncircle(330,-2,5")\n'
        "image\nbox(6,41,3,5,0)\n-box(6,41,1,1,0)\ncircle(900,900,4)\npoint(31,21)\n"
    )
    result = cli("measure a.fits --regions a.reg --json --report r.csv").result
    rows, (y, x) = result["regions"], np.indices(counts.shape)
    assert [row["name"] for row in rows] == ["=core", "2", "3", "4", "5"]
    disc, box = counts[np.hypot(y - 20, x - 30) < 3.5], counts[38:43, 4:7].sum() - counts[40, 5]
    assert [row["total"] for row in rows] == [disc.sum(), None, box, None, counts[20, 30]]
    said = " ".join(result["warnings"])
    assert "nothing to measure in regions 2, 4" in said and "between regions =core, 5" in said
    table = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert (table[0]["name"], float(table[0]["error"])) == ("'=core", rows[0]["error"])


def test_an_event_list_is_measured_on_the_sky(cli):
    Path("a.reg").write_text('fk5\ncircle(150,2,6")')
    line = "measure --regions a.reg --bin 1 --energy 2000:8000 --json"
    (row,) = cli(line, SAMPLES / "events.fits").result["regions"]
    assert abs(row["net"] - 400 * 6000 / 7500) < 2 * row["error"] < 45


def test_imagej_rois_cover_the_pixels_that_imagej_does(cli, counts):
    np.save("a.npy", counts)
    corners = {"left": 10, "top": 5, "right": 20, "bottom": 15}
    rois = [
        ImagejRoi(roitype=ROI_TYPE.RECT, name="box", **corners),
        ImagejRoi(roitype=ROI_TYPE.OVAL, name="oval", **corners),
        ImagejRoi.frompoints(
            [[40, 30], [50, 30], [50, 32], [42, 32], [42, 40], [40, 40]], name="L"
        ),
        ImagejRoi(roitype=ROI_TYPE.LINE, name="line", x2=9.0, y2=9.0),
    ]
    roiwrite("RoiSet.zip", rois)
    box, oval, bent, line = cli("measure a.npy --regions RoiSet.zip --json").result["regions"]
    assert (box["total"], oval["pixels"], line["pixels"]) == (counts[5:15, 10:20].sum(), 80, 0)
    assert bent["total"] == counts[30:32, 40:50].sum() + counts[32:40, 40:42].sum()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.reg", "physical\ncircle(4096,4096,5)", "sky coordinates"),
        ("a.reg", 'fk5\ncircle(150,2,3")', "no WCS"),
        ("a.reg", "image\ncircle(900,900,3)", "no region covers"),
        ("a.reg", "image\ncircle(9,nine)", "a.reg"),
        ("a.roi", "text", "ImageJ ROIs"),
        ("a.csv", "1,2\n3,4\n5,6", "shape"),
        ("gone.reg", None, "no such file"),
    ],
)
def test_unusable_regions_get_one_line(name, content, words, cli, counts):
    np.save("a.npy", counts)
    if content:
        Path(name).write_text(content)
    assert cli(f"measure a.npy --regions {name}", check=False).refused(words)


def test_what_cannot_be_measured_is_refused(cli, counts):
    tifffile.imwrite("a.tif", counts)
    cli("denoise a.tif -m sh")
    assert cli("measure a_denoised.tif --regions a.tif", check=False).refused("raw file")
    with pytest.raises(SkellamError, match="whole numbers"):
        measure(counts, counts / 2)
    with pytest.warns(SkellamWarning, match="no background"):
        (row,) = measure(counts, counts >= 0).regions
    assert row["total"] == counts.sum() and np.isnan(row["net"])


def test_sums_agree_with_photutils_on_a_real_image(cli, data):
    from photutils import aperture

    path = data / "real/counts_chandra_g21.5.fits"
    image, wcs = fits.getdata(path).astype(float), WCS(fits.getheader(path))
    place = wcs.pixel_to_world(*(np.array(image.shape[::-1]) / 2 + 0.3)).icrs
    Path("a.reg").write_text(f'icrs\ncircle({place.ra.deg:.9f},{place.dec.deg:.9f},20")')
    np.save("none.npy", np.zeros(image.shape))
    line = "measure --regions a.reg --background none.npy --json"
    (row,) = cli(line, path).result["regions"]
    circle = aperture.SkyCircularAperture(place, 20 * arcsec)
    (theirs,) = aperture.aperture_photometry(
        image, circle, error=np.sqrt(image), method="center", wcs=wcs
    )
    assert row["net"] == theirs["aperture_sum"] > 1000
    assert row["error"] == pytest.approx(theirs["aperture_sum_err"])
