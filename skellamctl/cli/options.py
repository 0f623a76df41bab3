"""Options that several commands share, each defined once, and help that groups them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from skellamctl.data.errors import SkellamError, check_number
from skellamctl.data.events import EnergyBand
from skellamctl.data.sizes import parse_size
from skellamctl.methods.registry import METHODS, TRANSFORMS, find_method, prior_exponent


class _NamedPath(click.Path):
    """An empty name, as an unset shell variable gives, would mean the working folder."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "":
            self.fail("it is empty; give a path, or . for this folder", param, ctx)
        return super().convert(value, param, ctx)


FILE = _NamedPath(path_type=Path, readable=False)
NAME = _NamedPath(readable=False)  # Kept as typed: a final slash or a glob means something.
Decorator = Callable[[Any], Any]


class GroupedOption(click.Option):
    def __init__(self, *names: Any, group: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.group = group


class Command(click.Command):
    """Lists options under their groups, and then the methods if it takes one."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "group", "Running"), []).append(record)
        if any(isinstance(parameter.type, MethodName) for parameter in self.params):
            for method in sorted(
                METHODS.values(), key=lambda method: "Skellam" not in method.heading
            ):
                sections.setdefault(method.heading, []).append((method.name, method.summary))
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


class Parsed(click.ParamType):
    """Text that a function of ours turns into a value, or refuses as wrong usage."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except SkellamError as error:
            self.fail(str(error), param, ctx)


class MethodName(Parsed):
    def __init__(self) -> None:
        super().__init__("method", lambda name: find_method(name).name)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [
            CompletionItem(m.name, help=m.summary)
            for m in METHODS.values()
            if m.name.startswith(incomplete)
        ]


def number(name: str, **bounds: float) -> Parsed:
    """Unlike Click's own types, this refuses NaN and infinity."""
    return Parsed(name, partial(check_number, "it", **bounds))


def _report_path(text: str) -> Path:
    if Path(text).suffix.lower() not in (".json", ".csv", ".html"):
        raise SkellamError(f"{text} must end in .json, .csv or .html")
    return Path(text)


def option(group: str, *names: str, **settings: Any) -> Decorator:
    return click.option(*names, cls=GroupedOption, group=group, **settings)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...", type=NAME)
overwrite = option("Output", "--overwrite", is_flag=True, help="Replace outputs that exist.")
destination = together(
    option(
        "Output",
        "-o",
        "--output",
        type=NAME,
        help="A file, or a folder that mirrors the inputs.  [default: beside each input]",
    ),
    option(
        "Output",
        "--format",
        metavar="EXT",
        help="The outputs' format, such as tif, ome.tif, fits or png.",
    ),
    overwrite,
    option(
        "Output",
        "--skip-existing",
        is_flag=True,
        help="Leave outputs that exist, as when resuming a run.",
    ),
)
reading = together(
    option(
        "Input",
        "--axes",
        metavar="TZCYX",
        help="A letter per axis: T, Z, E (spectrum), C (channels), Y, X, S (RGB).",
    ),
    option(
        "Input",
        "--hdu",
        metavar="H",
        help="One FITS extension, by number or name.  [default: all but masks, errors and weights]",
    ),
    option(
        "Input",
        "--dataset",
        metavar="PATH",
        help="The array in an HDF5 file, where more than one could be meant.",
    ),
    option(
        "Input",
        "--column",
        metavar="C",
        help="The column of a text table that holds the counts, by heading or from 1.",
    ),
)
events = together(
    option(
        "Input",
        "--bin",
        type=number("size", above=0),
        help="For an event list: a pixel's size, in the table's units.  [default: from the data]",
    ),
    option(
        "Input",
        "--energy",
        type=Parsed("low:high[:bins]", EnergyBand.parse),
        help="For an event list: the band to take; with BINS, a cube.",
    ),
)
mask = option(
    "Input",
    "--mask",
    type=FILE,
    metavar="FILE",
    help="An image that is 0 where pixels are to be left out.",
)
method_settings = together(
    option(
        "Method",
        "--levels",
        type=click.IntRange(min=1),
        metavar="N",
        help="Depth of the Haar transform.  [default: 3 for the paper's methods]",
    ),
    option(
        "Method",
        "--prior",
        type=Parsed("p", prior_exponent),
        help="For sb: laplace (default), gaussian, or an exponent from 0.3 to 4.",
    ),
    option(
        "Method",
        "--transform",
        type=click.Choice(TRANSFORMS),
        default=TRANSFORMS[0],
        help="For the paper's methods.  [default: undecimated]",
    ),
)
seed = option(
    "Noise",
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Each file's noise depends on this and its relative path.  [default: 0]",
)
running = together(
    option(
        "Reports",
        "--report",
        "reports",
        type=Parsed("file", _report_path),
        multiple=True,
        help="Write a .json, .csv or .html report. May be repeated.",
    ),
    option(
        "Reports",
        "--json",
        "as_json",
        is_flag=True,
        help="Print the JSON report in place of the table.",
    ),
    option(
        "Running",
        "-j",
        "--jobs",
        type=click.IntRange(min=1),
        metavar="N",
        help="Cores to use.  [default: all]",
    ),
    option(
        "Running",
        "--max-memory",
        type=Parsed("size", parse_size),
        help="Working memory, such as 500MB.  [default: half of what is free]",
    ),
    option("Running", "-q", "--quiet", is_flag=True, help="Print errors only."),
    option(
        "Running", "-v", "--verbose", count=True, help="List every file; twice, show tracebacks."
    ),
)
