"""Finds the patches that look alike in a first estimate.

The patches are large and the search is wide, to find the repeats that no local rule can see.
"""

from functools import cache

import numpy as np

from skellamctl.runtime.jit import kernel

SIDE, GROUP, STEP, SEARCH = 16, 16, 8, 64
MARGIN = SEARCH + STEP  # Of `padded`, at the top and left.
# A first estimate is smooth, so one pixel in each row and column of a cell tells the distance.
_COMPARED = np.array([(y, 3 * y % STEP) for y in range(STEP)])


def padded(image: np.ndarray, rim: float = 0.0) -> np.ndarray:
    """Mirrored out to whole cells of STEP x STEP, inside a rim as wide as the search."""
    spare = [(STEP, STEP + -extent % STEP) for extent in image.shape]
    return np.pad(np.pad(image, spare, "symmetric"), SEARCH, constant_values=rim)


@cache
def _offsets() -> np.ndarray:
    """Nearest first, so that ties go to the closer patch. Even, for neighbours share noise."""
    line = np.arange(-SEARCH, SEARCH + 1, 2)
    steps = np.array(np.meshgrid(line, line, indexing="ij")).reshape(2, -1).T
    steps = steps[np.argsort((steps**2).sum(1), kind="stable")]
    return steps[(steps**2).sum(1) <= SEARCH**2]


@cache
def _places() -> np.ndarray:
    """For each offset and compared pixel: its place in a cell, and that cell's row and column."""
    cell, inside = np.divmod(_offsets()[:, None] + _COMPARED + SEARCH, STEP)
    return np.stack([inside @ (STEP, 1), cell[..., 0], cell[..., 1]], -1)


@kernel
def _rank(
    planes: np.ndarray,
    starts: np.ndarray,
    references: np.ndarray,
    columns: int,
    cells: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Keep each reference patch's nearest, by sums over the cells that patches share."""
    one, row = np.uint64(1), np.uint64(columns)
    for number in range(len(starts)):
        for i in range(len(cells)):
            cells[i] = 0
        for pixel in range(0, len(_COMPARED), 2):
            a, b = planes[starts[0, pixel] :], planes[starts[number, pixel] :]
            c, d = planes[starts[0, pixel + 1] :], planes[starts[number, pixel + 1] :]
            for i in range(len(cells)):
                cells[i] += (a[i] - b[i]) * (a[i] - b[i]) + (c[i] - d[i]) * (c[i] - d[i])
        for n in range(len(references)):
            at = np.uint64(references[n])
            distance = (cells[at] + cells[at + one]) + (cells[at + row] + cells[at + row + one])
            if distance < best[GROUP - 1, n]:
                rank = GROUP - 1
                while rank > 0 and best[rank - 1, n] > distance:
                    best[rank, n], chosen[rank, n] = best[rank - 1, n], chosen[rank - 1, n]
                    rank -= 1
                best[rank, n], chosen[rank, n] = distance, number


def groups(guide: np.ndarray) -> np.ndarray:
    """For a checkerboard of reference patches, the flat index of each best match's corner.

    `guide` is padded with an infinite rim, which nothing matches.
    """
    rows, columns = (extent // STEP for extent in guide.shape)
    # One plane for each place in a cell, so that an offset is a plain shift of whole planes.
    planes = guide.reshape(rows, STEP, columns, STEP).transpose(1, 3, 0, 2).ravel()
    rim = 2 * SEARCH // STEP
    y, x = np.nonzero(np.indices((rows - rim - 1, columns - rim - 1)).sum(0) % 2 == 0)
    # A kernel that allocates takes twice as long to compile.
    best = np.full((GROUP, len(y)), np.inf, np.float32)
    chosen, cells = np.zeros(best.shape, np.int32), np.empty((rows - rim) * columns - rim, "f4")
    starts = _places() @ (rows * columns, columns, 1)
    _rank(planes, starts, y * columns + x, columns, cells, best, chosen)
    strides = (guide.shape[1], 1)
    references = (SEARCH + STEP * np.stack([y, x], 1)) @ strides
    return references[:, None] + (_offsets() @ strides)[chosen.T]
