"""Runs the network. ``training/`` makes its weights."""

import os
import threading
from functools import cache, partial
from importlib import resources
from typing import Any

import numpy as np

from skellamctl.estimators.adaptive.counts import Counts
from skellamctl.estimators.interface import Estimate
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_GRID = 16  # Its coarsest bins.
FOOTPRINT = Footprint.uniform(2, 160, _GRID, _GRID // 2)
_TILE_PIXELS = 960**2
BYTES_PER_THREAD = 190 * _TILE_PIXELS
_loading = threading.Lock()


@cache
def _runtime() -> tuple[Any, Any]:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Read once, as the runtime loads.
    import onnxruntime  # Slow to load, and most methods have no need of it.

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # Threads are ours to share out, by tile and by candidate.
    # Together these take a third of the default's memory.
    options.enable_mem_pattern = options.enable_mem_reuse = False
    options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
    options.log_severity_level = 3
    weights = (resources.files(__package__) / "weights" / "network.onnx").read_bytes()
    return onnxruntime, onnxruntime.InferenceSession(weights, options, ["CPUExecutionProvider"])


def _run(image: Counts, counts: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
    padding = [(0, -extent % _GRID) for extent in counts.shape]
    padded = np.pad(counts, padding, "symmetric")
    inputs = {
        "counts": padded,
        "exposure": np.ones_like(padded)
        if exposure is None
        else np.pad(exposure, padding, "symmetric"),
        "floor": [[image.floor]],
    }
    feed = {name: np.ascontiguousarray(a, np.float32)[None, None] for name, a in inputs.items()}
    feed["correlation"] = np.array(image.correlation, np.float32).reshape(1, 2, 1, 1)
    with _loading:
        runtime, session = _runtime()
    options = runtime.RunOptions()
    if padded.size > _TILE_PIXELS / 2:  # Later stages need the room.
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
    crop = (0, 0, *map(slice, counts.shape))
    return np.array([output[crop] for output in session.run(None, feed, options)])


def estimate(image: Counts, workspace: Workspace) -> Estimate:
    arrays = [image.values] if image.exposure is None else [image.values, image.exposure]
    return Estimate(
        *workspace.blockwise(partial(_run, image), arrays, FOOTPRINT, _TILE_PIXELS, (2,))
    )
