"""One image in many files: --stack, DICOM series, and the heads of a gamma camera."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
from test_dicom import scan

from skellamctl import denoise, io
from skellamctl.io.request import Request
from skellamctl.io.rounding import keeping_totals
from skellamctl.jobs import joining, loading, scratch

ALONG = "denoise -m sh --gain 1 --along "


@pytest.fixture
def movie(cli, rng):
    counts = rng.poisson(5 + np.arange(11)[:, None, None], (11, 24, 28)).astype(np.uint16)
    Path("in").mkdir()
    for number, frame in enumerate(counts):
        tifffile.imwrite(f"in/t{number + 1}.tif", frame)
    return counts


def written(folder, count=11):
    return np.array([tifffile.imread(f"{folder}/t{number + 1}.tif") for number in range(count)])


def as_one(counts, axes="TYX", **options):
    return denoise(counts, method="sh", gain=1, axes=axes, along=axes[-3:], **options)


@pytest.mark.parametrize("share", [1, 0], ids=["in memory", "on disk"])
def test_files_in_natural_order_are_one_movie(share, movie, cli, monkeypatch):
    monkeypatch.setattr(scratch, "_HELD_SHARE", share)
    results = cli(ALONG + "TYX in --stack t -o out/ --uncertainty errors/ --json").results
    np.testing.assert_array_equal(written("out"), as_one(movie))
    assert written("errors").shape == movie.shape and len([*Path("out").iterdir()]) == 11
    assert len(results) == 11 and len({r["estimated_snr_db"] for r in results}) == 1


def test_parts_of_a_movie_are_laid_end_to_end_and_can_be_cropped(movie, cli):
    np.save("a.npy", movie[:4]), np.save("b.npy", movie[4:])
    cli(ALONG + "TYX a.npy b.npy --axes TYX --stack T --crop 2:20,5:15")
    joined = np.concatenate([np.load(f"{name}_denoised.npy") for name in "ab"])
    np.testing.assert_allclose(joined, as_one(movie)[:, 2:20, 5:15], rtol=1e-5)


def test_a_change_to_one_file_updates_them_all(movie, cli):
    line = ALONG + "TYX in --stack T -o out/ --update --json"
    cli(line)
    Path("out/t3.tif").unlink()
    assert [r["status"] for r in cli(line).results].count("skipped") == 10
    np.testing.assert_array_equal(written("out"), as_one(movie))
    tifffile.imwrite("in/t1.tif", movie[5])
    assert {r["status"] for r in cli(line).results} == {"ok"}


def test_an_unreadable_file_fails_alone_and_a_misfit_fails_all(movie, cli):
    Path("in/t11.tif").write_text("no")
    done = cli(ALONG + "TYX in --stack T -o out/ --json", check=False)
    assert done.refused("t11.tif") and "t11.tif" in done.results[0]["warnings"][-1]
    np.testing.assert_array_equal(written("out", 10), as_one(movie[:10]))
    tifffile.imwrite("in/t11.tif", movie[0, :9])
    done = cli(ALONG + "TYX in --stack T -o more/ --json", check=False)
    assert all("t11.tif is YX of shape (9, 28)" in r["error"] for r in done.results)


def slice_at(name, pixels, depth, **fields):
    geometry = {
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "ImagePositionPatient": [0, 0, depth],
    }
    scan("PT", pixels, name, **geometry, **fields)


@pytest.mark.parametrize("times", [1, 2])
def test_a_dicom_series_is_one_image_in_order_of_place_and_time(times, cli, rng):
    counts = rng.poisson(9 + np.arange(4)[:, None, None], (times, 4, 16, 16)).astype(np.uint16)
    names = rng.permutation(4 * times).reshape(times, 4)
    for (t, z), name in np.ndenumerate(names):
        slice_at(f"{name}.dcm", counts[t, z], 2.5 * z, FrameReferenceTime=900 + 200 * t)
    slice_at("other.dcm", counts[0, 0], 20, SeriesInstanceUID="1.2.4")
    done = cli(ALONG + "ZYX . -o out/ --format npy --json", check=False)
    assert done.refused("other.dcm", "cannot smooth along 'ZYX'")
    found = np.array([[np.load(f"out/{name}.npy") for name in row] for row in names])
    np.testing.assert_array_equal(found, as_one(counts, "TZYX"))


def test_frames_are_pooled_within_each_head(cli, rng):
    counts = rng.poisson(np.repeat([3, 40], 5)[:, None, None], (10, 16, 16)).astype(np.uint16)
    heads = {"NumberOfDetectors": 2, "DetectorVector": [1] * 5 + [2] * 5}
    scan("NM", counts, **heads, TimeSliceVector=[1, 2, 3, 4, 5] * 2)
    assert io.read(Path("a.dcm"), Request(10**9))[0].axes == "CTYX"
    cli(ALONG + "TYX a.dcm -o b.dcm")
    assert pydicom.dcmread("b.dcm").pixel_array.shape == counts.shape
    found = io.read(Path("b.dcm"), Request(10**9))[0].pixels
    np.testing.assert_allclose(
        found, keeping_totals(np.array([as_one(counts[:5]), as_one(counts[5:])]))
    )


def test_a_series_knows_how_long_each_time_lasted(tmp_path, counts):
    for time, depth in np.ndindex(2, 2):
        timing = {"FrameReferenceTime": time, "ActualFrameDuration": 10 + 50 * time}
        slice_at(tmp_path / f"{depth}{time}.dcm", counts, depth, **timing)
    (series,) = io.series_among(sorted(tmp_path.iterdir()))
    (joined,), _ = joining.join(series, lambda p: io.read(p, Request(10**9)), 10**9, tmp_path)
    assert loading.acquisition_of(joined.image).durations == (10, 60)
