"""``skellamctl score``."""

from pathlib import Path
from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import FILE, NAME, number, option
from skellamctl.cli.session import Session, reading_of, take


@click.command(cls=options.Command)
@click.argument("reference", type=FILE)
@click.argument("estimates", nargs=-1, required=True, metavar="ESTIMATE...", type=NAME)
@option(
    "Scoring",
    "--scale",
    type=number("k", above=0),
    help="Photons per grey level of the reference.  [default: the file's record, else 1]",
)
@option(
    "Scoring",
    "--data-range",
    type=number("r", above=0),
    help="For PSNR and SSIM.  [default: 255 for 8 bits, else the reference's range]",
)
@option("Scoring", "--min-snr", type=number("db"), help="Exit 1 if any SNR is below this.")
@option("Scoring", "--min-ssim", type=number("s"), help="Exit 1 if any SSIM is below this.")
@options.reading
@options.events
@options.flags("mask")
@options.running
def score(reference: Path, estimates: tuple[str, ...], **given: Any) -> None:
    """Measure SNR, PSNR and SSIM against a clean image.

    Two folders are paired by relative path, ignoring extensions, _noisy and _denoised.

    \b
    Example:
      skellamctl score clean.png noisy.tif denoised.tif --min-snr 9
    """
    from skellamctl.jobs.commands.scoring import Scoring, score_files

    task = Scoring(reading_of(given), **take(given, "scale data_range mask min_snr min_ssim"))
    Session(**given).execute("score", lambda run: score_files(reference, estimates, task, run))
