"""Denoises off the interface's thread, and can be cancelled."""

import threading
from typing import Any

from qtpy.QtCore import QObject, Signal

from skellamctl.api.denoising import denoise_with_report
from skellamctl.model.errors import SkellamError, first_line


class _Cancelled(Exception):
    pass


class Run(QObject):
    """Ends with exactly one of `finished` and `stopped`. Qt delivers signals to the interface."""

    advanced = Signal(int)  # Per cent.
    finished = Signal(object)
    stopped = Signal(str)

    def __init__(self, pixels: Any, keywords: dict[str, Any]) -> None:
        super().__init__()
        self._cancelled = threading.Event()
        self._thread = threading.Thread(target=self._work, args=(pixels, keywords))

    def start(self) -> None:
        self._thread.start()

    def cancel(self) -> None:
        self._cancelled.set()

    def _advance(self, share: float) -> None:
        # Python waits for this thread at exit, so it must end when the program does.
        if self._cancelled.is_set() or not threading.main_thread().is_alive():
            raise _Cancelled
        self.advanced.emit(int(100 * share))

    def _work(self, pixels: Any, keywords: dict[str, Any]) -> None:
        try:
            self.finished.emit(denoise_with_report(pixels, progress=self._advance, **keywords))
        except _Cancelled:
            if threading.main_thread().is_alive():
                self.stopped.emit("Cancelled.")
        except SkellamError as error:
            self.stopped.emit(f"Error: {error}.")
        except MemoryError:
            self.stopped.emit("Error: there is not enough memory; run skellamctl on the file.")
        except Exception as error:
            self.stopped.emit(f"Error: unexpected {type(error).__name__} ({first_line(error)}).")
            raise
