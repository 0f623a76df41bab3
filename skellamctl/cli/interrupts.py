"""Ctrl-C and SIGTERM as exceptions, so that half-written outputs are removed.

A signal's exception is raised wherever the program happens to be. In a destructor or a library's
callback it is lost, so the signal is remembered too, and `check` raises it again.
"""

import signal
import sys
from typing import Any

_received: list[int] = []


def check() -> None:
    if _received:
        raise KeyboardInterrupt if _received[0] == signal.SIGINT else SystemExit(128 + _received[0])


def _stop(number: int, _: object) -> None:
    _received.append(number)
    check()


def _report_lost(lost: Any) -> None:
    if not _received:
        sys.__unraisablehook__(lost)


def listen() -> None:
    signal.signal(signal.SIGTERM, _stop)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # As it is in a background job.
        signal.signal(signal.SIGINT, _stop)
    sys.unraisablehook = _report_lost
