"""learned: a small network supplies the prior. ``training/`` makes its weights."""

import os
import threading
from functools import cache, partial
from importlib import resources
from typing import Any

import numpy as np

from skellamctl.core.risk import Correlation
from skellamctl.estimators.adaptive.blend import (
    Candidate,
    Recipe,
    brightness,
    effective_photons,
    fit_blend,
)
from skellamctl.estimators.interface import Fitted, Sample, Settings
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

FOOTPRINT = Footprint.uniform(2, 160, 16, 8)
_TILE_PIXELS = 960**2
BYTES_PER_THREAD = 140 * _TILE_PIXELS
_DARK = 1.5  # Photons a pixel, below which the network tuned for the dark is the better one.
_loading = threading.Lock()


@cache
def _session(name: str) -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Read once, as the runtime loads.
    import onnxruntime  # Slow to load, and signals and large stacks have no need of it.

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # Threads are ours to share out, by tile and by candidate.
    # Together these take a third of the default's memory.
    options.enable_mem_pattern = options.enable_mem_reuse = False
    options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
    options.log_severity_level = 3
    weights = resources.files(__package__) / "weights" / f"{name}.onnx"
    return onnxruntime.InferenceSession(weights.read_bytes(), options, ["CPUExecutionProvider"])


def _run(name: str, correlation: Correlation, counts: np.ndarray) -> np.ndarray:
    padded = np.pad(counts, [(0, -extent % 16) for extent in counts.shape], "symmetric")
    feed = {
        "counts": np.ascontiguousarray(padded, np.float32)[None, None],
        "correlation": np.array(correlation, np.float32).reshape(1, 2, 1, 1),
    }
    with _loading:
        session = _session(name)
    import onnxruntime

    options = onnxruntime.RunOptions()
    if padded.size > _TILE_PIXELS / 2:  # Later stages need the room.
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
    return session.run(None, feed, options)[0][0, 0][tuple(map(slice, counts.shape))]


def network(
    name: str, turned: bool, counts: np.ndarray, correlation: Correlation, workspace: Workspace
) -> np.ndarray:
    """A run on the transposed image errs differently, so the two average well."""
    if turned:
        return network(name, False, counts.T, correlation[::-1], workspace).T
    return workspace.blockwise(partial(_run, name, correlation), (counts,), FOOTPRINT, _TILE_PIXELS)


def candidates(sample: Sample, settings: Settings, twice: bool = False) -> list[Candidate]:
    """The network, and in the dark the network on binned counts too, which widens its reach."""
    photons = brightness(sample)
    seen = effective_photons(sample, photons)
    if seen > 3 or settings.is_large:
        shares = [(1, 1.0), (1, 1.0)] if twice else [(1, 1.0)]
    else:
        shares = [(1, 0.75), (2, 0.25)] if seen > 0.4 else [(1, 0.45), (2, 0.47), (4, 0.08)]
    runs = []
    for number, (binning, share) in enumerate(shares):
        weights = "dark" if photons * binning**2 < _DARK else "general"
        estimator = partial(network, weights, number == 1)
        runs.append(Candidate("learned", estimator, FOOTPRINT, BYTES_PER_THREAD, share, binning))
    return runs


def fit(name: str, sample: Sample, settings: Settings) -> Fitted:
    return fit_blend(Recipe(candidates(sample, settings)), sample, settings)
