"""Which axes are the plane, and that an axis keeps its origin, step and unit in every format."""

import warnings
from pathlib import Path

import h5py
import instruments
import numpy as np
import ome_types
import ptufile
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from rsciio import hspy, msa

from skellamctl import denoise_with_report, io
from skellamctl.io import coordinates
from skellamctl.io.formats.tiff import microscopes
from skellamctl.io.request import Request
from skellamctl.model import axis_names
from skellamctl.model.image import Image, load
from skellamctl.model.layout import Layout

SH = "denoise -m sh --gain 1 "
ENERGIES = 690 + 0.5 * np.arange(12)


def image_of(name):
    (image,) = io.read(Path(name), Request(10**9))
    return image


@pytest.mark.parametrize(
    ("names", "shape", "axes"),
    [
        ("h w", (9, 9), "YX"),
        ("n h w", (3, 9, 9), "QYX"),
        ("h w c", (9, 9, 3), "YXC"),
        ("H K L", (9, 9, 9), "QYX"),
        ("y x h", (9, 9, 9), "YXE"),
        ("? ? ?", (9, 9, 3), "YXS"),
        ("time ? ? ?", (5, 9, 9, 2), "TYXC"),
        ("? ? ?", (3, 9, 9), "QYX"),
        ("? ? ?", (9, 1, 9), "YQX"),
        ("? ?", (9, 3), "YX"),
    ],
)
def test_names_and_shapes_give_axes(names, shape, axes):
    assert axis_names.letters(names.split(), shape) == axes


@st.composite
def arrays(draw):
    """A shape with up to two axes beside the plane, in any order, named or not."""
    letters = draw(
        st.lists(st.sampled_from("QTZCE"), max_size=2, unique=True) | st.just(["Q", "Q"])
    )
    axes = "".join(draw(st.permutations([*letters, "Y", "X"])))
    shape = tuple(draw(st.sampled_from([1, 17, 20] if a in "YX" else [1, 3, 6])) for a in axes)
    return shape, draw(st.sampled_from([axes, None]))


@settings(max_examples=300)
@given(arrays())
def test_an_axis_of_one_entry_is_no_side_while_another_is_wider(array):
    layout = Layout.of(*array)
    wide = [
        n for axis, n in zip(layout.axes, layout.shape, strict=True) if n > 1 and axis not in "CS"
    ]
    assert sum(layout.shape[axis] > 1 for axis in layout.plane) == min(len(wide), 2)


@given(arrays())
def test_auto_keeps_the_shape_and_the_counts_whatever_the_axes(array):
    shape, axes = array
    counts = np.random.default_rng(0).poisson(20, shape)
    with warnings.catch_warnings(action="ignore"):
        result = denoise_with_report(counts, axes=axes, gain=1).image
    assert result.shape == shape and result.sum() == pytest.approx(counts.sum(), rel=0.03)


@pytest.mark.parametrize("extension", "npy fits h5 zarr tif".split())
def test_a_bare_colour_array_is_planes_of_its_full_size(extension, cli, counts):
    colour, name = np.dstack([counts, 0 * counts, counts[::-1]]), f"a.{extension}"
    if extension == "h5":
        with h5py.File(name, "w") as file:
            file["a"] = colour
    elif extension == "tif":
        tifffile.imwrite(name, colour, photometric="minisblack")
    else:
        {"npy": np.save, "fits": fits.writeto, "zarr": zarr.save}[extension](name, colour)
    cli(SH + f"{name} --crop 8:40,0:32 -o b.npy")
    cli(SH + f"{name} --report r.html")
    assert np.load("b.npy").shape == (32, 32, 3) and not np.load("b.npy")[..., 1].any()
    assert not load(image_of(f"a_denoised.{extension}").pixels)[..., 1].any()


@pytest.fixture
def eels(cli, rng):
    signal = instruments.signal(rng.poisson(3, (12, 10, 16)).astype("u2"))
    signal["axes"][2] |= {"offset": 690.0, "scale": 0.5, "units": "eV"}
    signal["axes"][1]["offset"] = -7.0
    signal["metadata"]["Sample"] = {"elements": "Fe"}
    hspy.file_writer("a.hspy", signal, show_progressbar=False)
    return signal


@pytest.mark.parametrize("extension", "hspy h5 fits ome.tif tif ome.zarr".split())
def test_a_spectrum_keeps_its_energies(extension, eels, cli):
    assert "along E" not in cli(SH + f"a.hspy -o b.{extension}").err
    image = image_of(f"b.{extension}")
    assert image.axes == "EYX" and image.places("E")[1] == "eV"
    np.testing.assert_allclose(image.places("E")[0], ENERGIES)


def test_other_programs_read_the_energies(eels, cli):
    for output in ("b.h5", "b.fits --crop 0:8,3:9", "b.ome.tif"):
        cli(SH + f"a.hspy -o {output}")
    with h5py.File("b.h5") as file:
        np.testing.assert_allclose(file["entry/data/spectrum"], ENERGIES)
    wcs = WCS(fits.getheader("b.fits"))
    assert wcs.spectral.pixel_to_world(0).to_value("eV") == pytest.approx(690)
    assert wcs.sub([1]).pixel_to_world(0).to_value("nm") == pytest.approx(-7 + 3 * 2)
    xml = tifffile.tiffcomment("b.ome.tif")
    ome_types.from_xml(xml, validate=True)
    assert 'Unit="eV" Start="690.0" Step="0.5" End="695.5"' in xml


@pytest.mark.parametrize("options", ["", "--max-memory 1MB", "--crop 2:8,3:9"])
def test_hyperspy_gets_its_own_axes_and_metadata_back(options, eels, cli):
    cli(SH + f"a.hspy --strength 0 {options}")
    (out,), part = (
        hspy.file_reader("a_denoised.hspy"),
        np.s_[2:8, 3:9] if "crop" in options else ...,
    )
    np.testing.assert_allclose(out["data"], eels["data"][part], atol=1e-4)
    assert [a["offset"] for a in out["axes"]] == (
        [4, -1, 690] if "crop" in options else [0, -7, 690]
    )
    assert [(a["name"], a["navigate"]) for a in out["axes"]] == [
        ("y", True),
        ("x", True),
        ("Energy", False),
    ]
    assert out["metadata"]["Sample"] == {"elements": "Fe"}
    assert cli(SH + f"a.hspy --strength 0 {options} --update --json").result["status"] == "skipped"


def test_a_result_too_large_to_hold_reaches_hyperspy(cli, counts):
    np.save("a.npy", stack := np.stack([np.roll(counts, n) for n in range(9)]))
    cli(SH + "a.npy --axes EYX -o b.hspy --strength 0 --max-memory 600kB")
    np.testing.assert_allclose(
        hspy.file_reader("b.hspy")[0]["data"], np.moveaxis(stack, 0, -1), atol=1e-4
    )


@pytest.mark.parametrize("extension", "hspy h5 ome.tif fits".split())
def test_uneven_places_are_kept_or_said_to_be_lost(extension, tmp_path, counts):
    places = np.array([900.0, 700, 650, 400])
    image = coordinates.placed(Image(np.stack([counts] * 4), "EYX"), {"E": (places, "1/cm")})
    notes = io.write(tmp_path / f"a.{extension}", [image])
    found = image_of(tmp_path / f"a.{extension}").places("E")
    if extension == "fits":
        assert found is None and "coordinates along E" in notes[0]
    else:
        assert not notes and (found[0].tolist(), found[1]) == (places.tolist(), "1/cm")


def test_a_scans_frames_and_arrival_times_can_be_summed(cli, rng):
    counts = rng.poisson(1, (4, 10, 12, 1, 9)).astype(np.uint8)
    ptufile.imwrite("a.ptu", counts, 2.25e-9, 2.5e-10)
    (image,) = io.read(Path("a.ptu"), Request(10**9, windows=True, bin_frames=0, bin_times=4))
    summed = counts.sum((0, 3))[..., :8].reshape(10, 12, 2, 4).sum(-1).transpose(2, 0, 1)
    np.testing.assert_array_equal(image.pixels[1:2, 2:9, 3:7], summed[1:2, 2:9, 3:7])
    assert image.axes == "EYX" and "last 1 arrival times" in image.warnings[0]
    np.testing.assert_allclose(image.places("E")[0], [0.375, 1.375])
    cli(SH + "a.ptu")
    assert 'Type="lifetime" Unit="ns"' in tifffile.tiffcomment("a_denoised.ome.tif")
    assert image_of("a_denoised.ome.tif").spacing["E"] == (0.25, "ns")


def test_a_cube_too_large_to_hold_is_read_by_windows(tmp_path, rng):
    cube = rng.poisson(3, (64, 40, 40)).astype("u2")
    hspy.file_writer(
        tmp_path / "a.hspy", instruments.signal(cube), chunks=(8, 8, 64), show_progressbar=False
    )
    (image,) = io.read(tmp_path / "a.hspy", Request(10**6))
    assert not isinstance(image.pixels, np.ndarray)
    np.testing.assert_array_equal(image.pixels[3:9, 5:20, 0:11], cube[3:9, 5:20, 0:11])


def test_a_scans_diffraction_patterns_are_the_planes(tmp_path):
    signal = instruments.signal(np.ones((2, 2, 2), "u1"))
    pattern = [{"name": n, "size": 8, "scale": 1.0, "offset": 0.0, "navigate": False} for n in "ab"]
    signal |= {"data": np.ones((2, 2, 8, 8), "u1"), "axes": [*signal["axes"][:2], *pattern]}
    hspy.file_writer(tmp_path / "a.hspy", signal, show_progressbar=False)
    image = image_of(tmp_path / "a.hspy")
    assert (image.axes, image.pixels.shape) == ("QQYX", (2, 2, 8, 8))


@pytest.mark.parametrize("name", ["a.msa", "a.ems"])  # The second is known only to the library.
def test_whatever_rosettasciio_reads_is_read(name, cli, rng):
    signal = instruments.signal(rng.poisson(9, (64, 1, 1)).astype(float))
    signal |= {"data": signal["data"][0, 0], "axes": [signal["axes"][2] | {"offset": 0.2}]}
    msa.file_writer(name, signal)
    (out,) = hspy.file_reader(cli(SH + f"{name} --json").result["output"])
    assert (out["axes"][0]["offset"], out["axes"][0]["units"]) == (0.2, "keV")
    assert out["data"].sum() == pytest.approx(signal["data"].sum())


@pytest.mark.parametrize(
    ("found", "first"),
    [
        (
            {
                "SpectralScan": 1,
                "ChannelWavelength": 1e-9 * (400 + 10 * np.add.outer(range(8), (0, 1))),
            },
            405,
        ),
        ({"ChannelColors": {"ColorNames": [str(round(415 + 8.9 * n)) for n in range(8)]}}, 415),
        ({"ChannelColors": {"ColorNames": [*map(str, range(1, 9))]}}, None),
    ],
)
def test_a_lambda_stack_is_a_spectrum(found, first):
    sizes = {"TimeIntervall": 0, **{f"VoxelSize{axis}": 1e-7 for axis in "XYZ"}}
    image = microscopes.from_lsm(Image(np.ones((8, 4, 4)), "CYX"), sizes | found)
    assert image.axes == ("EYX" if first else "CYX")
    assert first is None or image.places("E")[0][0] == pytest.approx(first)
