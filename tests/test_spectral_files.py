"""PTU, BCF, EMD, DigitalMicrograph and HyperSpy files give cubes, with their scale."""

import sys
from pathlib import Path

import instruments
import numpy as np
import ptufile
import pytest
import tifffile

from skellamctl import SkellamError, io
from skellamctl.io.request import Request
from skellamctl.model.image import load


@pytest.mark.parametrize("kind", ["ptu", "hspy", "emd", "dm3"])
def test_a_cube_is_read_with_its_scale(kind, cli, rng):
    cube = rng.poisson(3, (4, 20, 24)).astype(np.uint8)
    getattr(instruments, f"{kind}_file")(f"a.{kind}", cube)
    (image,) = io.read(Path(f"a.{kind}"), Request(10**9))
    assert image.axes == "EYX"
    np.testing.assert_array_equal(image.pixels, cube)
    assert image.spacing["X"] == ((0.5, "µm") if kind == "ptu" else (2, "nm"))
    cli(f"denoise -m sh --gain 1 --strength 0 a.{kind} --format ome.tif")
    np.testing.assert_allclose(tifffile.imread("a_denoised.ome.tif"), cube, atol=1e-4)


def test_ptu_frames_and_channels_by_windows(cli, rng):
    counts = rng.poisson(1, (3, 10, 12, 3, 4)).astype(np.uint8)  # TYXC and arrival time.
    counts[:, :, :, 0] = 0  # A detector that is not in use is left out.
    ptufile.imwrite("a.ptu", counts, 1e-9, 2.5e-10)
    (image,) = io.read(Path("a.ptu"), Request(10**9, windows=True))
    expected, window = counts.transpose(0, 3, 4, 1, 2)[:, 1:], np.s_[1:3, 1:2, 1:4, 2:9, 3:7]
    assert (image.axes, image.spacing["E"]) == ("TCEYX", (0.25, "ns"))
    np.testing.assert_array_equal(image.pixels[window], expected[window])
    cli("denoise -m sh --gain 1 --strength 0 a.ptu --report r.html")
    (written,) = io.read(Path("a_denoised.ome.tif"), Request(10**9))
    assert written.axes == "TCEYX"
    np.testing.assert_allclose(written.pixels, expected, atol=1e-4)


def test_a_missing_library_names_its_extra(cli, monkeypatch):
    instruments.dm3_file("a.dm3", np.ones((2, 4, 4), np.uint8))
    monkeypatch.setitem(sys.modules, "rsciio.digitalmicrograph", None)
    assert cli("denoise a.dm3", check=False).refused("a.dm3", '".[em]"')


def test_a_real_ptu(data):
    (image,) = io.read(data / "field/flim.ptu", Request(10**9))
    part = image.pixels[0:5, 4:132, 64:192, 64:192].sum(0)
    np.testing.assert_array_equal(part, tifffile.imread(data / "field/flim_cube.tif"))


def test_a_real_bcf_and_its_cuts(data, tmp_path):
    (cube,) = io.read(data / "field/eds.bcf", Request(10**10))
    part = cube.pixels[56:256, 60:180, 80:240].reshape(100, 2, 120, 160).sum(1)
    np.testing.assert_array_equal(part, tifffile.imread(data / "field/eds_cube.tif"))
    assert "also holds SEM" in cube.warnings[0]
    (picture,) = io.read(data / "field/eds.bcf", Request(10**9, dataset="SEM"))
    assert load(picture.pixels).shape == (240, 320)
    content = (data / "field/eds.bcf").read_bytes()
    for place in (9, *np.random.default_rng(0).integers(1, len(content), 20), len(content) - 1):
        (tmp_path / "a.bcf").write_bytes(content[:place])
        with pytest.raises(SkellamError, match="truncated"):
            io.read(tmp_path / "a.bcf", Request(10**10))
