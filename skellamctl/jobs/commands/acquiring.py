"""An image with the files that its options name: the calibration, the mask and the other maps."""

from dataclasses import replace
from pathlib import Path

from skellamctl.execution.config import Config
from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.io import calibration_file, world
from skellamctl.io.request import split_hdu
from skellamctl.jobs import loading
from skellamctl.jobs.execution.job import prefix_errors
from skellamctl.model.detector import DetectorOptions
from skellamctl.model.image import Image, Window
from skellamctl.model.record import Record
from skellamctl.model.view import View

DERIVED = ("_denoised", "_uncertainty", "_significance")  # Passed over in folders of raw files.


def files_of(config: Config) -> list[Path]:
    """Those that a run reads besides its inputs, and so must not replace."""
    named = config.calibration, *config.maps.values()
    return [split_hdu(path)[0] for path in named if isinstance(path, Path)]


def calibrated(config: Config) -> Config:
    """With its calibration file read."""
    if not isinstance(path := config.calibration, Path):
        return config
    with prefix_errors(str(path)):
        return config.knowing(calibration_file.read(path)[0])


def acquire(
    image: Image, place: tuple[int, int], config: Config, memory: int
) -> tuple[Acquisition, Config]:
    """Image `place[0]` of a file's `place[1]`, and the options with what it says of itself."""
    layout, record = loading.layout_of(image), image.record or Record("noisy")
    overlays = (
        loading.overlay(path, name, layout, place, memory) for name, path in config.maps.items()
    )
    flagged = Overlay.on(layout, image.flagged, "file's own mask")
    recorded = DetectorOptions(record.gain, record.offset, record.read_noise, "record")
    if image.bin is not None:  # Events are photons.
        recorded = DetectorOptions(1.0, 0.0, 0.0, "counts")
    return (
        replace(
            Acquisition(image.pixels, layout, *overlays), flagged=flagged, durations=image.durations
        ),
        replace(config, cfa=config.cfa or image.cfa).knowing(recorded),
    )


def placed(view: View, image: Image, region: Window | None = None) -> View:
    """With what only the file knows: which way is up, a pixel's size and the spectrum's scale.

    `region` is what is shown: less than the image for a crop, and more for a stack of files.
    """
    layout, scale = loading.layout_of(image), None
    axis = layout.plane[0] if len(layout.plane) == 1 else layout.spectral_axis
    if axis is not None:
        letter = image.axes[axis]
        scale = world.channel_centres(image) if letter == "E" else image.places(letter)
        part = (region or layout.photons)[axis - len(layout.shape)]
        scale = (scale[0][part], scale[1]) if scale and part.stop <= len(scale[0]) else None
    return replace(view, upward=image.upward, pixel_size=image.pixel_size, scale=scale)
