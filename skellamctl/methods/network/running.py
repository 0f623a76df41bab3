"""Runs the network. ``training/`` makes its weights."""

import threading
from contextlib import nullcontext
from functools import cache, partial
from importlib import resources
from typing import Any

import numpy as np

from skellamctl.methods.interface import Estimate
from skellamctl.methods.network.conditioning import conditions
from skellamctl.methods.plane.counts import Counts
from skellamctl.runtime import devices, jit
from skellamctl.runtime.threads import thread_count
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import BLOCK_PIXELS, Workspace

_GRID = 16  # Its coarsest bins.
RECEPTIVE_FIELD = ReceptiveField.uniform(2, 192, _GRID, _GRID // 2)
_TILE_PIXELS = BLOCK_PIXELS
BYTES_PER_THREAD = 220 * _TILE_PIXELS  # As measured.
# onnxruntime pools rows of 2,048 or more in another order, and 8-bit blocks enlarge the difference.
_WIDEST = 2000
_SHARED_PIXELS, _MOST_THREADS = 2**17, 8  # Beyond either, more threads gain less than they cost.
_SHORT_PIXELS = 2**19  # These take about as long as numba does to load.
_one_at_a_time = threading.Lock()


@cache
def _session(device: str, threads: int) -> Any:
    weights = resources.files(__package__) / "network.onnx"
    return devices.load(weights.read_bytes(), device, threads)


def _run(
    image: Counts, device: str, counts: np.ndarray, exposure: np.ndarray | None = None
) -> np.ndarray:
    padding = [(0, -extent % _GRID) for extent in counts.shape]
    padded = np.pad(counts, padding, "symmetric")
    inputs = {
        "counts": padded,
        "exposure": np.ones_like(padded)
        if exposure is None
        else np.pad(exposure, padding, "symmetric"),
        "pedestal": [[image.pedestal]],
    }
    feed = {name: np.ascontiguousarray(a, np.float32)[None, None] for name, a in inputs.items()}
    told = conditions(image.correlation, image.tail)
    feed["scales"], feed["spectrum"] = (values[None, None] for values in told)
    # A lone tile takes the spare threads: cut in two, it would be mostly halo.
    shared = device == devices.CPU and padded.size >= _SHARED_PIXELS
    with _one_at_a_time:
        session = _session(device, min(thread_count(), _MOST_THREADS) if shared else 1)
    options = devices.runtime().RunOptions()
    if padded.size > _TILE_PIXELS / 2:  # Later stages need the room.
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
    crop = (0, 0, *map(slice, counts.shape))
    # An accelerator is parallel in itself, and DirectML takes one run at a time.
    with nullcontext() if device == devices.CPU else _one_at_a_time:
        outputs = session.run(None, feed, options)
    return np.array([output[crop] for output in outputs])


def estimate(image: Counts, workspace: Workspace) -> Estimate:
    arrays = [image.values] if image.exposure is None else [image.values, image.exposure]
    run = partial(_run, image, workspace.device)
    job = partial(workspace.blockwise, run, arrays, RECEPTIVE_FIELD, _TILE_PIXELS, (2,), _WIDEST)
    return Estimate(*(jit.while_loading(job) if image.values.size <= _SHORT_PIXELS else job()))
