"""Finds how the scene moves from one image to another.

A displacement field is an array (3, rows, columns) on a grid of cells: for each place in one image,
how far down and across its content lies in the other, and from 0 to 1 how far it is the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, ndimage

from skellamctl.core.correlation import Correlation
from skellamctl.methods.time import change, flow, resampling
from skellamctl.methods.time.flow import CELL
from skellamctl.methods.time.photons import TINY, Photons
from skellamctl.runtime.jit import kernel
from skellamctl.runtime.threads import parallel_map

_STEPS = 4  # Of Gauss-Newton, at most. Each is good for a pixel or two.
_SETTLED = 0.3  # Pixels: after a step this small, another changes nothing.
_JUMP_EVIDENCE = 40.0  # The chi-square that the best of thousands of shifts does not gain by luck.
_JUMP_MISFIT = 0.8  # Of the misfit, at most, is left by a jump of the whole scene.
_RIGID = 0.05  # Pixels a frame: less than this is the scatter of a rigid motion.
_TORN = 0.45  # Pixels of stretch per pixel.


@dataclass(frozen=True)
class View:
    """Photons, and an estimate of their rate that shows where the edges are."""

    photons: Photons
    rate: np.ndarray


def at_rest(shape: tuple[int, ...]) -> np.ndarray:
    displacement = np.zeros((3, *flow.cells_of(shape)), np.float32)
    displacement[2] = 1
    return displacement


def followed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From one image to the next by `first`, and on by `second`."""
    onward = resampling.linear(second, first[:2] / np.float32(CELL))
    onward[:2] += first[:2]
    onward[2] *= first[2]
    return onward


def inverse(displacement: np.ndarray) -> np.ndarray:
    shifts = -displacement[:2]
    for _ in range(3):  # A fixed point, which smooth motion reaches at once.
        before, back = shifts, resampling.linear(displacement, shifts / np.float32(CELL))
        back[:2] *= -1
        shifts = back[:2]
    back[2] /= 1 + np.square(np.square(shifts - before).sum(0))  # No way back, to a pixel.
    return back


def between(
    displacements: Sequence[np.ndarray], start: int, end: int, rest: np.ndarray
) -> np.ndarray:
    """From image `start` to image `end`, given the displacement from each to the next."""
    steps = displacements[start:end] or [*map(inverse, reversed(displacements[end:start]))]
    return reduce(followed, steps) if steps else rest


@kernel
def _distrust_torn(displacement: np.ndarray) -> None:
    _, rows, columns = displacement.shape
    for y in range(rows):
        up, down = max(y - 1, 0), min(y + 1, rows - 1)
        for x in range(columns):
            left, right, squares = max(x - 1, 0), min(x + 1, columns - 1), 0.0
            for n in range(2):
                own = displacement[n, y, x]
                for other in (
                    displacement[n, up, x],
                    displacement[n, down, x],
                    displacement[n, y, left],
                    displacement[n, y, right],
                ):
                    squares += (other - own) * (other - own)
            strain = squares * (0.5 / (CELL * _TORN) ** 2)
            displacement[2, y, x] /= 1 + strain * strain * strain


def untorn(displacement: np.ndarray) -> np.ndarray:
    """`displacement`, distrusted where it stretches so much as to copy or smear an object."""
    _distrust_torn(displacement := displacement.copy())
    return displacement


def travels(displacements: Sequence[np.ndarray]) -> bool:
    """Whether some part of the scene gets a pixel away from where it started."""
    return bool(
        len(displacements)
        and abs(np.cumsum([displacement[:2, ::4, ::4] for displacement in displacements], 0)).max()
        > 1
    )


def scene_creeps(displacements: Sequence[np.ndarray]) -> bool:
    """Whether most of it gets half a pixel away, by small steps.

    A flash beside an edge moves that edge alone, and flashes on a lattice pass for a jump.
    """
    steps = np.array(
        [np.median(displacement[:2], (1, 2)) for displacement in displacements]
    ).reshape(-1, 2)
    steps = steps[np.hypot(*steps.T) < CELL]
    return bool((np.hypot(*np.cumsum(steps, 0).T) > 0.5).any())


def deforms(displacements: Sequence[np.ndarray]) -> bool:
    """Whether parts of the scene move differently."""
    return bool(
        len(displacements)
        and np.mean([displacement[:2].std((1, 2)).max() for displacement in displacements]) > _RIGID
    )


def per_pixel(displacement: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return resampling.enlarge(displacement, CELL, *shape[-2:])


def _jump(first: View, second: np.ndarray, spread: float) -> tuple[int, int]:
    """The shift of the whole scene to the rate `second`, to two pixels, if there is one."""
    frames = float(first.photons.exposure.mean())
    pedestal = float(first.photons.pedestal.mean())
    roots = [
        4 * np.sqrt(resampling.halve(np.maximum(rate, 0)) * frames + pedestal + flow.DIM)
        for rate in (first.rate, second)
    ]
    # Shading stays where it is while the scene moves.
    a, b = (root - ndimage.uniform_filter(root, (1, 15, 15)) for root in roots)
    limits = [extent // 3 for extent in a.shape[1:]]
    size = [fft.next_fast_len(n + n // 3, real=True) for n in a.shape[1:]]
    products = fft.irfft2((fft.rfft2(a, size).conj() * fft.rfft2(b, size)).sum(0), size)
    ys, xs = (np.r_[: limit + 1, -limit:0] for limit in limits)
    best = np.unravel_index(products[np.ix_(ys, xs)].argmax(), (len(ys), len(xs)))
    y, x = int(ys[best[0]]), int(xs[best[1]])
    here, there = (
        (slice(None), *(slice(max(s * d, 0), min(s * d, 0) or None) for d in (y, x)))
        for s in (-1, 1)
    )
    before, after = (float(np.square(a[here] - other).sum()) for other in (b[here], b[there]))
    is_real = after < _JUMP_MISFIT * before and before - after > 2 * _JUMP_EVIDENCE * spread
    return (2 * y, 2 * x) if is_real else (0, 0)


def noise_spread(correlation: Correlation) -> float:
    """How much more a sum of many pixels varies than it would if they were independent."""
    return max(correlation.of_box(2 * CELL), 1)


def _pair_moments(first: View, second: View, displacement: np.ndarray, spread: float) -> np.ndarray:
    shifts, own = per_pixel(displacement[:2], first.rate.shape), first.photons
    other = second.photons.interpolated(shifts)
    # The mean of the two is independent of their difference, so noise does not attract noise.
    guide = (first.rate + resampling.linear(second.rate, shifts)) / 2
    # A pilot dips beside what is bright, where photons would then seem surer than they are.
    light, exposure = (
        resampling.halve(a + b) for a, b in zip(own.layers[:2], other.layers[:2], strict=True)
    )
    nearby = resampling.enlarge(light / (exposure + TINY), 2, *guide.shape[1:])
    return flow.moments(guide, *flow.difference(own, other, np.maximum(guide, nearby), spread))


def register(
    view: Callable[[int], View], guesses: list[np.ndarray], correlation: Correlation
) -> list[np.ndarray]:
    """The displacement from each view to the next, starting from a guess at each."""
    spread, pairs = noise_spread(correlation), range(len(guesses))
    displacements = [guess.copy() for guess in guesses]

    def jump(n: int) -> None:
        first = view(n)
        moved = resampling.linear(
            view(n + 1).rate, per_pixel(displacements[n][:2], first.rate.shape)
        )
        displacements[n][:2] += np.reshape(_jump(first, moved, spread), (2, 1, 1))

    def compare(n: int) -> None:
        first, second = view(n).photons, view(n + 1).photons
        second = second.interpolated(per_pixel(displacements[n][:2], first.light.shape))
        gain = Photons(first.layers * (second.exposure > 0)).gain_over(
            second.light / (second.exposure + TINY)
        )
        displacements[n][2] = change.agreement(first, second, gain, correlation)

    parallel_map(jump, pairs)
    for number in range(_STEPS if guesses else 0):
        sums = parallel_map(
            lambda n: _pair_moments(view(n), view(n + 1), displacements[n], spread), pairs
        )
        steps = flow.shifts_from(sums, rigid_first=number < _STEPS - 2)
        for displacement, step in zip(displacements, steps, strict=True):
            displacement[:2] += step
        if not flow.are_far(steps) and all(abs(step).max() < _SETTLED for step in steps):
            break
    parallel_map(compare, pairs)
    return displacements
