"""One line with file, cause and way out; and nothing lost."""

import errno
import os
import signal
import struct
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from skellamctl.io.formats import tiff

COMMAND = [sys.executable, "-m", "skellamctl"]


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
@pytest.mark.parametrize("extension", "tif ome.tif fits fits.gz fz png pgm jpg bmp npy mrc".split())
def test_truncated(extension, share, cli, rng):
    np.save("source.npy", rng.poisson(50, (120, 120)))
    cli(f"denoise -m sh source.npy -o a.{extension}")
    path = Path(f"a.{extension}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert cli(f"denoise -m sh {path} -o out.tif", check=False).refused(path.name, ";")
    assert not Path("out.tif").exists()


@pytest.mark.parametrize("options", [{"imagej": True}, {"metadata": None, "compression": "zlib"}])
def test_a_truncated_stack_is_not_taken_for_a_shorter_one(options, cli, rng):
    tifffile.imwrite("a.tif", rng.poisson(50, (8, 40, 40)).astype(np.uint16), **options)
    os.truncate("a.tif", os.path.getsize("a.tif") // 2)
    assert cli("denoise -m sh a.tif", check=False).refused("a.tif", "truncated")


def test_mislabelled_missing_and_unusable(cli, counts):
    Image.fromarray(counts).save("png.tif", "PNG")
    Path("words.fits").write_text("hello " * 999)
    np.save("objects.npy", np.array([{}]))
    np.save("infinite.npy", np.where(counts == 7, np.inf, counts))
    tifffile.imwrite("complex.tif", counts.astype(np.complex64))
    Path("empty").mkdir()
    causes = {
        "png.tif": "rename it to end in .png",
        "words.fits": "mislabelled",
        "objects.npy": "real numbers",
        "infinite.npy": "infinite",
        "complex.tif": "real numbers",
        "gone.tif": "no such file",
        "empty": "no images",
        "*.czi": "no images",
    }
    for name, cause in causes.items():
        assert cli("denoise", name, check=False).refused(name, cause)
    np.save("a.npy", counts)
    for flag in ("--mask", "--exposure", "--offset", "--calibration", "--reference"):
        assert cli(f"denoise -m sh a.npy {flag} gone.tif", check=False).refused(
            "gone.tif", "no such file"
        )
        assert not Path("a_denoised.npy").exists()


def test_headers_that_claim_too_much(cli, counts):
    Image.fromarray(counts).save("a.png")
    data = bytearray(Path("a.png").read_bytes())
    data[16:24] = struct.pack(">II", 10**6, 10**6)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    Path("a.png").write_bytes(data)
    assert cli("denoise a.png", check=False).refused("a.png", "of memory")
    for compression in (None, "zlib"):
        for side, cause in ((10**5, "truncated"), (10**9, "limit")):
            tifffile.imwrite("a.tif", counts, metadata=None, compression=compression)
            with tifffile.TiffFile("a.tif", mode="r+") as file:
                for tag in (256, 257):
                    file.pages[0].tags[tag].overwrite(side, dtype=4)
            assert cli("denoise a.tif", check=False).refused("a.tif", cause)


def test_an_input_is_never_replaced(cli, counts):
    tifffile.imwrite("a.tif", counts)
    tifffile.imwrite("mask.tif", counts)
    np.savetxt("a.csv", counts)
    os.link("a.tif", "link.tif")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in (
        "a.tif -o a.tif",
        "a.tif -o ./",
        "a.tif -o link.tif",
        "a.tif --mask mask.tif -o mask.tif",
        "a.tif --uncertainty a.tif",
        "a.csv --report a.csv",
    ):
        assert cli(f"denoise {line} --overwrite", check=False).refused("input")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 1, "free some space"),
        (PermissionError(errno.EACCES, "Permission denied"), 1, "permissions"),
        (KeyboardInterrupt(), 130, "Stopped"),
    ],
)
def test_a_failed_write_leaves_the_old_output(fault, code, words, cli, counts, monkeypatch):
    def fail_halfway(path, *_):
        path.write_bytes(b"half")
        raise fault

    tifffile.imwrite("a.tif", counts)
    Path("b.tif").write_bytes(b"old")
    monkeypatch.setattr(tiff, "write", fail_halfway)
    done = cli("denoise -m sh a.tif -o b.tif --overwrite", check=False)
    assert done.code == code and words in done.err and len(done.err.splitlines()) == 1
    assert sorted(os.listdir()) == ["a.tif", "b.tif"] and Path("b.tif").read_bytes() == b"old"


def test_an_output_folder_that_cannot_be_made(cli, counts):
    tifffile.imwrite("a.tif", counts)
    assert cli("denoise -m sh a.tif -o a.tif/out/", check=False).refused("cannot write")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_resumes(how, cli, rng):
    Path("in").mkdir()
    for number in range(60):
        tifffile.imwrite(f"in/{number}.tif", rng.poisson(5, (400, 400)).astype(np.uint8))
    process = subprocess.Popen(
        [*COMMAND, *"denoise in -o out -m fisz-sure -j 2".split()],
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job ignores SIGINT, and its children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(list(Path("out").glob("*.tif"))) < 4 and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(getattr(signal, how))
    assert "Traceback" not in process.communicate()[1]  # This also waits for its workers to go.
    assert process.returncode != 0
    assert how == "SIGKILL" or not list(Path("out").glob(".*"))
    statuses = [
        r["status"] for r in cli("denoise in -o out -m sh --skip-existing -j 1 --json").results
    ]
    assert set(statuses) == {"ok", "skipped"}
    assert all(
        tifffile.imread(f"out/{n}.tif").mean() == pytest.approx(5, abs=0.1) for n in range(60)
    )
