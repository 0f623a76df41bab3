"""``skellamctl denoise``."""

import os
from pathlib import Path
from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import FILE, NAME, option
from skellamctl.cli.session import Session, config_of, destination_of, reading_of, take, usage
from skellamctl.execution.config import OPTIONS

_TYPES = ("same", "uint8", "uint16", "uint32", "int16", "int32", "float32", "float64")
_MAPS = ("uncertainty", "significance")
_SHARED = ("axes", "jobs", "max_memory")  # They come with the flags that every command has.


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
    "Output",
    "--significance",
    type=NAME,
    metavar="FILE",
    help="Also write how significant each spot or hollow is, in standard deviations.",
)
@options.flags(*(name for name in OPTIONS if name not in _SHARED))
@options.reading
@options.stack
@options.events
@option(
    "Reports",
    "--reference",
    type=FILE,
    metavar="CLEAN",
    help="Score against this clean image, or folder of them.",
)
@options.running
@option("Running", "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
def denoise(inputs: tuple[str, ...], **given: Any) -> None:
    """Remove photon noise from files, folders or globs.

    The output is in the input's units, where pixel = gain * photons + offset.

    \b
    Examples:
      skellamctl denoise cells.tif --report cells.html
      skellamctl denoise night/ -o clean/ -m sh --skip-existing
    """
    from skellamctl.jobs.commands.denoised_part import Denoising
    from skellamctl.jobs.commands.denoising import denoise_files
    from skellamctl.jobs.paths.naming import Destination

    if given["scheduler"]:  # Workers have working folders of their own.
        inputs = tuple(map(_absolute, inputs))
        for name, value in given.items():
            if isinstance(value, Path) or name in ("output", *_MAPS):
                given[name] = _absolute(value)

    to, reading = destination_of(inputs, given), reading_of(given)
    with usage():
        for name in _MAPS:
            Destination(given[name]).check(inputs)
    task = Denoising(
        config_of(given),
        reading,
        **take(given, "dtype uncertainty significance reference stack"),
    )
    Session(**given).execute("denoise", lambda run: denoise_files(inputs, to, task, run))


def _absolute(path: Any) -> Any:
    return type(path)(os.path.join(os.getcwd(), path)) if isinstance(path, str | Path) else path
