"""OME-TIFF, in one file and in several, checked against OME's schema."""

import json
import os
import struct
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile

from skellamctl import io
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 "
OPENING = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
MEANS = (10, 100, 200)


def valid(path):
    return ome_types.from_tiff(path, validate=True)


def uuid(number):
    return f"urn:uuid:00000000-0000-4000-8000-{number:012d}"


def image_element(number, files, frames=None):
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="p{n}.ome.tif">{uuid(n)}</UUID></TiffData>'
        for t, n in enumerate(files)
    )
    return (
        f'<Image ID="Image:{number}" Name="well {number}"><Pixels ID="Pixels:{number}" '
        f'DimensionOrder="XYZCT" Type="uint16" SizeX="128" SizeY="128" SizeZ="1" SizeC="1" '
        f'SizeT="{frames or len(files)}" PhysicalSizeX="{number + 1}">'
        f'<Channel ID="Channel:{number}:0" SamplesPerPixel="1"/>{planes}</Pixels></Image>'
    )


def write_set(rng, positions, master=None, **options):
    """A plane a file. The XML is in every file, or only in `master`."""
    Path("in").mkdir()
    numbers = range(len(MEANS))
    body = (
        "".join(image_element(n, [n]) for n in numbers) if positions else image_element(0, numbers)
    )
    for n, mean in enumerate(MEANS):
        pointer = f'<BinaryOnly MetadataFile="{master}" UUID="{uuid(9)}"/>'
        inner = body if master in (None, f"p{n}.ome.tif") else pointer
        xml = f'<?xml version="1.0"?>{OPENING} UUID="{uuid(n)}">{inner}</OME>'
        pixels = rng.poisson(mean, (128, 128)).astype(np.uint16)
        tifffile.imwrite(f"in/p{n}.ome.tif", pixels, description=xml, metadata=None, **options)
    if master == "set.companion.ome":
        Path("in", master).write_text(f'{OPENING} UUID="{uuid(9)}">{body}</OME>')


def page_means(path):
    with tifffile.TiffFile(path) as file:
        return pytest.approx([page.asarray().mean() for page in file.pages], abs=0.5)


@pytest.mark.parametrize("positions", [True, False])
@pytest.mark.parametrize(
    ("master", "memory", "compression"),
    [
        (None, "1GB", None),
        (None, "400kB", None),
        (None, "500kB", "zlib"),
        ("p1.ome.tif", "1GB", "zlib"),
        ("set.companion.ome", "1GB", None),
    ],
)
def test_a_set_is_done_once_with_each_files_pixels(
    positions, master, memory, compression, cli, rng
):
    write_set(rng, positions, master, compression=compression, rowsperstrip=16)
    result = cli(SH + f"in -o out --json --max-memory {memory}").result
    assert os.listdir("out") == ["p0.ome.tif"] and "set of 3 files" in result["warnings"][0]
    assert page_means("out/p0.ome.tif") == list(MEANS)
    assert len(valid("out/p0.ome.tif").images) == (3 if positions else 1)
    cli(SH + "in/p2.ome.tif -o last.ome.tif")
    assert page_means("last.ome.tif") == list(MEANS)


def test_positions_that_together_fill_the_memory_are_read_by_windows(cli, rng):
    write_set(rng, positions=True)
    images = io.read(Path("in/p0.ome.tif"), Request(memory=16 * 2 * 128 * 128 * 2))
    assert not any(isinstance(image.pixels, np.ndarray) for image in images)


def test_every_file_of_a_set_is_an_input(cli, rng):
    write_set(rng, positions=True)
    line = SH + "in/p0.ome.tif -o in/p1.ome.tif --overwrite"
    assert cli(line, check=False).refused("is an input")
    line = SH + "in/p0.ome.tif -o out.tif --update --json"
    assert [cli(line).result["status"] for _ in range(2)] == ["ok", "skipped"]
    os.utime("in/p2.ome.tif", (1e9, 1e9))
    assert cli(line).result["status"] == "ok"


def test_a_missing_position_is_named_and_the_others_keep_their_own_scale(cli, rng):
    write_set(rng, positions=True)
    os.remove("in/p0.ome.tif")
    os.rename("in/p1.ome.tif", "in/renamed.ome.tif")
    assert "p0.ome.tif" in cli(SH + "in/renamed.ome.tif -o out.tif").err
    assert page_means("out.tif") == list(MEANS[1:])
    found = [(image.name, image.pixels.physical_size_x) for image in valid("out.tif").images]
    assert found == [("well 1", 2), ("well 2", 3)]


@pytest.mark.parametrize("size", [None, 0, 100, 20000])
@pytest.mark.parametrize("positions", [True, False])
def test_a_cut_file_or_a_missing_frame_refuses_the_set(positions, size, cli, rng):
    write_set(rng, positions and size is not None)
    os.remove("in/p1.ome.tif") if size is None else os.truncate("in/p1.ome.tif", size)
    assert cli(SH + "in/p0.ome.tif", check=False).refused("p0.ome.tif", "p1.ome.tif")


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("frames", [3, 10**9])
def test_more_planes_are_claimed_than_there_are(frames, listed, cli):
    body = image_element(0, [0], frames)
    body = body if listed else body.replace(' IFD="0" PlaneCount="1"', "")
    xml = f'<?xml version="1.0"?>{OPENING}>{body}</OME>'
    tifffile.imwrite("p0.ome.tif", np.ones((128, 128), np.uint16), description=xml, metadata=None)
    assert cli(SH + "p0.ome.tif", check=False).refused("p0.ome.tif", "truncated")


def test_planes_channels_instrument_and_annotations_survive(cli, rng):
    model, name = ome_types.model, 'GFP "<&>" µ'
    detector = model.Detector(id="Detector:0", model="sCMOS")
    note = model.CommentAnnotation(id="Annotation:0", value="a & b")
    settings = model.DetectorSettings(id=detector.id, gain=2.0)
    channels = [
        model.Channel(id="Channel:7:0", samples_per_pixel=1, name=name, emission_wavelength=510),
        model.Channel(
            id="Channel:7:1", samples_per_pixel=1, fluor="Cy5", detector_settings=settings
        ),
    ]
    planes = [
        model.Plane(the_c=c, the_t=t, the_z=0, delta_t=t * t + c / 8, position_x=-3.5 * t)
        for c, t in np.ndindex(2, 3)
    ]
    sizes = {"size_x": 24, "size_y": 16, "size_z": 1, "size_c": 2, "size_t": 3}
    pixels = model.Pixels(
        dimension_order="XYTCZ",
        type="uint16",
        significant_bits=12,
        channels=channels,
        planes=planes,
        tiff_data_blocks=[model.TiffData(ifd=0, plane_count=6)],
        **sizes,
    )
    image = model.Image(
        id="Image:7",
        pixels=pixels,
        acquisition_date="2024-05-06T07:08:09",
        annotation_refs=[model.AnnotationRef(id=note.id)],
    )
    before = model.OME(
        images=[image],
        datasets=[model.Dataset(image_refs=[model.ImageRef(id=image.id)])],
        instruments=[model.Instrument(detectors=[detector])],
        structured_annotations=[note],
    )
    stack = rng.poisson(np.arange(10, 70, 10)[:, None, None], (6, 16, 24)).astype(np.uint16)
    tifffile.imwrite("a.ome.tif", stack, description=before.to_xml().encode(), metadata=None)
    before = valid("a.ome.tif").model_dump()
    assert "does not hold" not in cli(SH + "a.ome.tif -o b.ome.tif").err
    after = valid("b.ome.tif").model_dump()
    for key in ("datasets", "instruments", "structured_annotations"):
        assert after[key] == before[key]
    old, new = before["images"][0], after["images"][0]
    assert all(new[key] == old[key] for key in ("acquisition_date", "annotation_refs"))
    old, new = old["pixels"], new["pixels"]
    for key in ("channels", "planes"):
        assert new[key] == old[key]
    assert new["significant_bits"] is None
    assert new["dimension_order"].value.replace("Z", "") == "XYTC"
    assert page_means("b.ome.tif") == stack.mean(axis=(1, 2)).tolist()
    assert "the planes' times and positions" in cli(SH + "a.ome.tif -o c.npy").err


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((2, 3, 2, 16, 24), "TZCYX"),
        ((16, 24, 3), "YXS"),
        ((2, 5, 16, 24), "THYX"),
        ((5, 16, 24), "EYX"),
    ],
)
def test_outputs_fit_the_schema_and_keep_their_axes(shape, axes, cli, rng):
    colour = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite("a.tif", rng.poisson(9, shape), metadata={"axes": axes}, photometric=colour)
    cli(SH + "a.tif -o b.ome.tif")
    cli(SH + "b.ome.tif -o c.ome.tif")
    for name in ("b.ome.tif", "c.ome.tif"):
        assert valid(name).images[0].pixels.size_x == 24
        with tifffile.TiffFile(name) as file:
            assert (file.series[0].shape, file.series[0].axes) == (shape, axes)


def write_micro_manager(path, planes, xml):
    """`planes` maps (channel, slice, frame, position) to pixels, which lie 162 bytes in."""
    facts = {"MicroManagerVersion": "2.0", "Frames": 2, "Positions": 2, "PixelSize_um": 0.65}
    summary, text = json.dumps(facts).encode().ljust(200), xml.encode() + b"\0"
    note = b'{"Camera":"one"}'
    size = 162 + 128 * 128 * 2 + len(note)
    places = [240 + 8 + 20 * len(planes) + n * size for n in range(len(planes) + 1)]
    content = struct.pack("<2sH9I", b"II", 42, places[0], 54773648, 240, 0, 0, 0, 0, 2355492, 200)
    content += summary + struct.pack("<2I", 3453623, len(planes))
    content += b"".join(struct.pack("<5I", *i, at) for i, at in zip(planes, places, strict=False))
    for pixels, at in zip(planes.values(), places, strict=False):
        tags = [(256, 4, 1, 128), (257, 4, 1, 128), (258, 3, 1, 16), (262, 3, 1, 1)]
        tags += [(270, 2, len(text), places[-1])] * bool(xml)
        tags += [(273, 4, 1, at + 162), (279, 4, 1, pixels.nbytes)]
        tags += [(51123, 2, len(note), at + size - len(note))]
        page = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        page += struct.pack("<I", 0 if at == places[-2] else at + size)
        content += page.ljust(162, b"\0") + pixels.astype("<u2").tobytes() + note
    Path(path).write_bytes(content + text)


@pytest.mark.parametrize("memory", ["1GB", "600kB"])
def test_micro_manager_positions_stay_apart_without_xml(memory, cli, rng):
    planes = {
        (0, 0, t, p): rng.poisson(MEANS[p], (128, 128)).astype(np.uint16)
        for t, p in np.ndindex(2, 2)
    }
    write_micro_manager("a_MMStack.ome.tif", planes, "")
    cli(SH + f"a_MMStack.ome.tif -o b.tif --max-memory {memory}")
    assert [(i.pixels.size_t, i.pixels.physical_size_x) for i in valid("b.tif").images] == [
        (2, 0.65)
    ] * 2
    assert page_means("b.tif") == [10, 10, 100, 100]


def test_planes_that_micro_manager_never_took_are_missing_not_dark(cli, rng):
    body = image_element(0, [0, 0], frames=9).replace('FirstT="1" IFD="0"', 'FirstT="2" IFD="1"')
    planes = {(0, 0, t, 0): rng.poisson(10, (128, 128)).astype(np.uint16) for t in (0, 2)}
    write_micro_manager("a.ome.tif", planes, f'<?xml version="1.0"?>{OPENING}>{body}</OME>')
    cli(SH + "a.ome.tif -o b.tif")
    means = tifffile.imread("b.tif").mean(axis=(1, 2))
    np.testing.assert_allclose(means, [10, np.nan, 10], atol=0.2)


def test_a_real_micro_manager_stack(cli, data):
    path = data / "field/micromanager_MMStack.ome.tif"
    cli(SH + "-o a.ome.tif", path)
    first, second = (image.pixels for image in valid("a.ome.tif").images)
    assert (first.physical_size_x, first.size_t, first.planes[1].delta_t) == (5.2304, 10, 5264)
    assert second.planes[0].position_x == pytest.approx(-58698.95)
    with tifffile.TiffFile(path) as file:
        means = [page.asarray().mean() for page in file.pages]
    assert page_means("a.ome.tif") == means[::2] + means[1::2]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (image_element(0, [0]).replace("well", "R&D"), "malformed"),
        (image_element(0, [0]), "another size"),
        (f'<BinaryOnly MetadataFile="gone.ome" UUID="{uuid(9)}"/>', "gone.ome"),
    ],
    ids=["malformed", "cropped", "elsewhere"],
)
def test_sound_pages_are_read_whatever_the_xml(body, cause, cli, counts):
    xml = f'<?xml version="1.0"?>{OPENING}>{body}</OME>'
    tifffile.imwrite("a.ome.tif", counts, description=xml, metadata=None)
    assert cause in cli(SH + "a.ome.tif").err
    assert page_means("a_denoised.ome.tif") == [counts.mean()]
    assert valid("a_denoised.ome.tif").images[0].pixels.size_x == 64
