"""Loads a network on the processor or an accelerator, through onnxruntime's providers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from skellamctl.model.errors import SkellamError, first_line

CPU = "cpu"
# Each device's provider, and the build of onnxruntime that has it.
_PROVIDERS = {
    CPU: ("CPUExecutionProvider", "onnxruntime"),
    "cuda": ("CUDAExecutionProvider", "onnxruntime-gpu in place of onnxruntime"),
    "coreml": ("CoreMLExecutionProvider", "onnxruntime on macOS"),
    "directml": ("DmlExecutionProvider", "onnxruntime-directml in place of onnxruntime"),
}
DEVICES = tuple(_PROVIDERS)


@cache
def runtime() -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Read once, as the runtime loads.
    import onnxruntime  # Slow to load, and most methods have no need of it.

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def check(device: str) -> None:
    if device not in DEVICES:
        raise SkellamError(f"there is no device {device!r}; choose from {', '.join(DEVICES)}")
    provider, build = _PROVIDERS[device]
    if device != CPU and provider not in runtime().get_available_providers():
        raise SkellamError(
            f"this onnxruntime has no device {device}; install {build}, or leave out --device"
        )


@contextmanager
def _blamed(device: str, fault: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # onnxruntime's own share no narrower class.
        if device == CPU:
            raise
        raise SkellamError(
            f"device {device} {fault} ({first_line(error)}); check its driver or leave out --device"
        ) from error


@dataclass(frozen=True)
class _Session:
    session: Any
    device: str

    def run(self, *arguments: Any) -> Any:
        with _blamed(self.device, "failed"):
            return self.session.run(*arguments)


def load(model: bytes, device: str, threads: int = 1) -> Any:
    """A session that any number of callers may run at once, each run in so many `threads`."""
    check(device)
    onnxruntime, provider = runtime(), _PROVIDERS[device][0]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Other threads need the core.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # Together these take a third of the default's memory.
    options.enable_mem_pattern = options.enable_mem_reuse = False
    options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
    options.log_severity_level = 3
    with _blamed(device, "did not start"):
        # By default it would move to the processor, now or at any run that fails.
        session = onnxruntime.InferenceSession(model, options, [provider], enable_fallback=0)
        session.disable_fallback()
        if provider not in session.get_providers():
            raise RuntimeError("only the processor did")
    return _Session(session, device)
