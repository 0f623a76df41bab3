"""The command group and the process's entry point."""

import errno
import gc
import os
import sys

import click

from skellamctl import __version__
from skellamctl.cli import interrupts, streams
from skellamctl.cli.calibrate import calibrate
from skellamctl.cli.compare import compare
from skellamctl.cli.denoise import denoise
from skellamctl.cli.measure import measure
from skellamctl.cli.score import score
from skellamctl.cli.simulate import simulate


@click.group(
    commands=[denoise, measure, simulate, score, calibrate, compare],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="skellamctl")
def main() -> None:
    """Remove photon (Poisson) noise from images, keeping their values in photons.

    \b
    Example:
      skellamctl denoise cells.tif --report cells.html

    \b
    Shell completion (or zsh_source, fish_source):
      eval "$(_SKELLAMCTL_COMPLETE=bash_source skellamctl)"
    """


def run() -> None:
    # --jobs decides the threads; the libraries must not add their own.
    for name in (
        "OPENBLAS_NUM_THREADS",
        "OMP_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ):
        os.environ[name] = "1"
    interrupts.listen()
    gc.set_threshold(100_000)  # Loading the libraries makes many objects, and no garbage.
    try:
        main(prog_name="skellamctl")
    except OSError as error:  # Click prints help and the version itself.
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EBADF):
            raise
        streams.discard(sys.stdout)
        streams.print_message(f"Error: cannot print: {error.strerror}; send the output elsewhere")
        sys.exit(1)
    finally:
        gc.freeze()  # Nor is there any to find on the way out.
