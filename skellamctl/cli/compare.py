"""``skellamctl compare``."""

from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import NAME, number, option
from skellamctl.cli.session import Session, config_of, reading_of, take, usage
from skellamctl.execution.config import Config

_METHODS = ("ss", "sb", "sbl", "sbt", "sh", "anscombe-sure", "fisz-sure", "kolaczyk", "tn")
_LEVELS_DB = (0.0, 3.0, 10.0)
_OF_NOISY_INPUTS = "gain offset read_noise calibration mask bad_pixels exposure".split()


@click.command(cls=options.Command)
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...", type=NAME)
@option(
    "Method",
    "-m",
    "--method",
    "methods",
    type=options.MethodName(own=True),
    multiple=True,
    help="A name, or FILE.py:FUNCTION from counts to their estimate. May be repeated; leads are "
    "over the first.  [default: those of the paper's table]",
)
@options.flags("levels", "prior", "transform")
@option(
    "Noise",
    "--held-out",
    is_flag=True,
    help="The inputs are noisy: denoise half of their photons, and judge by the other half.",
)
@option(
    "Noise",
    "--snr",
    "snrs",
    type=number("db"),
    multiple=True,
    help="An input SNR. May be repeated.  [default: 0, 3 and 10]",
)
@option(
    "Noise",
    "--peak",
    "peaks",
    type=number("photons", above=0),
    multiple=True,
    help="A peak intensity. May be repeated.",
)
@option(
    "Noise",
    "--trials",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="Draws per image and level, or splits.  [default: 1]",
)
@options.seed
@options.reading
@options.events
@options.flags(*_OF_NOISY_INPUTS)
@options.running
def compare(
    inputs: tuple[str, ...],
    methods: tuple[str, ...],
    prior: float | None,
    snrs: tuple[float, ...],
    peaks: tuple[float, ...],
    held_out: bool,
    **given: Any,
) -> None:
    """Compare methods, on clean images or on your own noisy ones.

    Clean images get noise at several levels, and every method meets the same counts, with the
    gain known to be 1. With --held-out, no clean image is needed.

    \b
    Examples:
      skellamctl compare clean/ -m sh -m mine.py:denoise --snr 0 --snr 10 --trials 5
      skellamctl compare cells.tif --held-out -m sh -m auto --report compare.html
    """
    from skellamctl.execution.simulation import Dose
    from skellamctl.jobs.commands.comparing import Comparing, compare_files
    from skellamctl.jobs.commands.own_method import OwnMethod

    names = dict.fromkeys(methods or (*_METHODS, *["auto"] * held_out))
    shared, reading = take(given, "levels transform"), reading_of(given)
    detector = config_of(given)
    if held_out and (snrs or peaks):
        raise click.UsageError("--held-out keeps the inputs' own noise; leave out --snr and --peak")
    if not held_out and detector != Config():
        raise click.UsageError("clean images have no detector or maps; add --held-out if noisy")
    with usage():
        settings = [
            OwnMethod.named(name)
            if options.is_own(name)
            else Config(name, prior=prior if name == "sb" or "sb" not in names else None, **shared)
            for name in names
        ]
        levels = snrs if snrs or peaks or held_out else _LEVELS_DB
        doses = dict.fromkeys([*map(Dose, levels), *(Dose(peak=peak) for peak in peaks)])
    task = Comparing(settings, [*doses], given.pop("trials"), given.pop("seed"), reading, detector)
    Session(**given).execute("compare", lambda run: compare_files(inputs, task, run))
