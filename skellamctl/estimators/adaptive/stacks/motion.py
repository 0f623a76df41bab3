"""Finds how the scene moves from one image to another.

A link is an array (3, rows, columns) on a grid of cells: for each place in one image, how far down
and across its content lies in the other, and from 0 to 1 how far that content is the same.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce

import numpy as np
from scipy import fft, ndimage

from skellamctl.core.risk import Correlation
from skellamctl.estimators.adaptive.stacks import change, resampling
from skellamctl.estimators.adaptive.stacks.photons import TINY, Photons
from skellamctl.runtime.jit import kernel
from skellamctl.runtime.threads import parallel_map

CELL = 4  # Pixels to a side.
_WINDOWS = (5.0, 2.3, 0.9)  # In cells, after the whole plane: for tissue, cells and particles.
_STEPS = 4  # Of Gauss-Newton, at most. Each is good for a pixel or two.
_SETTLED = 0.3  # Pixels: after a step this small, another changes nothing.
_NEAR = 0.15  # Pixels, on average: after a rigid step this small, smaller windows may be heard.
_MODEL_ERROR = 0.2  # Share by which the noise may exceed its model without passing for motion.
_SURE = 4.0  # Standard deviations.
_JUMP_EVIDENCE = 40.0  # The chi-square that the best of thousands of shifts does not gain by luck.
_JUMP_MISFIT = 0.8  # Of the misfit, at most, is left by a jump of the whole scene.
_RIGID = 0.05  # Pixels a frame: less than this is the scatter of a rigid motion.
_TORN = 0.45  # Pixels of stretch per pixel.
_DIM = 0.05  # Photons added to a variance, lest the black count for everything.


@dataclass(frozen=True)
class View:
    """Photons, and an estimate of their rate that shows where the edges are."""

    photons: Photons
    rate: np.ndarray


def at_rest(shape: tuple[int, ...]) -> np.ndarray:
    link = np.zeros((3, *(-(-extent // CELL) for extent in shape[-2:])), np.float32)
    link[2] = 1
    return link


def followed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From one image to the next by `first`, and on by `second`."""
    onward = resampling.linear(second, first[:2] / np.float32(CELL))
    onward[:2] += first[:2]
    onward[2] *= first[2]
    return onward


def reversed_link(link: np.ndarray) -> np.ndarray:
    shifts = -link[:2]
    for _ in range(3):  # A fixed point, which smooth motion reaches at once.
        before, back = shifts, resampling.linear(link, shifts / np.float32(CELL))
        back[:2] *= -1
        shifts = back[:2]
    back[2] /= 1 + np.square(np.square(shifts - before).sum(0))  # No way back, to a pixel.
    return back


def between(links: Sequence[np.ndarray], start: int, end: int, rest: np.ndarray) -> np.ndarray:
    """From image `start` to image `end`, given the link from each to the next."""
    steps = links[start:end] or [*map(reversed_link, reversed(links[end:start]))]
    return reduce(followed, steps) if steps else rest


def untorn(link: np.ndarray) -> np.ndarray:
    """`link`, distrusted where it stretches so much that it would copy or smear an object."""
    squares = np.zeros_like(link[2])
    for shifts, sums in ((link[:2], squares), (link[:2].swapaxes(1, 2), squares.T)):
        steps = np.square(shifts[:, 1:] - shifts[:, :-1]).sum(0)
        sums[1:] += steps
        sums[:-1] += steps
    strain = squares / (2 * (CELL * _TORN) ** 2)
    return np.array([*link[:2], link[2] / (1 + strain * strain * strain)])


def travels(links: Sequence[np.ndarray]) -> bool:
    """Whether some part of the scene gets a pixel away from where it started."""
    return bool(len(links) and abs(np.cumsum([link[:2, ::4, ::4] for link in links], 0)).max() > 1)


def deforms(links: Sequence[np.ndarray]) -> bool:
    """Whether parts of the scene move differently."""
    return bool(len(links) and np.mean([link[:2].std((1, 2)).max() for link in links]) > _RIGID)


def per_pixel(link: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return resampling.enlarge(link, CELL, *shape[-2:])


def _jump(first: View, second: np.ndarray, spread: float) -> tuple[int, int]:
    """The shift of the whole scene to the rate `second`, to two pixels, if there is one."""
    frames = float(first.photons.exposure.mean())
    floor = float(first.photons.floor.mean())
    roots = [
        4 * np.sqrt(resampling.halve(np.maximum(rate, 0)) * frames + floor + _DIM)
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


@kernel
def _add_moments(
    guide: np.ndarray, residual: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> None:
    """Per cell, the normal equations for `residual` as a shift and a brightening of `guide`."""
    count, rows, columns = guide.shape
    for n in range(count):
        for y in range(1, rows - 1):
            for x in range(1, columns - 1):
                down = np.float32(0.5) * (guide[n, y + 1, x] - guide[n, y - 1, x])
                across = np.float32(0.5) * (guide[n, y, x + 1] - guide[n, y, x - 1])
                level, w, r = guide[n, y, x], weight[n, y, x], residual[n, y, x]
                row, column = y // CELL, x // CELL
                out[0, row, column] += w * down * down
                out[1, row, column] += w * down * across
                out[2, row, column] += w * across * across
                out[3, row, column] += w * down * level
                out[4, row, column] += w * across * level
                out[5, row, column] += w * level * level
                out[6, row, column] += w * down * r
                out[7, row, column] += w * across * r
                out[8, row, column] += w * level * r


def moments(guide: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`weight` is one over the variance of `residual`."""
    out = np.zeros((9, *at_rest(guide.shape).shape[1:]), np.float32)
    _add_moments(guide, residual, weight, out)
    return out


def precision(photons: Photons, rate: np.ndarray, spread: float) -> np.ndarray:
    """One over the variance of ``light / exposure``, at the scales that show motion."""
    variance = photons.exposure * np.maximum(rate, 0) + photons.floor + _DIM
    return np.square(photons.exposure) / (np.float32(spread) * variance)


@lru_cache(maxsize=32)
def _window(cells: int, width: float) -> np.ndarray:
    """A Gaussian blur along a line, scaled so that the slopes' variance is the curvature."""
    unit = np.eye(cells, dtype=np.float32) * np.float32(2 * math.sqrt(math.pi) * width)
    return ndimage.gaussian_filter1d(unit, width, mode="constant", truncate=2.5)


def _windowed(sums: np.ndarray, width: float | None) -> np.ndarray:
    """The equations for a shift alone, with the brightening taken out: a flash is no motion."""
    if width is None:
        local = sums.sum((1, 2), keepdims=True, dtype=float)
    else:
        local = _window(sums.shape[1], width) @ sums @ _window(sums.shape[2], width)
    yy, yx, xx, yl, xl, ll, yr, xr, lr = local
    y, x = yl / (ll + TINY), xl / (ll + TINY)
    return np.array([yy - y * yl, yx - y * xl, xx - x * xl, yr - y * lr, xr - x * lr])


def _motion_variance(systems: list[np.ndarray], cells: float) -> float:
    """The mean square of the shifts that all `systems` show beyond their noise."""
    pull = noise = response = 0.0
    for system in systems:
        yy, yx, xx, yr, xr = system.astype(float)
        pull += (yr * yr + xr * xr).sum()
        noise += (yy + xx).sum()
        response += (yy * yy + 2 * yx * yx + xx * xx).sum()
    chance = (1 + _MODEL_ERROR) * noise + _SURE * math.sqrt(2 * response * cells)
    return max(pull - chance, 0) / (response or 1)


def _far(steps: list[np.ndarray]) -> bool:
    return bool(np.mean([abs(step.mean((1, 2))).max() for step in steps]) > _NEAR)


def shifts_from(all_moments: list[np.ndarray], rigid_first: bool = False) -> list[np.ndarray]:
    """The posterior mean of each pair's shifts: the drift of all, then ever narrower windows.

    The prior at each width is measured on all pairs together. So a scene at rest gets no shift at
    all, and one that only drifts gets none of the noise of small windows. With `rigid_first`,
    a large shift of the whole scene is all that is found: the equations hold only for small ones,
    and their error would pass for deformation.
    """
    totals = [np.zeros((2, *sums.shape[1:]), np.float32) for sums in all_moments]

    def take(systems: list[np.ndarray], prior: float) -> None:
        def step(n: int) -> None:
            yy, yx, xx, yr, xr = systems[n].astype(float)
            yy, xx = np.maximum(yy, 0) + 1 / prior, np.maximum(xx, 0) + 1 / prior
            shifts = np.array([xx * yr - yx * xr, yy * xr - yx * yr])
            shifts = np.clip(shifts / np.maximum(yy * xx - yx * yx, prior**-2), -CELL, CELL)
            shifts = np.nan_to_num(shifts).astype(np.float32)  # Kernels do not check an index.
            totals[n] += shifts
            sums = all_moments[n]
            sums[6:] -= sums[[0, 1, 3]] * shifts[0] + sums[[1, 2, 4]] * shifts[1]

        parallel_map(step, range(len(systems) if prior else 0))

    drift = np.sum([_windowed(sums, None) for sums in all_moments], 0)
    take([drift] * len(totals), _motion_variance([drift], 1))
    for width in (None, *_WINDOWS):
        systems = parallel_map(partial(_windowed, width=width), all_moments)
        take(systems, _motion_variance(systems, 2 * math.pi * width**2 if width else 1))
        if rigid_first and not width and _far(totals):
            break
    return totals


def noise_spread(correlation: Correlation) -> float:
    """How much more a sum of many pixels varies than it would if they were independent."""
    return max((1 + 2 * correlation[0]) * (1 + 2 * correlation[1]), 1)


def _pair_moments(first: View, second: View, link: np.ndarray, spread: float) -> np.ndarray:
    shifts, own = per_pixel(link[:2], first.rate.shape), first.photons
    other = second.photons.interpolated(shifts)
    # The mean of the two is independent of their difference, so noise does not attract noise.
    guide = (first.rate + resampling.linear(second.rate, shifts)) / 2
    # A sketch dips beside what is bright, where photons would then seem surer than they are.
    light, exposure = (
        resampling.halve(a + b) for a, b in zip(own.layers[:2], other.layers[:2], strict=True)
    )
    nearby = resampling.enlarge(light / (exposure + TINY), 2, *guide.shape[1:])
    a, b = (precision(each, np.maximum(guide, nearby), spread) for each in (own, other))
    residual = own.light / (own.exposure + TINY) - other.light / (other.exposure + TINY)
    return moments(guide, residual, a * b / (a + b + TINY))


def link_up(
    view: Callable[[int], View], guesses: list[np.ndarray], correlation: Correlation
) -> list[np.ndarray]:
    """The link from each view to the next, starting from a guess at each."""
    spread, pairs = noise_spread(correlation), range(len(guesses))
    links = [guess.copy() for guess in guesses]

    def jump(n: int) -> None:
        first = view(n)
        moved = resampling.linear(view(n + 1).rate, per_pixel(links[n][:2], first.rate.shape))
        links[n][:2] += np.reshape(_jump(first, moved, spread), (2, 1, 1))

    def judge(n: int) -> None:
        first, second = view(n).photons, view(n + 1).photons
        second = second.interpolated(per_pixel(links[n][:2], first.light.shape))
        gain = Photons(first.layers * (second.exposure > 0)).gain_over(
            second.light / (second.exposure + TINY)
        )
        links[n][2] = change.agreement(first, second, gain, correlation)

    parallel_map(jump, pairs)
    for number in range(_STEPS if guesses else 0):
        sums = parallel_map(lambda n: _pair_moments(view(n), view(n + 1), links[n], spread), pairs)
        steps = shifts_from(sums, rigid_first=number < _STEPS - 2)
        for link, step in zip(links, steps, strict=True):
            link[:2] += step
        if not _far(steps) and all(abs(step).max() < _SETTLED for step in steps):
            break
    parallel_map(judge, pairs)
    return links
