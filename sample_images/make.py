"""Makes the pictures in this folder: ``python sample_images/make.py``."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pydicom
import roifile
import tifffile
from astropy.io import fits
from scipy import ndimage
from skimage import data, transform

HERE = Path(__file__).parent
ROWS, COLUMNS = np.mgrid[:192, :192]


def blob(y: float, x: float, height: float, width: float) -> np.ndarray:
    return np.exp(-(((ROWS - y) / height) ** 2) / 2 - ((COLUMNS - x) / width) ** 2 / 2)


def sky(rng: np.random.Generator) -> None:
    """A shell, a halo and point sources, seen through a chip gap and uneven exposure."""
    shell = 1.5 * np.exp(-(((np.hypot(ROWS - 100, COLUMNS - 88) - 42) / 5) ** 2))
    stars = sum(rng.uniform(2, 30) * blob(*rng.uniform(0, 192, 2), 1.2, 1.2) for _ in range(18))
    exposure = (0.4 + 0.6 * blob(96, 96, 110, 110)) * (abs(COLUMNS - 140) > 2)
    counts = rng.poisson((0.3 + shell + 2 * blob(100, 88, 14, 20) + stars) * exposure)
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 96, "CRPIX2": 96})
    header.update(CRVAL1=150.0, CRVAL2=2.0, CDELT1=-1.4e-4, CDELT2=1.4e-4, OBJECT="phantom")
    fits.writeto(HERE / "noisy/sky.fits", counts.astype(np.int16), header, overwrite=True)
    fits.writeto(HERE / "sky_exposure.fits", exposure.astype(np.float32), overwrite=True)


def time_lapse(rng: np.random.Generator, cell: np.ndarray) -> None:
    """A cell and one moving bead, on a camera of gain 4, offset 100 and read noise 3."""
    beads = [12 * blob(40 + 2 * time, 30 + 3 * time, 2, 2)[:128, :128] for time in range(8)]
    light = transform.resize(cell, (128, 128)) * 12 + np.array(beads)
    frames = np.rint(4 * rng.poisson(light) + rng.normal(100, 3, light.shape)).astype(np.uint16)
    metadata = {"axes": "TYX", "unit": "micron", "finterval": 0.5}
    options = {"resolution": (5, 5), "metadata": metadata, "compression": "zlib"}
    tifffile.imwrite(HERE / "noisy/cell_movie.tif", frames, imagej=True, **options)


def events(rng: np.random.Generator) -> None:
    """A soft ring round a hard point source, as the table of an X-ray telescope."""
    angle, radius = rng.uniform(0, 2 * np.pi, 3000), rng.normal(70, 9, 3000)
    ring = radius * np.array([np.cos(angle), np.sin(angle)])
    x, y = 4096.5 + np.c_[ring, rng.normal(0, 2, (2, 400)), rng.uniform(-127, 127, (2, 1600))]
    energy = np.r_[rng.gamma(6, 200, 3000), rng.uniform(500, 8000, 2000)]
    rows = np.rec.fromarrays(np.float32([x, y, energy]), names="X,Y,ENERGY")
    table = fits.BinTableHDU(rows, name="EVENTS")
    table.header.update(TCTYP1="RA---TAN", TCRVL1=150.0, TCRPX1=4096.5, TCDLT1=-1.4e-4)
    table.header.update(TCTYP2="DEC--TAN", TCRVL2=2.0, TCRPX2=4096.5, TCDLT2=1.4e-4)
    table.header.update(TUNIT3="eV", OBJECT="phantom")
    table.writeto(HERE / "events.fits", overwrite=True)


def spectrum_image(rng: np.random.Generator) -> None:
    """Grains of three minerals, each with two X-ray lines, at 6 photons a pixel."""
    seeds, channels = rng.uniform(0, 48, (12, 2, 1, 1)), np.arange(64)[:, None, None]
    mineral = np.square(np.indices((48, 48)) - seeds).sum(1).argmin(0) % 3
    light = 0.01 + sum(0.7 * np.exp(-((channels - e) ** 2) / 5) for e in (8, 24 + 15 * mineral))
    counts = rng.poisson(light).astype(np.uint8)
    tifffile.imwrite(HERE / "minerals.tif", counts, metadata={"axes": "EYX"}, compression="zlib")


def thyroid() -> np.ndarray:
    """Two lobes, with a hot nodule and a cold one, as a gamma camera would blur them."""
    lobes = np.minimum(
        1.6 * (blob(96, 68, 34, 13) + blob(92, 124, 36, 13) + 0.5 * blob(120, 96, 8, 20)), 1
    )
    uptake = 0.06 + lobes * (1 - 0.7 * blob(104, 68, 7, 7)) + 0.7 * blob(70, 126, 4, 4)
    return _bytes(uptake)


def thyroid_scan(rng: np.random.Generator) -> None:
    """A planar scan of the phantom, with its hot nodule labelled 1 and its cold one 2."""
    scan, root = pydicom.Dataset(), "2.25.1905"
    scan.SOPClassUID, scan.Modality = pydicom.uid.NuclearMedicineImageStorage, "NM"
    scan.StudyInstanceUID, scan.SeriesInstanceUID = f"{root}.1", f"{root}.2"
    scan.PatientName, scan.PixelSpacing = "Phantom", [0.5, 0.5]
    scan.set_pixel_data(rng.poisson(thyroid() / 255 * 20).astype(np.uint16), "MONOCHROME2", 16)
    scan.SOPInstanceUID = scan.file_meta.MediaStorageSOPInstanceUID = f"{root}.3"
    scan.save_as(HERE / "thyroid_scan.dcm", enforce_file_format=True)
    labels = (np.hypot(ROWS - 70, COLUMNS - 126) < 6) + 2 * (np.hypot(ROWS - 104, COLUMNS - 68) < 6)
    iio.imwrite(HERE / "regions/nodules.png", labels.astype(np.uint8))


def regions() -> None:
    """ImageJ's ROI on the bead's path in the time-lapse, and DS9's for the event list."""
    oval = {"roitype": roifile.ROI_TYPE.OVAL, "left": 35, "right": 47, "top": 41, "bottom": 53}
    roifile.ImagejRoi(name="bead", **oval).tofile(HERE / "regions/bead.roi")
    lines = 'circle(150.0,2.0,4") # text={pulsar}', 'circle(150.0,2.015,4") # text={blank}'
    (HERE / "regions/sources.reg").write_text(
        "\n".join(["# Region file format: DS9", "fk5", *lines, ""])
    )


def _bytes(light: np.ndarray) -> np.ndarray:
    return np.rint(255 * light / light.max()).astype(np.uint8)


def cell_phantom(rng: np.random.Generator) -> np.ndarray:
    """A stained cell: its nucleus, fibres that fan out from beside it, and vesicles."""
    y, x = np.mgrid[-128:128, -128:128]
    angle, radius = np.arctan2(y, x), np.hypot(y, x)
    body = radius < 98 + 14 * np.cos(3 * angle + 1) + 7 * np.sin(5 * angle)
    nucleus = np.hypot((y + 8) / 26, (x - 12) / 34) < 1
    marks = np.zeros(body.shape)
    steps = np.arange(0, 150, 0.25)
    for heading, bend in zip(rng.uniform(0, 7, 44), rng.normal(0, 0.004, 44), strict=True):
        path = (steps * np.exp(1j * (heading + bend * steps))) + complex(100, 145)
        np.add.at(marks, tuple(np.clip([path.imag, path.real], 0, 255).astype(int)), steps / 700)
    marks[tuple(rng.integers(256, size=(2, 130)))] += 9
    chromatin = 0.7 + 1.5 * ndimage.gaussian_filter(rng.normal(size=body.shape), 2.5)
    light = 0.03 + body * np.where(nucleus, chromatin, 0.12 + marks)
    return _bytes(ndimage.gaussian_filter(light, 1.1))


def galaxy_cluster(rng: np.random.Generator) -> np.ndarray:
    """Tilted exponential discs, the largest with two arms, and foreground stars."""
    light, (y, x) = np.full((256, 256), 0.02), np.indices((256, 256))
    for size in (16, 9, *rng.uniform(1, 5, 30)):
        place = (x - rng.uniform(20, 236) + 1j * (y - rng.uniform(20, 236))) * np.exp(
            1j * rng.uniform(0, 3)
        )
        disc = (place.real + 1j * place.imag / rng.uniform(0.4, 1)) / size
        arms = (
            (size > 8) * np.tanh(abs(disc)) * np.cos(2 * np.angle(disc) - 5 * np.log1p(abs(disc)))
        )
        light += rng.uniform(0.3, 1) * np.exp(-abs(disc)) * (1 + 0.8 * arms)
    light[tuple(rng.integers(256, size=(2, 25)))] += rng.uniform(0.5, 5, 25)
    return _bytes(ndimage.gaussian_filter(light, 0.9))


def main() -> None:
    rng = np.random.default_rng(0)
    for folder in ("clean", "noisy", "regions"):
        (HERE / folder).mkdir(exist_ok=True)
    cell, stars = (scene(np.random.default_rng(1)) for scene in (cell_phantom, galaxy_cluster))
    clean = {"coins": data.coins()[30:286, 10:266], "cell": cell, "galaxies": stars}
    for name, picture in {**clean, "thyroid": thyroid()}.items():
        iio.imwrite(HERE / f"clean/{name}.png", picture)
    sky(rng)
    time_lapse(rng, cell)
    energy = np.linspace(0.5, 10, 512)
    lines = 25 * np.exp(-(((energy - 6.4) / 0.12) ** 2)) + 9 * np.exp(
        -(((energy - 7.1) / 0.1) ** 2)
    )
    table = np.c_[energy, rng.poisson(30 * np.exp(-energy / 3) + lines)]
    np.savetxt(HERE / "noisy/spectrum.csv", table, "%.3f,%d", header="keV,counts", comments="")
    events(np.random.default_rng(1))
    spectrum_image(np.random.default_rng(2))
    thyroid_scan(np.random.default_rng(3))
    regions()


if __name__ == "__main__":
    main()
