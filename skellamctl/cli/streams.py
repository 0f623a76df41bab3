"""Prints to standard output and error, either of which may be closed or full."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

import click

from skellamctl.model.errors import SkellamError


def discard(stream: TextIO) -> None:
    """Send the rest nowhere, or Python would fail again as it flushes on the way out."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def output_reserved(shown: bool) -> Iterator[None]:
    """Standard output is for results. What libraries print goes to standard error, if `shown`."""
    try:
        sys.stdout.flush()
        number = sys.stdout.fileno()
        kept = os.dup(number)
    except (AttributeError, OSError, ValueError):  # It is closed, or no file.
        kept = None
    if kept is None:
        yield
        return
    discard(sys.stdout)
    if shown and sys.stderr:
        os.dup2(sys.stderr.fileno(), number)
    try:
        yield
    finally:
        with suppress(OSError):
            sys.stdout.flush()
        os.dup2(kept, number)
        os.close(kept)


def print_result(text: str) -> None:
    try:
        click.echo(text, nl=False)
    except OSError as error:
        discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):  # That is only a reader who has had enough.
            raise SkellamError(
                f"cannot write to standard output: {error.strerror}; send it elsewhere"
            ) from None


def print_message(line: str) -> None:
    """A message that cannot be shown must not stop the work. The exit code still tells."""
    try:
        click.echo(line, err=True)
    except OSError:
        discard(sys.stderr)
