import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skellamctl import SkellamError, denoise, io
from skellamctl.io import calibration_file
from skellamctl.io.request import Request
from skellamctl.model.record import Record

SIGNAL = [3, 0, 7, 2.5, 4, 1]
TABLE = "keV,counts\n" + "".join(f"{0.5 * n},{value}\n" for n, value in enumerate(SIGNAL))
COLUMN = "".join(f"{value}\n" for value in SIGNAL)
MATRIX = "3,0,7\n2.5,4,1\n5,9,2\n"
HABITS = {
    "clean": lambda text: text.encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "aligned": lambda text: text.replace(",", "   ").encode(),
    "title": lambda text: ("Run 7 of 12 May, détecteur B\n\n" + text).encode("cp1252"),
    "comments": lambda text: ("# made by hand\n" + text).encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode() + b",,\n",
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "quoted": lambda text: (
        '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"'
    ).encode(),
}


def read(folder, content):
    (folder / "a.csv").write_bytes(content)
    return io.read(folder / "a.csv", Request(10**9))[0].pixels


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize(
    ("text", "values"),
    [(TABLE, SIGNAL), (COLUMN, SIGNAL), (MATRIX, [[3, 0, 7], [2.5, 4, 1], [5, 9, 2]])],
)
def test_reads_as_people_save(habit, text, values, tmp_path):
    assert read(tmp_path, HABITS[habit](text)).tolist() == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE + "Total,17.5\n", "'Total' on line 8"),
        (MATRIX + "1,2\n", "line 4 has 2 values"),
        ("1;1,200\n2;3,400\n3;950\n", "thousands or a decimal"),
        ("#DIV/0!,3\n1,4\n2,5\n3,1\n", "'#DIV/0!' on line 1"),
        ("keV,counts\nabout 0,3\n1,4\n2,5\n", "'about 0' on line 2"),
        ("keV,counts\n0,\n1,\n2,\n", "column 2 is empty"),
        ("only words\n", "no numbers"),
    ],
)
def test_names_the_cause(text, cause, tmp_path):
    with pytest.raises(SkellamError, match=cause):
        read(tmp_path, text.encode())


def test_spaces_between_thousands(tmp_path):
    assert read(tmp_path, "n;counts\n1;1 435\n2;950\n3;2\xa0001,5\n".encode()).tolist() == [
        1435,
        950,
        2001.5,
    ]


def test_other_columns_pass_through(cli, rng):
    first, second = rng.poisson(9, (2, 64))
    rows = [f"{n:03d};é {n};{a};{b}" for n, (a, b) in enumerate(zip(first, second, strict=True))]
    Path("a.csv").write_text("\n".join(["# run 4", "time;label;north;south", *rows]))
    assert "--column" in cli("denoise -m sh a.csv -o guess.csv").err
    cli("denoise -m sh a.csv --column north")
    lines = Path("a_denoised.csv").read_text().splitlines()
    assert lines[:2] == ["# run 4", "time;label;north;south"]
    cells = np.array([line.split(";") for line in lines[2:]])
    assert (
        cells[:, [0, 1, 3]].tolist()
        == np.array([row.split(";") for row in rows])[:, [0, 1, 3]].tolist()
    )
    np.testing.assert_array_equal(cells[:, 2].astype(np.float32), denoise(first, method="sh"))


@settings(max_examples=400)
@given(
    st.text(',;\t \n\r"#.-e0123456789naif', max_size=50).map(str.encode) | st.binary(max_size=40)
)
def test_fuzzed_text_is_read_or_refused_in_our_own_words(tmp_path_factory, content):
    try:
        assert read(tmp_path_factory.getbasetemp(), content).size
    except SkellamError as error:
        assert "cannot be read as" not in str(error)


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.just(10**400)
    | st.floats()
    | st.text(max_size=3),
    st.lists,
    max_leaves=3,
)
keys = st.sampled_from(
    "schema kind scale seed gain offset read_noise stretch zero blank method".split()
)


@settings(max_examples=300)
@given(st.dictionaries(keys, values, max_size=3), st.integers(0, 120))
def test_fuzzed_records_and_calibrations(changes, length):
    for kind, parse in (
        ("noisy", Record.from_json),
        ("calibration", lambda text: calibration_file.parse(text)[0]),
    ):
        text = json.dumps({"schema": 1, "kind": kind, "gain": 2, **changes}).encode()
        for content in (text, text[:length]):
            with contextlib.suppress(SkellamError):
                gain = parse(content).gain
                assert gain is None or (np.isfinite(gain).all() and np.min(gain) > 0)


def test_a_spectrum_can_be_written_as_tiff(cli, rng):
    np.savetxt("a.csv", rng.poisson(9, 200), "%d")
    for extension in ("tif", "csv"):
        cli(f"denoise -m sh a.csv -o b.{extension}")
    assert cli("score b.csv b.tif --json").result["mse"] < 1e-8


@pytest.mark.parametrize("marks", [",.", ".,"])
@pytest.mark.parametrize(("delimiter", "columns"), [("\t", 6), (";", 6), (" ", 6), ("\t", 1)])
@pytest.mark.parametrize("mean", [730, 1500, 10**6])
def test_thousands_are_no_columns(mean, delimiter, columns, marks, tmp_path, rng):
    values = (1.37 * rng.poisson(mean, (16, columns))).round(2)
    values[3, 0] = 1200
    lines = (delimiter.join(f"{v:,.2f}".removesuffix(".00") for v in row) for row in values)
    (tmp_path / "a.txt").write_text("\n".join(lines).translate(str.maketrans(",.", marks)) + "\n")
    (image,) = io.read(tmp_path / "a.txt", Request(10**9))
    np.testing.assert_array_equal(image.pixels, values.squeeze())
