"""In text, every cell keeps its place, and an axis is never taken for counts."""

from pathlib import Path

import numpy as np
import pytest

from skellamctl import denoise, io
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "
GAP = np.nan
AXES = {
    "even": np.arange(64) * 0.01 + 0.2,
    "falling": 1e4 / np.arange(20, 84),
    "rounded": np.arange(64) // 2,
}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('counts\n3\n""\n""\n7\n1\n', [3, GAP, GAP, 7, 1]),
        ('counts\n""\n3\n7\n1\n""\n', [GAP, 3, 7, 1, GAP]),
        ("counts\n3\n\n7\n1\n\n\n", [3, GAP, 7, 1]),
        ("3\r\r\n\r\r\n7\r\r\n1\r\r\n", [3, GAP, 7, 1]),
        ("3\n# a note\n7\n1\n", [3, 7, 1]),
        ("nan\nnan\n3\n7\n1\n", [GAP, GAP, 3, 7, 1]),
        ("Na\n3\n7\n1\n", [3, 7, 1]),
        ("keV,counts\n1,3\n2,0\n\n3,7\n4,1\n", [3, 0, 7, 1]),
        ("keV,counts\n1,3\n,\n3,7\n4,\n5,1\n", [3, GAP, 7, GAP, 1]),
        (",,\n3,0,7\n,,\n5,,2\n1,4,2\n,,\n", [[3, 0, 7], [GAP] * 3, [5, GAP, 2], [1, 4, 2]]),
        ("3\t0\t7\n\t\t\n5\t9\t2\n", [[3, 0, 7], [GAP] * 3, [5, 9, 2]]),
        ("nan nan\n3 0\nnan nan\nnan nan\n", [[GAP] * 2, [3, 0], [GAP] * 2, [GAP] * 2]),
    ],
)
def test_what_is_empty_holds_its_place(text, values, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(io.read(tmp_path / "a.csv", Request(10**9))[0].pixels, values)


def test_a_blank_line_is_a_missing_row_and_says_so(cli, counts):
    lines = [f"{n} {value}" for n, value in enumerate(counts[0])]
    lines[20] = ""
    Path("a.txt").write_text("\n".join(lines))
    assert "line 21" in cli(SH + "a.txt -o b.txt").err
    assert np.argwhere(np.isnan(np.loadtxt("b.txt"))).tolist() == [[20, 0], [20, 1]]


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("place", [0, 5])
def test_an_axis_beside_several_spectra(axis, place, cli, rng):
    spectra = rng.poisson([2, 9, 200, 9, 40], (64, 5))
    table = np.insert(spectra.astype(float), place, AXES[axis], 1)
    np.savetxt("a.csv", table, delimiter=",")
    assert f"column {place + 1} was taken for an axis" in cli(SH + "a.csv -o b.csv").err
    out = np.loadtxt("b.csv", delimiter=",")
    np.testing.assert_array_equal(out[:, place], AXES[axis])
    each = np.transpose([denoise(column, method="sh", gain=1) for column in spectra.T])
    np.testing.assert_allclose(np.delete(out, place, 1), each, atol=1e-4)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("spectra", [1, 3])
def test_an_axis_in_a_narrow_table(axis, spectra, cli, rng):
    np.savetxt("a.txt", np.column_stack([AXES[axis], rng.poisson(9, (64, spectra))]))
    cli(SH + "a.txt -o b.txt")
    np.testing.assert_array_equal(np.loadtxt("b.txt")[:, 0], AXES[axis])
    assert "the other columns" in cli(SH + "a.txt -o b.npy").err


def test_an_axis_in_the_first_row(cli, rng):
    spectra = rng.poisson(9, (6, 64))
    np.savetxt("a.txt", np.vstack([AXES["falling"], spectra]))
    cli(SH + "a.txt -o b.txt")
    out = np.loadtxt("b.txt")
    np.testing.assert_array_equal(out[0], AXES["falling"])
    assert (out[1:].std(1) < spectra.std(1) / 2).all()


def test_a_gradient_is_a_picture(tmp_path):
    picture = np.add.outer(np.arange(1, 21), 3 * np.arange(10))
    np.savetxt(tmp_path / "a.txt", picture)
    np.testing.assert_array_equal(io.read(tmp_path / "a.txt", Request(10**9))[0].pixels, picture)
