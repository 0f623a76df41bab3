"""CZI and LIF through the command."""

import struct
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
from pylibCZIrw import czi

from skellamctl import SkellamError, io
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "
FLIM = (
    '<Element Name="lifetimes"><Data><SingleMoleculeDetection IsImage="true"/></Data>'
    '<Memory Size="0" MemoryBlockID="none"/></Element>'
)


def write_czi(rng, planes):
    """Each plane's mean is ten times its place in the list, from 1."""
    with czi.create_czi("a.czi") as file:
        for number, (scene, plane) in enumerate(planes, 1):
            pixels = rng.poisson(10 * number, (32, 32, 1)).astype(np.uint16)
            file.write(pixels, plane=plane, scene=scene, location=(100 * scene, 0))


def page_means(path):
    with tifffile.TiffFile(path) as file:
        return pytest.approx([page.asarray().mean() for page in file.pages], abs=1)


@pytest.mark.parametrize(
    "planes",
    [
        [(0, {"T": t}) for t in (3, 4, 5)],
        [(0, {"T": 7, "Z": z, "C": 1}) for z in (2, 3, 4)],
        [(0, {"T": 7})],
        [(0, {"T": 1}), (0, {"T": 2}), (1, {"T": 2})],
    ],
    ids=["frames", "slices", "one plane", "scenes"],
)
def test_a_czi_whose_planes_start_above_zero(planes, cli, rng):
    write_czi(rng, planes)
    cli(SH + "a.czi")
    assert page_means("a_denoised.ome.tif") == [10, 20, 30][: len(planes)]


def write_lif(pixels, more="", rows=None):
    height, width = pixels.shape
    sides = ((1, width, 2), (2, rows or height, 2 * width))
    image = (
        '<Element Name="cells"><Data><Image><ImageDescription><Channels><ChannelDescription '
        'DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" Max="1" '
        'Unit="" LUTName="Gray" IsLUTInverted="0" BytesInc="0" BitInc="0"/></Channels><Dimensions>'
        + "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{count}" Origin="0" '
            f'Length="{(count - 1) * 2e-7}" Unit="m" BytesInc="{step}" BitInc="0"/>'
            for axis, count, step in sides
        )
        + "</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{pixels.nbytes}" MemoryBlockID="1"/></Element>'
    ) * bool(pixels.size)
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{more}{image}</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, pixels.nbytes, 0x2A, 1) + b"1\0"
    Path("a.lif").write_bytes(header + block + pixels.astype("<u2").tobytes())


def test_raw_flim_data_does_not_hide_a_lifs_images(cli, counts):
    write_lif(counts, FLIM)
    assert "lifetimes" in cli(SH + "a.lif").err
    (image,) = ome_types.from_tiff("a_denoised.ome.tif", validate=True).images
    assert (image.name, image.pixels.physical_size_x) == ("cells", pytest.approx(0.2))
    assert page_means("a_denoised.ome.tif") == [counts.mean()]
    write_lif(counts[:0], FLIM)
    assert cli(SH + "a.lif -o b.tif", check=False).refused("a.lif", "only raw FLIM", "export")


def test_a_lif_that_claims_far_more_than_it_holds(cli, counts):
    write_lif(counts, rows=10**5)
    assert cli(SH + "a.lif", check=False).refused("a.lif", "truncated")


@pytest.mark.parametrize("name", ["a.czi", "a.lif"])
def test_a_cut_file_is_refused_or_whole(name, cli, rng, counts):
    write_czi(rng, [(0, {"T": t}) for t in range(3)])
    write_lif(counts)
    path, request = Path(name), Request(2**30)
    content, (whole,) = path.read_bytes(), io.read(path, request)
    for size in rng.integers(1, len(content), 60):
        path.write_bytes(content[:size])
        try:
            (image,) = io.read(path, request)
        except SkellamError:
            continue
        np.testing.assert_array_equal(image.pixels, whole.pixels)
