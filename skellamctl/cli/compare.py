"""``skellamctl compare``."""

from typing import Any

import click

from skellamctl.cli import options
from skellamctl.cli.options import NAME, number, option
from skellamctl.cli.session import Session, reading_of, take, usage
from skellamctl.execution.config import Config

_METHODS = ("ss", "sb", "sbl", "sbt", "sh", "anscombe-sure", "fisz-sure", "kolaczyk", "tn")
_LEVELS_DB = (0.0, 3.0, 10.0)


@click.command(cls=options.Command)
@click.argument("inputs", nargs=-1, required=True, metavar="CLEAN...", type=NAME)
@option(
    "Method",
    "-m",
    "--method",
    "methods",
    type=options.MethodName(),
    multiple=True,
    help="May be repeated.  [default: those of the paper's table]",
)
@options.flags("levels", "prior", "transform")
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
    help="Draws per image and level.  [default: 1]",
)
@options.seed
@options.reading
@options.running
def compare(
    inputs: tuple[str, ...],
    methods: tuple[str, ...],
    prior: float | None,
    snrs: tuple[float, ...],
    peaks: tuple[float, ...],
    **given: Any,
) -> None:
    """Compare methods on clean images, at several noise levels.

    Every method meets the same simulated counts, with the gain known to be 1.

    \b
    Example:
      skellamctl compare clean/ -m sh -m auto --snr 0 --snr 10 --report compare.html
    """
    from skellamctl.execution.simulation import Dose
    from skellamctl.jobs.commands.comparing import Comparing, compare_files

    names, shared = dict.fromkeys(methods or _METHODS), take(given, "levels transform")
    with usage():
        settings = [
            Config(name, prior=prior if name == "sb" or "sb" not in names else None, **shared)
            for name in names
        ]
        doses = [*map(Dose, snrs if snrs or peaks else _LEVELS_DB), *(Dose(peak=p) for p in peaks)]
    task = Comparing(
        settings, [*dict.fromkeys(doses)], reading=reading_of(given), **take(given, "trials seed")
    )
    Session(**given).execute("compare", lambda run: compare_files(inputs, task, run))
