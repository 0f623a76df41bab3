"""``denoise --significance``: the file, the report's keys, and what they promise."""

import os

import numpy as np
import pytest
import tifffile

from skellamctl import denoise_with_report


def test_a_spot_at_the_detection_limit_is_found_about_half_the_time(rng):
    def tested(light):
        return denoise_with_report(rng.poisson(light), method="sh", significance=True)

    spot = tested(np.full((320, 320), 4.0)).report["detection_limit"][1]
    y, x = np.indices((320, 320)) % 40 - 20
    shape = np.exp(-(y**2 + x**2) / (2 * spot["width"] ** 2))
    assert 4 * spot["contrast"] * shape[:40, :40].sum() == pytest.approx(spot["photons"], rel=0.03)
    done = tested(4 + 4 * spot["contrast"] * shape)
    peaks = done.significance.reshape(8, 40, 8, 40).max((1, 3))
    assert 0.35 < (peaks > done.report["significance_threshold"]).mean() < 0.75


def test_the_map_is_an_output_like_any_other(cli, counts):
    os.mkdir("in")
    for name in "ab":
        tifffile.imwrite(f"in/{name}.tif", counts)
    line = "denoise in -o out/ -m sh --significance maps/ --uncertainty errors/ --update --json"
    first = cli(line).results[0]
    own = denoise_with_report(counts, method="sh", significance=True)
    np.testing.assert_array_equal(tifffile.imread(first["significance"]), own.significance)
    assert first["detection_limit"] == own.report["detection_limit"]
    os.remove("maps/b.tif")
    assert [result["status"] for result in cli(line).results] == ["skipped", "ok"]
    cli("denoise in -o stacked/ -m sh --stack T --significance joined/ --crop 8:40,:")
    np.testing.assert_allclose(tifffile.imread("joined/b.tif"), own.significance[8:40], atol=1e-4)
    done = cli("denoise in/a.tif -o c.tif --significance in/a.tif --overwrite", check=False)
    assert done.refused("it is an input")
