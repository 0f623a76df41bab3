"""Block matching: patches that look alike in a first estimate are filtered together.

Each group is transformed across its patches and within them, and Wiener-filtered with the first
estimate's spectrum. This recovers repeats and textures that no local rule can see.
"""

from functools import cache

import numpy as np

from skellamctl.core.cosines import block_cosines
from skellamctl.core.haar import local_mean
from skellamctl.core.risk import Correlation
from skellamctl.estimators.adaptive.counts import Counts
from skellamctl.estimators.interface import Estimate
from skellamctl.runtime.jit import kernel
from skellamctl.runtime.threads import parallel_map, thread_count
from skellamctl.runtime.tiling import Footprint
from skellamctl.runtime.workspace import Workspace

_SIDE, _GROUP, _STEP, _SEARCH = 8, 16, 4, 16
_AREA = _SIDE * _SIDE
_STRIP = 16  # Rows of reference patches to a task.
_BATCH = 64 * _GROUP  # Patches filtered at a time: they fit in the second-level cache.
_TAPER = np.kaiser(_SIDE, 2).astype(np.float32)
_CAUTION = 2.0  # The first estimate holds some of this same noise, so trust its spectrum less.
_FEW_PHOTONS = 0.5  # A pixel: in fewer the matches follow the noise, and mottle a dark sky.
# Tiles start where strips do, so that sums are taken in one order and agree to the last bit.
FOOTPRINT = Footprint((2 * _SEARCH + _SIDE + _STEP,) * 2, (_STRIP * _STEP, 2 * _STEP))


@cache
def _offsets() -> np.ndarray:
    """Nearest first, so that good matches come early and ties go to the closer patch.

    Close patches share their noise, so those and every second offset are left out.
    """
    steps = np.mgrid[-_SEARCH : _SEARCH + 1, -_SEARCH : _SEARCH + 1].reshape(2, -1).T
    steps = steps[np.argsort((steps**2).sum(1), kind="stable")]
    squares = (steps**2).sum(1)
    return steps[(squares % 2 == 0) & (squares <= _SEARCH**2) & ((squares == 0) | (squares > 4))]


@kernel
def _rank(
    guide: np.ndarray,
    offsets: np.ndarray,
    lines: np.ndarray,
    worst: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Keep each reference patch's nearest, as sums over cells of STEP x STEP that patches share."""
    (rows, columns), line = worst.shape, lines[2]
    for number in range(len(offsets)):
        dy, dx = offsets[number, 0], offsets[number, 1]
        for row in range(-1, rows):
            upper, lower = lines[row & 1], lines[~row & 1]
            for i in range(len(line)):
                line[i] = 0
            for y in range(_SEARCH + (row + 1) * _STEP, _SEARCH + (row + 2) * _STEP):
                here, there = guide[y, _SEARCH:], guide[y + dy, _SEARCH + dx :]
                for i in range(len(line)):
                    line[i] += (here[i] - there[i]) * (here[i] - there[i])
            for i in range(columns + 1):
                lower[i] = (line[4 * i] + line[4 * i + 1]) + (line[4 * i + 2] + line[4 * i + 3])
            if row < 0:
                continue
            for i in range(columns):
                line[i] = (upper[i] + upper[i + 1]) + (lower[i] + lower[i + 1])
            for column in range(row % 2, columns, 2):
                distance = line[column]
                if distance < worst[row, column]:
                    rank = _GROUP - 1
                    while rank > 0 and best[row, column, rank - 1] > distance:
                        best[row, column, rank] = best[row, column, rank - 1]
                        chosen[row, column, rank] = chosen[row, column, rank - 1]
                        rank -= 1
                    best[row, column, rank], chosen[row, column, rank] = distance, number
                    worst[row, column] = best[row, column, _GROUP - 1]


def _match(guide: np.ndarray) -> np.ndarray:
    """For a checkerboard of reference patches, their best matches. `guide` has an infinite rim."""
    rows, columns = ((extent - 2 * _SEARCH) // _STEP - 1 for extent in guide.shape)
    # A kernel that allocates takes twice as long to compile.
    best = np.full((rows, columns, _GROUP), np.inf, np.float32)
    chosen, lines = np.zeros(best.shape, np.int32), np.empty((3, (columns + 1) * _STEP), np.float32)
    _rank(guide, _offsets(), lines, best[..., 0].copy(), best, chosen)
    return chosen


@kernel
def _gather(image: np.ndarray, corners: np.ndarray, width: int, patches: np.ndarray) -> None:
    for n in range(len(corners)):
        for y in range(_SIDE):
            start = np.uint64(corners[n] + y * width)
            for x in range(_SIDE):
                patches[n, y * _SIDE + x] = image[start + np.uint64(x)]


@kernel
def _across_groups(spectra: np.ndarray, inverse: bool) -> None:
    """The orthonormal Haar transform over each group's patches."""
    root = np.float32(0.5**0.5)
    for first in range(0, len(spectra), _GROUP):
        for stage in range(4):
            half = 1 << (3 - stage if inverse else stage)
            for n in range(first, first + _GROUP, 2 * half):
                a, b = spectra[n], spectra[n + half]
                for k in range(len(a)):
                    a[k], b[k] = root * (a[k] + b[k]), root * (a[k] - b[k])


@kernel
def _shrink(noisy: np.ndarray, pilot: np.ndarray, noise: np.ndarray, passed: np.ndarray) -> None:
    for n in range(len(noisy)):
        data, guess, level, shares = noisy[n], pilot[n], noise[n // _GROUP], passed[n // _GROUP]
        for k in range(len(data)):
            gain = guess[k] * guess[k] / (guess[k] * guess[k] + level[k])
            data[k] *= gain
            shares[k] += gain * gain


def _wiener(spectra: np.ndarray, shape: np.ndarray, excess: np.ndarray | float) -> np.ndarray:
    """Filter the first spectra by the second, and rate each group by the little noise it passes."""
    noisy, pilot = spectra
    for each in spectra:
        _across_groups(each, False)
    level = np.maximum(pilot[::_GROUP, 0] / (_AREA * _GROUP) ** 0.5, 1e-9) * excess
    passed = np.zeros((len(level), _AREA), np.float32)
    _shrink(noisy, pilot, level[:, None] * shape, passed)
    _across_groups(noisy, True)
    return 1 / (1 + passed.sum(1))


@kernel
def _aggregate(
    patches: np.ndarray,
    corners: np.ndarray,
    width: int,
    trust: np.ndarray,
    taper: np.ndarray,
    total: np.ndarray,
    mass: np.ndarray,
) -> None:
    for n in range(len(corners)):
        weight = trust[n // _GROUP]
        mass[corners[n]] += weight
        for y in range(_SIDE):
            start = np.uint64(corners[n] + y * width)
            for x in range(_SIDE):
                k = y * _SIDE + x
                total[start + np.uint64(x)] += weight * taper[k] * patches[n, k]


def _spectrum_shape(correlation: Correlation) -> np.ndarray:
    waves = np.cos(np.pi * (np.arange(_SIDE) + 0.5) / _SIDE)
    lines = [np.maximum(1 + 2 * rho * waves, 0.1) for rho in correlation]
    return _CAUTION * np.outer(*lines).astype(np.float32).ravel()


def _filter_strip(
    counts: np.ndarray,
    pilot: np.ndarray,
    guide: np.ndarray,
    noise: np.ndarray | None,
    shape: np.ndarray,
) -> np.ndarray:
    """Weighted sums of patches, and the weight at each patch's corner."""
    width, cosines = guide.shape[1], block_cosines(_SIDE, 2)
    shifts = _offsets() @ (width, 1)
    chosen = _match(guide)
    sums = np.zeros((2, guide.size), np.float32)
    rows, columns = np.nonzero(np.indices(chosen.shape[:2]).sum(0) % 2 == 0)
    references = (_SEARCH + _STEP * rows) * width + _SEARCH + _STEP * columns
    members = (references[:, None] + shifts[chosen[rows, columns]]).ravel()
    buffers, window = np.empty((2, 2, _BATCH, _AREA), np.float32), np.outer(_TAPER, _TAPER).ravel()
    for start in range(0, len(members), _BATCH):
        corners = members[start : start + _BATCH]
        patches, spectra = buffers[:, :, : len(corners)]
        _gather(counts.ravel(), corners, width, patches[0])
        _gather(pilot.ravel(), corners, width, patches[1])
        np.matmul(patches, cosines.T, out=spectra)
        excess: np.ndarray | float = 1.0
        if noise is not None:  # That of the middles of the group's patches.
            excess = noise.ravel()[corners + _SIDE // 2 * (width + 1)].reshape(-1, _GROUP).mean(1)
        trust = _wiener(spectra, shape, excess)
        np.matmul(spectra[0], cosines, out=patches[0])
        _aggregate(patches[0], corners, width, trust, window, sums[0], sums[1])
    return sums.reshape(2, *guide.shape)


def refine(image: Counts, pilot: np.ndarray, workspace: Workspace) -> Estimate:
    """A second estimate of a 2-D image, guided by the first."""
    counts, noise = (image.values, None) if image.exposure is None else image.around(pilot)
    spare = [(_STEP, _STEP + -extent % _STEP) for extent in counts.shape]
    data, first = (np.pad(np.pad(a, spare, "symmetric"), _SEARCH) for a in (counts, pilot))
    if noise is not None:
        noise = np.pad(np.pad(local_mean(noise, 2), spare, "symmetric"), _SEARCH)
    guide = np.sqrt(np.maximum(np.pad(pilot, spare, "symmetric"), 0))
    guide = np.pad(guide, _SEARCH, constant_values=np.inf)
    height = _STRIP * _STEP
    strips = [
        slice(top, top + height + _STEP + 2 * _SEARCH)
        for top in range(0, len(guide) - 2 * _SEARCH - _STEP, height)
    ]
    shape = _spectrum_shape(image.correlation)
    total, mass = sums = np.zeros((2, *guide.shape), np.float32)
    for batch in (
        strips[n : n + 2 * thread_count()] for n in range(0, len(strips), 2 * thread_count())
    ):
        workspace.checkpoint()
        parts = parallel_map(
            lambda s: _filter_strip(
                data[s], first[s], guide[s], None if noise is None else noise[s], shape
            ),
            batch,
        )
        for strip, part in zip(batch, parts, strict=True):
            sums[:, strip] += part
    for axis in (0, 1):  # Spread each corner's weight over its patch.
        mass = sum(tap * np.roll(mass, shift, axis) for shift, tap in enumerate(_TAPER))
    inner = tuple(slice(_SEARCH + _STEP, _SEARCH + _STEP + extent) for extent in counts.shape)
    level = np.maximum(local_mean(image.expected(pilot), 2), 0)
    return Estimate(pilot + (total[inner] / mass[inner] - pilot) * (level / (level + _FEW_PHOTONS)))
