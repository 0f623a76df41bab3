"""DICOM through the command, checked with pydicom and with dicom3tools' dciodvfy."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid
from pydicom.pixels import apply_modality_lut

from skellamctl import denoise, io
from skellamctl.io.request import Request
from skellamctl.io.rounding import keeping_totals

SH = "denoise -m sh --gain 1 "
STORAGE = {
    "CT": uid.CTImageStorage,
    "PT": uid.PositronEmissionTomographyImageStorage,
    "NM": uid.NuclearMedicineImageStorage,
    "MR": uid.MRImageStorage,
    "DX": uid.DigitalXRayImageStorageForProcessing,
}
BUNDLED = Path(pydicom.__file__).parent / "data/test_files"
pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
needs_dciodvfy = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")


def item(**fields):
    dataset = Dataset()
    dataset.update(fields)
    return dataset


def scan(modality, pixels, name="a.dcm", bits=16, **fields):
    dataset = item(SOPClassUID=STORAGE[modality], Modality=modality, SeriesInstanceUID="1.2.3")
    dataset.set_pixel_data(pixels, "MONOCHROME2", bits)
    dataset.update({"ImageType": ["ORIGINAL", "PRIMARY"], **fields})
    dataset.save_as(name, enforce_file_format=True)
    return dataset


def mapping(**fields):
    ends = {"RealWorldValueFirstValueMapped": 0, "RealWorldValueLastValueMapped": 99}
    return [item(**ends, **fields)]


def expected(values):
    return denoise(values, method="sh", gain=1)


def rescaled(dataset):
    return apply_modality_lut(dataset.pixel_array, dataset)


@pytest.mark.parametrize("options", ["", "--dtype int16"])
@pytest.mark.parametrize("limit", [{}, {"PixelPaddingRangeLimit": -1990}])
def test_ct_keeps_its_units_and_its_padding(limit, options, cli, rng):
    stored = rng.poisson(1024, (32, 32)).astype("i2")
    stored[:, :8] = -2000 + bool(limit) * np.arange(8)
    scan("CT", stored, RescaleSlope=1, RescaleIntercept=-1024, PixelPaddingValue=-2000, **limit)
    assert "missing" not in cli(SH + f"a.dcm --offset -1024 -o b.dcm {options}").err
    assert ("missing" in cli(SH + f"a.dcm --offset -1024 -o b.tif {options}").err) == bool(options)
    out = pydicom.dcmread("b.dcm")
    np.testing.assert_array_equal(out.pixel_array == out.PixelPaddingValue, stored < 0)
    assert out.get("RescaleType", "HU") == "HU"
    assert rescaled(out)[:, :8].max() < -1024 and abs(rescaled(out)[:, 8].mean()) < 15


@pytest.mark.parametrize("options", ["", "--dtype uint16"])
def test_masked_pixels_become_padding_and_zeros_do_not(options, cli, counts):
    counts[:, :20] = 0
    scan("NM", counts, PixelPaddingValue=60000)
    np.save("mask.npy", counts != 7)
    cli(SH + "a.dcm --mask mask.npy -o b.dcm")
    cli(SH + f"b.dcm -o c.dcm {options}")
    out = pydicom.dcmread("c.dcm")
    np.testing.assert_array_equal(out.pixel_array == out.PixelPaddingValue, counts == 7)


def test_zeros_are_counts_even_if_they_are_called_padding(cli, rng):
    scan("NM", rng.poisson(0.7, (64, 64)).astype("u2"), PixelPaddingValue=0)
    cli(SH + "a.dcm -o b.dcm")
    cli(SH + "a.dcm -o b.npy")
    assert "PixelPaddingValue" not in pydicom.dcmread("b.dcm")
    assert np.load("b.npy").mean() == pytest.approx(0.7, abs=0.04)


def test_zeros_far_below_every_count_are_padding(cli, rng):
    counts = rng.poisson(40, (32, 32)).astype("u2")
    counts[:, :8] = 0
    scan("NM", counts, PixelPaddingValue=0)
    cli(SH + "a.dcm -o b.npy")
    np.testing.assert_array_equal(np.isnan(np.load("b.npy")), counts == 0)


@pytest.mark.parametrize("shift", [0, -8])
def test_pet_has_no_intercept_and_a_true_mapping(shift, cli, counts):
    stored = counts.astype("i2") + shift
    line = mapping(RealWorldValueSlope=0.25, RealWorldValueIntercept=3.0)
    scan("PT", stored, RescaleSlope=2, RescaleIntercept=0, RealWorldValueMappingSequence=line)
    cli(SH + f"a.dcm --offset {2 * shift} -o b.npy")
    assert "rescale" not in cli(SH + f"a.dcm --offset {2 * shift} -o b.dcm").err
    out, exact = pydicom.dcmread("b.dcm"), np.load("b.npy")
    assert out.RescaleIntercept == 0
    np.testing.assert_allclose(rescaled(out), exact, atol=2e-3)
    (line,) = out.RealWorldValueMappingSequence
    mapped = out.pixel_array * line.RealWorldValueSlope + line.RealWorldValueIntercept
    np.testing.assert_allclose(mapped, exact / 2 * 0.25 + 3, atol=1e-3)
    assert line.RealWorldValueLastValueMapped >= out.pixel_array.max()


def test_frames_with_their_own_slopes_share_a_true_mapping(cli, counts):
    slopes = np.array([1.0, 4.0])
    rescales = (item(RescaleSlope=s, RescaleIntercept=0, RescaleType="US") for s in slopes)
    line = mapping(RealWorldValueSlope=0.5, RealWorldValueIntercept=0.0)
    scan(
        "PT",
        np.stack([counts] * 2),
        SOPClassUID=uid.EnhancedPETImageStorage,
        SharedFunctionalGroupsSequence=[item(RealWorldValueMappingSequence=line)],
        PerFrameFunctionalGroupsSequence=[
            item(PixelValueTransformationSequence=[rescale]) for rescale in rescales
        ],
    )
    cli(SH + "a.dcm -o b.dcm")
    out, exact = pydicom.dcmread("b.dcm"), expected(slopes[:, None, None] * counts)
    (line,) = out.SharedFunctionalGroupsSequence[0].RealWorldValueMappingSequence
    for n, group in enumerate(out.PerFrameFunctionalGroupsSequence):
        stored, rescale = out.pixel_array[n], group.PixelValueTransformationSequence[0]
        np.testing.assert_allclose(stored * float(rescale.RescaleSlope), exact[n], atol=2e-3)
        np.testing.assert_allclose(
            stored * line.RealWorldValueSlope, exact[n] / slopes[n] * 0.5, atol=1e-3
        )


@pytest.mark.parametrize(
    ("modality", "fields"),
    [
        ("DX", {"RescaleSlope": 1, "RescaleIntercept": 0}),
        ("NM", {"RealWorldValueMappingSequence": mapping(RealWorldValueLUTData=[1.0] * 100)}),
    ],
)
def test_levels_stay_where_the_standard_or_a_table_fixes_them(modality, fields, cli, counts):
    scan(modality, counts, bits=12, **fields)
    assert "rounded" in cli(SH + "a.dcm -o b.dcm").err
    out = pydicom.dcmread("b.dcm")
    np.testing.assert_array_equal(out.pixel_array, keeping_totals(expected(counts)))
    assert out.BitsStored == 12 and {key: out.get(key) for key in fields} == fields


def test_a_modality_table_stays_true(cli, counts):
    table = item(ModalityLUTType="US")
    table.add_new("LUTDescriptor", "US", [64, 0, 16])
    table.add_new("LUTData", "US", [*range(189, -1, -3)])
    source = scan("DX", counts, ModalityLUTSequence=[table])
    cli(SH + "a.dcm -o b.dcm")
    found = rescaled(pydicom.dcmread("b.dcm"))
    np.testing.assert_allclose(found, expected(rescaled(source)), atol=1.5)


@pytest.mark.parametrize("options", ["", "--dtype uint16"])
@pytest.mark.parametrize("modality", ["NM", "MR"])
def test_with_no_rescale_in_the_standard_stored_values_are_counts(modality, options, cli, rng):
    counts = rng.poisson(0.3, (64, 50)).astype("u2")
    scan(modality, counts, CountsAccumulated=1)
    cli(SH + f"a.dcm -o b.dcm {options}")
    out, exact = pydicom.dcmread("b.dcm"), expected(counts)
    assert "RescaleSlope" not in out and abs(out.pixel_array - exact).max() < 1
    assert out.CountsAccumulated == out.pixel_array.sum() == round(exact.sum())
    assert abs(out.pixel_array[16:32, 32:48].sum() - exact[16:32, 32:48].sum()) < 1


def test_a_thinned_image_has_its_own_total_and_its_result_its_own_record(cli, counts):
    scan("NM", counts, CountsAccumulated=int(counts.sum()))
    cli("simulate a.dcm --thin 0.5 -o half.dcm")
    half = pydicom.dcmread("half.dcm")
    assert half.CountsAccumulated == half.pixel_array.sum() < 0.6 * counts.sum()
    cli("denoise -m sh half.dcm -o b.dcm --report b.html --reference a.dcm")
    assert io.read(Path("b.dcm"), Request(10**9))[0].record.kind == "denoised"


@pytest.mark.parametrize(
    ("sizes", "axes", "shape"),
    [
        ({"EnergyWindow": 3, "Detector": 2}, "CYX", (6,)),
        ({"RRInterval": 1, "TimeSlot": 4, "Slice": 3}, "TZYX", (4, 3)),
        ({"Detector": 2, "Phase": 2, "TimeSlice": 3}, "CTYX", (2, 6)),
        ({"Detector": 2, "Rotation": 1, "TimeSlot": 2, "AngularView": 3}, "CTQYX", (2, 2, 3)),
    ],
)
def test_frames_lie_where_their_vectors_say(sizes, axes, shape, cli, rng):
    indices = np.indices([*sizes.values()]).reshape(len(sizes), -1) + 1
    frames = rng.poisson(9, (indices.shape[1], 8, 8)).astype("u2")
    stored = rng.permutation(len(frames))
    vectors = {f"{k}Vector": row[stored].tolist() for k, row in zip(sizes, indices, strict=True)}
    scan("NM", frames[stored], **vectors)
    (image,) = io.read(Path("a.dcm"), Request(10**9))
    assert image.axes == axes
    np.testing.assert_array_equal(image.pixels, frames.reshape(*shape, 8, 8))
    cli(SH + "a.dcm -o b.dcm --strength 0")
    np.testing.assert_array_equal(pydicom.dcmread("b.dcm").pixel_array, frames[stored])


def test_enhanced_frames_lie_in_time_and_depth(tmp_path, rng):
    frames = rng.poisson(9, (2, 3, 8, 8)).astype("u2")
    places = [(t, z) for z in range(3) for t in range(2)]
    contents = (item(TemporalPositionIndex=t + 1, InStackPositionNumber=z + 1) for t, z in places)
    groups = [item(FrameContentSequence=[content]) for content in contents]
    stored = np.array([frames[place] for place in places])
    scan("PT", stored, tmp_path / "a.dcm", PerFrameFunctionalGroupsSequence=groups)
    (image,) = io.read(tmp_path / "a.dcm", Request(10**9))
    assert image.axes == "TZYX"
    np.testing.assert_array_equal(image.pixels, frames)


def test_one_head_does_not_change_another(cli, counts, rng):
    for name in "ab":
        frames = np.stack([counts, rng.poisson(counts).astype("u2")])
        scan("NM", frames, f"{name}.dcm", NumberOfDetectors=2, DetectorVector=[1, 2])
        assert cli(f"denoise {name}.dcm -o {name}.npy --gain 1 --json").result["along"] == "YX"
    np.testing.assert_array_equal(np.load("a.npy")[0], np.load("b.npy")[0])


def test_a_colour_picture_keeps_its_brightness(cli, counts):
    dataset = item(SOPClassUID=uid.SecondaryCaptureImageStorage)
    dataset.set_pixel_data(np.dstack([counts] * 3).astype("u1"), "RGB", 8)
    dataset.save_as("a.dcm", enforce_file_format=True)
    cli(SH + "a.dcm -o b.dcm")
    assert pydicom.dcmread("b.dcm").pixel_array.mean() == pytest.approx(counts.mean(), abs=0.5)
    assert "DICOM patient" in cli(SH + "a.dcm -o b.tif").err


def test_each_set_of_options_makes_one_series(cli, counts):
    Path("in").mkdir()
    for gain in (1, 5):  # Each slice's own measured gain must not split the series.
        scan("NM", gain * counts, f"in/{gain}.dcm")
    runs = ["denoise -m sh", "denoise -m sh --levels 1", "simulate --peak 9", "simulate --peak 20"]
    series = []
    for number, run in enumerate([*runs, runs[0]]):
        results = cli(f"{run} in -o {number}/ -j 1 --json").results
        (one,) = {pydicom.dcmread(result["output"]).SeriesInstanceUID for result in results}
        series.append(one)
    assert len({"1.2.3", *series}) == 5 and series[0] == series[-1]


@pytest.mark.parametrize("name", ["IM1", "a.dcm"])
@pytest.mark.parametrize("form", ["meta", "prefix", "implicit", "explicit", "big-endian"])
def test_files_with_no_preamble(form, name, cli, counts):
    dataset, path = scan("CT", counts, "whole.dcm"), Path("in", name)
    path.parent.mkdir()
    if form in ("meta", "prefix"):
        path.write_bytes(Path("whole.dcm").read_bytes()[128 if form == "prefix" else 132 :])
    else:
        bare, little = Dataset(dict(dataset.items())), form != "big-endian"
        bare.PixelData = counts.astype("<u2" if little else ">u2").tobytes()
        pydicom.dcmwrite(path, bare, implicit_vr=form == "implicit", little_endian=little)
    output = cli(SH + "in -o out/ --json").result["output"]
    np.testing.assert_allclose(rescaled(pydicom.dcmread(output)), expected(counts), atol=1e-3)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("claim", [{"NumberOfFrames": 10**6}, {"Rows": 65535, "Columns": 65535}])
def test_a_header_that_claims_too_much(claim, compressed, cli, counts):
    dataset = scan("NM", counts)
    if compressed:
        dataset.compress(uid.RLELossless, encoding_plugin="pydicom")
    dataset.update(claim)
    dataset.save_as("a.dcm", enforce_file_format=True)
    assert cli(SH + "a.dcm", check=False).refused("a.dcm", "truncated")


@pytest.mark.parametrize("name", ["MR_small_jp2klossless", "MR_small_jpeg_ls_lossless"])
def test_frames_smaller_than_the_header_claims(name, cli):
    dataset = pydicom.dcmread(BUNDLED / f"{name}.dcm")
    dataset.Rows = 4000
    dataset.save_as("a.dcm")
    assert cli(SH + "a.dcm", check=False).refused("a.dcm", "4000 x 64", "64 x 64")


def test_a_decoder_that_fails_gives_one_line(tmp_path):
    command = [sys.executable, "-m", "skellamctl", "denoise", BUNDLED / "JPGExtended.dcm"]
    done = subprocess.run([*command, "-o", tmp_path / "b.dcm"], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "JPEG Extended" in line and "uncompressed" in line


def errors(path):
    done = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace")
    assert done.stderr.strip()  # It always names the kind of image that it found.
    return {line for line in done.stderr.splitlines() if line.startswith("Error")}


@needs_dciodvfy
@pytest.mark.parametrize("modality", STORAGE)
def test_dciodvfy_finds_no_new_error(modality, cli, counts):
    rescale = {} if modality in ("NM", "MR") else {"RescaleSlope": 1, "RescaleIntercept": 0}
    scan(modality, counts, PixelPaddingValue=7, **rescale)
    cli(SH + "a.dcm -o b.dcm")
    assert errors("b.dcm") <= errors("a.dcm")


@needs_dciodvfy
@pytest.mark.parametrize(
    "name", "CT_small MR_small_bigendian examples_palette SC_rgb_rle_2frame SC_rgb_jpeg".split()
)
def test_dciodvfy_finds_no_new_error_in_scanners_files(name, cli):
    cli(SH + "-o b.dcm", BUNDLED / f"{name}.dcm")
    assert errors("b.dcm") <= errors(BUNDLED / f"{name}.dcm")


@needs_dciodvfy
@pytest.mark.parametrize(
    "name", ["field/pet_phantom/10", "field/nm_gated_heart", "real/counts_bone_scintigraphy"]
)
def test_dciodvfy_finds_no_new_error_in_real_studies(name, cli, data):
    cli("denoise -m sh -o b.dcm", data / f"{name}.dcm")
    assert errors("b.dcm") <= errors(data / f"{name}.dcm")


def test_a_dynamic_studys_frames_last_as_long_as_their_phases_say(tmp_path, counts):
    phases = [item(ActualFrameDuration=ms) for ms in (1000, 20000)]
    vectors = {"PhaseVector": [1, 1, 1, 2], "TimeSliceVector": [1, 2, 3, 1]}
    scan(
        "NM", np.stack([counts] * 4), tmp_path / "a.dcm", PhaseInformationSequence=phases, **vectors
    )
    (image,) = io.read(tmp_path / "a.dcm", Request(10**9))
    assert (image.axes, image.durations) == ("TYX", (1000, 1000, 1000, 20000))
