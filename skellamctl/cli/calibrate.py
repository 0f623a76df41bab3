"""``skellamctl calibrate``."""

from pathlib import Path
from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import FILE, option
from skellamctl.cli.session import Session, reading_of


@click.command(cls=options.Command)
@options.inputs
@option(
    "Output",
    "-o",
    "--output",
    type=FILE,
    metavar="FILE",
    help="Save as JSON, for denoise --calibration.",
)
@options.overwrite
@option(
    "Input",
    "--dark",
    type=FILE,
    metavar="FILE",
    help="Frames taken with no light, for the offset and the read noise.",
)
@options.reading
@options.running
def calibrate(
    inputs: tuple[str, ...], output: Path | None, overwrite: bool, dark: Path | None, **given: Any
) -> None:
    """Measure a detector's gain, offset and read noise.

    One image will do; repeated frames of a still scene, in one file or several, do better. Only
    with --dark can the offset be told from the read noise.

    \b
    Example:
      skellamctl calibrate frames.tif --dark darks.tif -o camera.json
    """
    from skellamctl.jobs.commands.calibrating import calibrate_files

    reading = reading_of(given)
    Session(**given).execute(
        "calibrate", lambda run: calibrate_files(inputs, output, overwrite, dark, reading, run)
    )
