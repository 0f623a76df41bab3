"""Loads a network on the processor or an accelerator, through onnxruntime's providers."""

import os
from functools import cache
from typing import Any

from skellamctl.data.errors import SkellamError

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


def load(model: bytes, device: str) -> Any:
    """A session that any number of threads may run, each on its own."""
    check(device)
    onnxruntime, provider = runtime(), _PROVIDERS[device][0]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # Threads are ours to share out, by tile and by candidate.
    # Together these take a third of the default's memory.
    options.enable_mem_pattern = options.enable_mem_reuse = False
    options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(model, options, [provider])
    if provider not in session.get_providers():  # It would fall back to the processor.
        raise SkellamError(f"device {device} did not start; check its driver or leave out --device")
    return session
