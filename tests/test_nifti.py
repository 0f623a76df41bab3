"""NIfTI, checked against nibabel's own reader."""

import struct
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

from skellamctl import denoise, io
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "
AFFINE = np.array([[0, -2, 0, 90], [1.5, 0, 0, -40], [0, 0, 3, 7], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("name", "kind", "order"),
    [("a.nii", nibabel.Nifti1Image, ">"), ("a.nii.gz", nibabel.Nifti2Image, "<")],
)
def test_values_place_and_extensions_survive(name, kind, order, cli, counts):
    stored = np.stack([counts, counts[::-1]]).T[:, :, None].astype(np.int16)  # X, Y, Z, T.
    scan = kind(stored, AFFINE, kind.header_class(endianness=order), dtype=np.int16)
    scan.set_qform(AFFINE, 1)
    scan.header.set_slope_inter(2, 10)
    scan.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"theirs"))
    scan.to_filename(name)
    line = f"denoise -m sh --gain 2 --offset 10 {name} -o "
    cli(line + f"b{name}")
    cli(line + f"c{name} --crop 5:30,11:50")
    whole, part = nibabel.load(f"b{name}"), nibabel.load(f"c{name}")
    assert type(whole) is kind and whole.shape == stored.shape
    expected = 2 * denoise(counts, method="sh", gain=1).T + 10
    np.testing.assert_allclose(whole.get_fdata()[:, :, 0, 0], expected, rtol=1e-5)
    np.testing.assert_allclose(whole.affine, AFFINE)
    assert whole.header.extensions[0].content == b"theirs"
    cut = whole.slicer[11:50, 5:30]
    np.testing.assert_allclose(part.get_fdata(), cut.get_fdata(), rtol=1e-5)
    np.testing.assert_allclose([part.get_sform(), part.get_qform()], [cut.affine] * 2, atol=1e-4)
    assert cli(line + f"b{name} --update --json").result["status"] == "skipped"


def test_a_movie_from_tiff_keeps_its_steps(cli, counts):
    metadata = {"axes": "TYX", "unit": "um", "finterval": 3}
    tifffile.imwrite(
        "a.tif", np.stack([counts] * 8), imagej=True, resolution=(4, 4), metadata=metadata
    )
    cli(SH + "a.tif -o b.nii --max-memory 600kB --reference a.tif")
    assert struct.unpack_from("<f", Path("b.nii").read_bytes(), 88) == (0,)  # No z step is known.
    out = nibabel.load("b.nii")
    assert out.shape == (64, 48, 1, 8) and out.header.get_xyzt_units() == ("mm", "sec")
    assert out.header.get_zooms() == pytest.approx((0.00025, 0.00025, 1, 3))
    np.testing.assert_allclose(out.dataobj[..., 0, 7].T, denoise(counts, method="sh"), rtol=1e-4)
    assert cli(SH + "a.tif --axes YXC -o c.nii", check=False).refused("cannot hold axes")


@pytest.mark.parametrize("code", [0, 1])
def test_a_first_pixdim_of_0_stands_for_1(code, cli, counts):
    scan = nibabel.Nifti1Image(counts.T[..., None], np.diag([2.0, 2, 3, 1]))
    scan.set_qform(scan.affine, code)
    content = bytearray(scan.to_bytes())
    content[76:80] = bytes(4)
    Path("a.nii").write_bytes(content)
    cli(SH + "a.nii -o b.nii --crop 4:20,6:20")
    header = nibabel.load("b.nii").header
    assert (header.get_qform() if code else header.get_sform())[:3, 3].tolist() == [12, 8, 0]


def test_bids_sidecars_go_with_the_image_and_spare_other_files(cli, counts):
    nibabel.Nifti1Image(counts.T, AFFINE).to_filename("a.nii.gz")
    Path("a.json").write_text('{"FrameDuration": [30]}')
    assert io.read(Path("a.nii.gz"), Request(10**9))[0].durations == (30,)
    cli(SH + "a.nii.gz")
    assert Path("a_denoised.json").read_text() == '{"FrameDuration": [30]}'
    Path("b.json").write_text("theirs")
    assert cli(SH + "a.nii.gz -o b.nii", check=False).refused("b.json", "--overwrite")
    assert cli(SH + "a.nii.gz -o c.nii --report c.json", check=False).code != 0
    assert Path("b.json").read_text() == "theirs" and not Path("c.nii").exists()
