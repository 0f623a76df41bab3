"""Denoises a trace that rests, jumps and decays: the posterior mean of a hidden Markov model."""

import math
from functools import cache

import numpy as np

from skellamctl.runtime.jit import kernel

_STEP = 0.4  # Between the levels that a trace may take, in deviations of its noise.
_MOST_LEVELS = 128  # A trace that needs more has no noise to speak of.
_DECAYS = (0.0, 0.5, 0.72, 0.84, 0.92, 0.97, 1.0)  # Kept per frame: from spikes to steps.
_JUMP_RATES = (0.01, 0.03, 0.1, 0.3, 0.8)  # Per frame. The last leaves a trace almost as it is.
_REST_QUANTILES = (0.15, 0.3, 0.5)
_MOST_GROWTH = 1.2  # A trace that seems to lack more is mostly noise.


@kernel
def _follow(
    likelihood: np.ndarray, rest: float, decay: float, jumps: float, posterior: np.ndarray
) -> float:
    """The log evidence. `posterior`, unless empty, gets each frame's mean level."""
    frames, levels = likelihood.shape
    ahead = np.empty((frames, levels))
    lower, share = np.empty(levels, np.int64), np.empty(levels)
    for k in range(levels):
        target = min(max(rest + decay * (k - rest), 0.0), levels - 1.001)
        lower[k], share[k] = int(target), target - int(target)
    belief, evidence = np.full(levels, 1 / levels), 0.0
    for t in range(frames):
        total = 0.0
        for k in range(levels):
            ahead[t, k] = belief[k] * likelihood[t, k]
            total += ahead[t, k]
            belief[k] = jumps / levels
        evidence += math.log(total)
        for k in range(levels):
            staying = (1 - jumps) * ahead[t, k] / total
            belief[lower[k]] += staying * (1 - share[k])
            belief[lower[k] + 1] += staying * share[k]
    behind = np.full(levels, 1.0)
    for t in range(len(posterior) - 1, -1, -1):
        total = moment = later = 0.0
        for k in range(levels):
            total += ahead[t, k] * behind[k]
            moment += ahead[t, k] * behind[k] * k
            belief[k] = behind[k] * likelihood[t, k]
            later += belief[k]
        posterior[t] = moment / total
        for k in range(levels):
            staying = belief[lower[k]] * (1 - share[k]) + belief[lower[k] + 1] * share[k]
            behind[k] = (1 - jumps) * staying / later + jumps / levels
    return evidence


def denoise_trace(trace: np.ndarray) -> np.ndarray:
    """`trace` has white noise of unit variance. Jumps may have any size, so peaks do not shrink."""
    trace = trace.astype(float)
    if np.sum((trace - trace.mean()) ** 3) < 0:  # Make the events point up.
        return -denoise_trace(-trace)
    lowest, count = trace.min(), int(np.ptp(trace) / _STEP) + 2
    if count > _MOST_LEVELS:
        return trace
    likelihood = np.exp(-0.5 * np.subtract.outer(trace - lowest, _STEP * np.arange(count)) ** 2)

    @cache
    def evidence(model: tuple[float, ...]) -> float:
        return _follow(likelihood, *model, np.empty(0))

    quantiles = np.interp(_REST_QUANTILES, np.linspace(0, 1, len(trace)), np.sort(trace))
    rests = np.round((quantiles - lowest) / _STEP)
    model: tuple[float, ...] = rests[1], _DECAYS[3], _JUMP_RATES[1]
    for place, tried in (0, rests), (1, _DECAYS), (2, _JUMP_RATES), (0, None):
        values = model[0] + np.array([-1.0, 0.0, 1.0]) if tried is None else tried
        model = max(
            ((*model[:place], value, *model[place + 1 :]) for value in values), key=evidence
        )
    _follow(likelihood, *model, levels := np.empty(len(trace)))
    # The least error wants events shrunk, and a measurement does not: they get the size that fits.
    change = _STEP * (levels - levels.mean())
    size = np.clip(change @ trace / (change @ change + 1e-9), 1, _MOST_GROWTH)
    return size * change + trace.mean()
