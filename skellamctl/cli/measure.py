"""``skellamctl measure``."""

from pathlib import Path
from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import FILE, option
from skellamctl.cli.session import Session, config_of, reading_of
from skellamctl.execution.config import OF_THE_DATA


@click.command(cls=options.Command)
@options.inputs
@option(
    "Input",
    "--regions",
    type=FILE,
    required=True,
    metavar="FILE",
    help="A label image, DS9 regions (.reg) or ImageJ ROIs (.roi, .zip).",
)
@options.reading
@options.stack
@options.events
@options.flags(*(name for name in OF_THE_DATA if name != "axes"))
@options.running
def measure(inputs: tuple[str, ...], regions: Path, **given: Any) -> None:
    """Measure the net signal in regions, with its error.

    It works on the raw data, in every plane: net = total - background, in the input's units. The
    background comes from each region's surroundings, unless --background gives it. For a cube,
    --energy adds up the channels in a band, in the file's own units.

    \b
    Examples:
      skellamctl measure cells.tif --regions RoiSet.zip --report traces.csv
      skellamctl measure events.fits --regions sources.reg --energy 500:7000
    """
    from skellamctl.jobs.commands.measuring import Measuring, measure_files

    reading = reading_of(given)
    task = Measuring(regions, config_of(given), reading, given.pop("stack"))
    Session(**given).execute("measure", lambda run: measure_files(inputs, task, run))
