"""A file that is cut anywhere is refused, or gives the whole result."""

import os
import shutil
import zlib
from functools import partial
from pathlib import Path

import h5py
import instruments
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image
from pylibCZIrw import czi

from skellamctl import SkellamError, io
from skellamctl.io.families import FORMATS, split_name
from skellamctl.io.request import Request

SH = "denoise -m sh --gain 1 -j 1 "
CUTS = 20


def fits_file(path, stack, kind=fits.ImageHDU):
    table = fits.BinTableHDU.from_columns([fits.Column("START", "D", array=[1.0])], name="GTI")
    fits.HDUList([fits.PrimaryHDU(), *map(kind, stack), table]).writeto(path)


def dicom_file(path, stack, syntax=pydicom.uid.ExplicitVRLittleEndian):
    scan = pydicom.Dataset()
    scan.SOPClassUID = pydicom.uid.NuclearMedicineImageStorage
    scan.set_pixel_data(stack, "MONOCHROME2", 8)
    if syntax.is_compressed:
        scan.compress(syntax, encoding_plugin="pydicom")
    scan.file_meta.TransferSyntaxUID = syntax
    scan.save_as(path, enforce_file_format=True)


def tiff_file(path, stack, **options):
    tifffile.imwrite(path, stack, photometric="minisblack", **options)


def tiff_pages(path, stack):
    with tifffile.TiffWriter(path) as file:
        for plane in stack:
            file.write(plane, metadata=None, contiguous=False)


def picture(path, stack, **options):
    Image.fromarray(stack[0]).save(path, **options)


def animation(path, stack, **options):
    first, *rest = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest, **options)


def zarr_store(path, stack, **options):
    zarr.create_array(path, data=stack, chunks=(2, 16, 16), **options)


def series_store(path, stack):
    root = zarr.create_group(path, zarr_format=2, attributes={"bioformats2raw.layout": 3})
    scales = [{"axes": ["y", "x"], "datasets": [{"path": "0"}]}]
    for n in range(2):
        image = root.create_group(str(n), attributes={"multiscales": scales})
        image.create_array("0", data=stack[n])


def czi_file(path, stack):
    with czi.create_czi(path) as file:
        for z, plane in enumerate(stack):
            file.write(plane[..., None], plane={"Z": z})


def hdf5_file(path, stack):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=stack, compression="gzip")


def nifti_file(path, stack):
    nibabel.Nifti1Image(stack.T, np.eye(4)).to_filename(path)


WRITERS = {
    "a.fits": fits_file,
    "a.fits.gz": fits_file,
    "a.fz": partial(fits_file, kind=fits.CompImageHDU),
    "a.mrc": mrcfile.write,
    "a.npy": np.save,
    "fortran.npy": lambda path, stack: np.save(path, np.asfortranarray(stack)),
    "a.dcm": dicom_file,
    "rle.dcm": partial(dicom_file, syntax=pydicom.uid.RLELossless),
    "deflated.dcm": partial(dicom_file, syntax=pydicom.uid.DeflatedExplicitVRLittleEndian),
    "a.tif": tiff_file,
    "pages.tif": tiff_pages,
    "imagej.tif": partial(tiff_file, imagej=True),
    "a.ome.tif": partial(tiff_file, metadata={"axes": "TYX"}),
    "deflate.tif": partial(tiff_file, compression="zlib", metadata=None),
    "tiled.btf": partial(tiff_file, bigtiff=True, tile=(16, 16), compression="lzw"),
    "a.png": picture,
    "frames.png": animation,
    "a.jpg": picture,
    "progressive.jpg": partial(picture, progressive=True),
    "a.bmp": picture,
    "frames.gif": animation,
    "a.webp": partial(picture, lossless=True),
    "a.pgm": picture,
    "a.zarr": zarr_store,
    "raw.zarr": partial(zarr_store, zarr_format=2, compressors=None),
    "shards.zarr": partial(zarr_store, shards=(4, 32, 32)),
    "a.czi": czi_file,
    "a.h5": hdf5_file,
    "a.nii": nifti_file,
    "a.nii.gz": nifti_file,
    "a.ptu": instruments.ptu_file,
    "a.hspy": instruments.hspy_file,
    "a.emd": instruments.emd_file,
    "a.dm3": instruments.dm3_file,
    "a.dng": lambda path, stack: instruments.dng_file(path, stack[0]),
    "series.zarr": series_store,
}


def places(name, size):
    """Half of them anywhere, and half ever closer to the end, where a cut shows least."""
    draw = np.random.default_rng(zlib.crc32(name.encode()))
    near_end = size - (size ** draw.random(CUTS // 2)).astype(int)
    return sorted({*draw.integers(0, size, CUTS // 2).tolist(), *near_end.tolist()})


def result(path):
    images = [(i.pixels, i.axes, i.spacing) for i in io.read(Path(path), Request(10**9))]
    return images, len(fits.info(path, output=False))


def check_cuts(cli, path):
    cli(SH + "-o whole.fits", path)
    files = sorted(p for p in path.rglob("*") if p.is_file()) or [path]
    for file in (files[0], files[-1])[: len(files)]:  # Of a store, a chunk and its metadata.
        content = file.read_bytes()
        for place in places(path.name, len(content)):
            file.write_bytes(content[:place])
            done = cli(SH + "-o cut.fits", path, check=False)
            if done.code:
                assert done.refused(path.name, ";") and not Path("cut.fits").exists()
            else:
                np.testing.assert_equal(result("cut.fits"), result("whole.fits"), f"at {place}")
                os.remove("cut.fits")
        file.write_bytes(content)


@pytest.mark.parametrize("name", WRITERS)
def test_cut_anywhere(name, cli, rng):
    WRITERS[name](name, rng.poisson(20, (4, 20, 24)).astype(np.uint8))
    check_cuts(cli, Path(name))


def test_cut_lsm(cli, data):
    check_cuts(cli, Path(shutil.copyfile(data / "formats/zeiss.lsm", "a.lsm")))


def test_every_reader_is_cut():
    cut = {split_name(name)[1] for name in WRITERS} | {".csv"}
    assert {f.module for f in FORMATS} == {f.module for f in FORMATS if cut & {*f.extensions}}


def test_cut_text_is_refused_unless_it_ends_in_a_last_cell(rng, tmp_path):
    matrix, path = rng.poisson(20, (12, 6)), tmp_path / "a.csv"
    lines = [",".join(map(str, row)) + "\n" for row in matrix]
    content = "".join(lines)
    for place in range(len("".join(lines[:2])), len(content)):
        path.write_text(content[:place])
        if content[:place].splitlines()[-1].count(",") < 5:
            with pytest.raises(SkellamError, match="complete or remove"):
                io.read(path, Request(10**9))
        else:  # Nothing can show the cut, but no value moves.
            found = io.read(path, Request(10**9))[0].pixels.ravel()[:-1]
            np.testing.assert_array_equal(found, matrix.ravel()[: found.size])


def test_an_npy_header_that_claims_too_much(cli):
    with open("a.npy", "wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(100))
    assert cli(SH + "a.npy", check=False).refused("a.npy", "truncated")
