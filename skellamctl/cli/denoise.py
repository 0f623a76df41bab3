"""``skellamctl denoise``."""

import os
from pathlib import Path
from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import FILE, NAME, Parsed, number, option
from skellamctl.cli.session import Session, destination_of, reading_of, take, usage
from skellamctl.data.errors import check_number
from skellamctl.runtime.devices import CPU, DEVICES

_TYPES = ("same", "uint8", "uint16", "uint32", "int16", "int32", "float32", "float64")


def _gain(text: str) -> float | None:
    return None if text == "auto" else check_number("it", text, above=0)


def _crop(text: str) -> object:
    from skellamctl.data.crop import Crop

    return Crop.of(text)


def _offset(text: str) -> float | Path:
    try:
        float(text)
    except ValueError:
        if text:
            return Path(text)
    return check_number("it", text)


@click.command(cls=options.Command)
@options.inputs
@options.destination
@option(
    "Output",
    "--update",
    is_flag=True,
    help="Redo only those of its own outputs whose inputs or options have changed.",
)
@option(
    "Output",
    "--dtype",
    type=click.Choice(_TYPES),
    metavar="TYPE|same",
    help="Round to uint8, uint16 and the like, or to the input's type.  [default: float32]",
)
@option(
    "Output",
    "--uncertainty",
    type=NAME,
    metavar="FILE",
    help="Also write each pixel's standard error; a folder for several inputs.",
)
@option(
    "Method",
    "-m",
    "--method",
    type=options.MethodName(),
    default="auto",
    help="See the lists below.  [default: auto]",
)
@options.method_settings
@option(
    "Method",
    "--along",
    metavar="ZYX",
    help="The axes smoothed together.  [default: YX; auto may add T and Z]",
)
@option(
    "Method",
    "--strength",
    type=number("s"),
    default=1.0,
    help="The share of the estimated noise that is taken away, from 0 to 1.  [default: 1]",
)
@option(
    "Method",
    "--device",
    type=click.Choice(DEVICES, case_sensitive=False),
    callback=lambda _, __, name: None if name == CPU else name,
    help="Where the network runs, if onnxruntime was built for it.  [default: cpu]",
)
@option(
    "Detector",
    "--gain",
    type=Parsed("g|auto", _gain),
    metavar="G|auto",
    default="auto",
    help="Pixel units per photon.  [default: auto]",
)
@option(
    "Detector",
    "--offset",
    type=Parsed("o|file", _offset),
    help="The pixel value for no light, or a dark frame.",
)
@option(
    "Detector",
    "--read-noise",
    type=number("r", at_least=0),
    help="Its standard deviation, in pixel units.",
)
@option("Detector", "--calibration", type=FILE, metavar="FILE", help="From skellamctl calibrate.")
@option("Detector", "--despike", is_flag=True, help="Remove hot pixels and cosmic rays.")
@option("Detector", "--destripe", is_flag=True, help="Remove offsets of rows and columns.")
@option(
    "Detector",
    "--cfa",
    metavar="RGGB",
    help="The image is a colour mosaic, where the file does not say so.",
)
@options.reading
@option(
    "Input",
    "--stack",
    type=click.Choice(list("TZEC"), case_sensitive=False),
    metavar="T|Z|E|C",
    help="The inputs, in natural order, are one image along this axis; each keeps its own output.",
)
@options.events
@option(
    "Input",
    "--crop",
    type=Parsed("crop", _crop),
    metavar="Y0:Y1,X0:X1",
    help="Only that part of the result, to try options on.",
)
@options.mask
@option(
    "Input",
    "--bad-pixels",
    type=FILE,
    metavar="FILE",
    help="An image that is non-zero where pixels are to be left out.",
)
@option("Input", "--fill", is_flag=True, help="Give missing and bad pixels an estimate.")
@option(
    "Input",
    "--exposure",
    type=FILE,
    metavar="FILE",
    help="An exposure map or flat field; the output is then the corrected rate.",
)
@option(
    "Input",
    "--background",
    type=FILE,
    metavar="FILE",
    help="Known expected values on which the source lies; the output still includes them.",
)
@option(
    "Reports",
    "--reference",
    type=FILE,
    metavar="CLEAN",
    help="Score against this clean image, or folder of them.",
)
@options.running
@option("Running", "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
def denoise(inputs: tuple[str, ...], offset: float | Path | None, **given: Any) -> None:
    """Remove photon noise from files, folders or globs.

    The output is in the input's units, where pixel = gain * photons + offset.

    \b
    Examples:
      skellamctl denoise cells.tif --report cells.html
      skellamctl denoise night/ -o clean/ -m sh --skip-existing
    """
    from skellamctl.data.detector import DetectorOptions
    from skellamctl.execution.options import Options
    from skellamctl.jobs.commands.denoising import Denoising, denoise_files
    from skellamctl.jobs.paths.naming import Destination

    if given["scheduler"]:  # Workers have working folders of their own.
        inputs, offset = tuple(map(_absolute, inputs)), _absolute(offset)
        for name in "output uncertainty mask bad_pixels exposure background reference".split():
            given[name] = _absolute(given[name])

    to, dark = destination_of(inputs, given), offset if isinstance(offset, Path) else None
    known = DetectorOptions(
        given.pop("gain"), 0.0 if isinstance(offset, Path) else offset, given.pop("read_noise")
    )
    with usage():
        settings = Options(
            detector=known,
            **take(given, "method levels prior transform along strength crop device"),
            **take(given, "despike destripe fill cfa"),
        )
        Destination(given["uncertainty"]).check(inputs)
    task = Denoising(
        settings,
        reading_of(given),
        dark=dark,
        stack=(axis := given.pop("stack")) and axis.upper(),
        **take(
            given, "calibration mask bad_pixels exposure background dtype uncertainty reference"
        ),
    )
    Session(**given).execute("denoise", lambda run: denoise_files(inputs, to, task, run))


def _absolute(path: Any) -> Any:
    return type(path)(os.path.join(os.getcwd(), path)) if isinstance(path, str | Path) else path
