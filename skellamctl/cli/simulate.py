"""``skellamctl simulate``."""

from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import number, option
from skellamctl.cli.session import Session, destination_of, reading_of, take, usage


@click.command(cls=options.Command)
@options.inputs
@options.destination
@option(
    "Noise", "--snr", "snr_db", type=number("db"), help="The SNR that photon noise is to leave."
)
@option(
    "Noise",
    "--peak",
    type=number("photons", above=0),
    help="The expected photons in the brightest pixel.",
)
@option(
    "Noise",
    "--thin",
    type=number("fraction", above=0),
    help="Keep this share of real counts: a true lower-dose copy.",
)
@options.seed
@option(
    "Detector",
    "--gain",
    type=number("g", above=0),
    default=1.0,
    help="Pixel units per photon.  [default: 1]",
)
@option(
    "Detector",
    "--offset",
    type=number("o"),
    default=0.0,
    help="The pixel value for no light.  [default: 0]",
)
@option(
    "Detector",
    "--read-noise",
    type=number("r", at_least=0),
    default=0.0,
    help="Its standard deviation, in pixel units.  [default: 0]",
)
@options.reading
@options.events
@options.running
def simulate(inputs: tuple[str, ...], seed: int, **given: Any) -> None:
    """Add photon noise to clean images, or thin real counts.

    Give one of --snr, --peak and --thin. The output records its scale, so that denoise and score
    need no flags.

    \b
    Example:
      skellamctl simulate clean.png --snr 10 -o noisy.tif
    """
    from skellamctl.execution.simulation import Dose, camera
    from skellamctl.jobs.commands.simulating import Simulating, simulate_files

    to = destination_of(inputs, given)
    with usage():
        dose = Dose(**take(given, "snr_db peak thin"))
        detector = camera(dose, **take(given, "gain offset read_noise"))
    task = Simulating(dose, detector, seed, reading_of(given))
    Session(**given).execute("simulate", lambda run: simulate_files(inputs, to, task, run))
