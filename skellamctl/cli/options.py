"""Options that several commands share, each defined once, and help that groups them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from skellamctl.execution import config
from skellamctl.methods.registry import METHODS, find_method
from skellamctl.model.errors import SkellamError, check_number
from skellamctl.model.events import EnergyBand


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
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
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


def is_own(method: str) -> bool:
    return method.rpartition(":")[0].lower().endswith(".py")


def _known(method: str) -> str:
    if method.lower().endswith(".py") or is_own(method):
        raise SkellamError("compare takes a function of your own, as -m FILE.py:FUNCTION")
    return find_method(method).name


class MethodName(Parsed):
    """With `own`, also FILE.py:FUNCTION."""

    def __init__(self, own: bool = False) -> None:
        super().__init__("method", lambda name: name if own and is_own(name) else _known(name))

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


def _number_or_path(text: str) -> object:
    try:
        float(text)
    except ValueError:
        if text:
            return Path(text)
    return check_number("it", text)


def _flag(name: str) -> Decorator:
    about, default = config.OPTIONS[name], config.DEFAULTS[name]
    assert about.group is not None
    names = *filter(None, [about.short]), "--" + name.replace("_", "-")
    if default is False:
        return option(about.group, *names, is_flag=True, help=about.help)
    kind: click.ParamType = Parsed(name, about.check or str)
    if about.choices:
        kind = click.Choice(about.choices, case_sensitive=False)
    elif config.FILE in (about.metavar or ""):
        kind = FILE if about.metavar == config.FILE else Parsed(name, _number_or_path)
    elif name == "method":
        kind = MethodName()
    shown = about.unset if default is None else default
    text = about.help + (f"  [default: {shown}]" if shown else "")
    return option(about.group, *names, type=kind, metavar=about.metavar, default=default, help=text)


def flags(*names: str) -> Decorator:
    """The flags of these fields of `Config`, where they have one."""
    return together(*(_flag(name) for name in names if config.OPTIONS[name].group))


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
    flags("axes"),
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
stack = option(
    "Input",
    "--stack",
    type=click.Choice(list("TZEC"), case_sensitive=False),
    callback=lambda _, __, axis: axis and axis.upper(),
    metavar="T|Z|E|C",
    help="The inputs, in natural order, are one image along this axis.",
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
        help="The band to take of an event list, in its own units; with BINS, a cube.",
    ),
    option(
        "Input",
        "--bin-frames",
        type=Parsed("n|all", lambda text: 0 if text == "all" else click.IntRange(min=1)(text)),
        metavar="N|all",
        help="Sum every N frames of a PTU file.",
    ),
    option(
        "Input",
        "--bin-times",
        type=click.IntRange(min=1),
        metavar="N",
        help="Sum every N arrival times of a PTU file.",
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
    flags("jobs", "max_memory"),
    option("Running", "-q", "--quiet", is_flag=True, help="Print errors only."),
    option(
        "Running", "-v", "--verbose", count=True, help="List every file; twice, show tracebacks."
    ),
)
