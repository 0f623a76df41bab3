"""Shrinks, enlarges and moves images. Each kernel takes a pile of them: (count, rows, columns)."""

import numpy as np

from skellamctl.runtime.jit import kernel

_QUARTER = np.float32(0.25)
_ZERO, _EIGHTH, _THREE, _HALF, _ONE = (np.float32(value) for value in (0, 0.125, 3, 0.5, 1))


@kernel
def halve(images: np.ndarray) -> np.ndarray:
    """Means at half the resolution, with taps (1, 3, 3, 1) / 8."""
    count, rows, columns = images.shape
    out = np.empty((count, (rows + 1) // 2, (columns + 1) // 2), np.float32)
    line = np.empty(columns + 3, np.float32)
    for n in range(count):
        for y in range(out.shape[1]):
            a, b = images[n, max(2 * y - 1, 0)], images[n, 2 * y]
            c, d = images[n, min(2 * y + 1, rows - 1)], images[n, min(2 * y + 2, rows - 1)]
            for x in range(columns):
                line[x + 1] = _EIGHTH * (a[x] + d[x] + _THREE * (b[x] + c[x]))
            line[0], line[columns + 1], line[columns + 2] = line[1], line[columns], line[columns]
            for x in range(out.shape[2]):
                inner = line[2 * x + 1] + line[2 * x + 2]
                out[n, y, x] = _EIGHTH * (line[2 * x] + line[2 * x + 3] + _THREE * inner)
    return out


@kernel
def enlarge(images: np.ndarray, factor: int, rows: int, columns: int) -> np.ndarray:
    """Linear interpolation between the centres of bins that are `factor` pixels wide."""
    count, high, wide = images.shape
    out = np.empty((count, rows, columns), np.float32)
    lines = np.empty((high, columns), np.float32)
    for n in range(count):
        for x in range(columns):
            at = min(max((x + 0.5) / factor - 0.5, 0.0), wide - 1.0)
            left, right, share = int(at), min(int(at) + 1, wide - 1), np.float32(at - int(at))
            for y in range(high):
                lines[y, x] = images[n, y, left] + share * (
                    images[n, y, right] - images[n, y, left]
                )
        for y in range(rows):
            at = min(max((y + 0.5) / factor - 0.5, 0.0), high - 1.0)
            above, below = lines[int(at)], lines[min(int(at) + 1, high - 1)]
            share, target = np.float32(at - int(at)), out[n, y]
            for x in range(columns):
                target[x] = above[x] + share * (below[x] - above[x])
    return out


@kernel
def nearest_places(y: int, shifts: np.ndarray, places: np.ndarray) -> None:
    """The pixels that row `y` comes from, as indices of the flat image; -1 from outside."""
    _, rows, columns = shifts.shape
    downs, acrosses = shifts[0, y], shifts[1, y]
    for x in range(columns):
        row = np.float32(y) + np.floor(downs[x] + _HALF)
        column = np.float32(x) + np.floor(acrosses[x] + _HALF)
        within = (
            (row >= 0) & (row < np.float32(rows)) & (column >= 0) & (column < np.float32(columns))
        )
        places[x] = np.int32(row) * columns + np.int32(column) if within else -1


@kernel
def nearest(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each pixel from `shifts` away, unmixed so that counts stay Poisson; 0 from outside."""
    count, rows, columns = images.shape
    out, places = np.empty((count, rows, columns), np.float32), np.empty(columns, np.int32)
    for y in range(rows):
        nearest_places(y, shifts, places)
        for n in range(count):
            source, target = images[n].ravel(), out[n, y]
            for x in range(columns):
                target[x] = source[np.uint32(places[x])] if places[x] >= 0 else _ZERO
    return out


@kernel
def _places(y: int, shifts: np.ndarray, whole: np.ndarray, parts: np.ndarray) -> None:
    """Where row `y` comes from, within the image: in whole pixels, and the rest."""
    _, rows, columns = shifts.shape
    for x in range(columns):
        at_y = min(max(np.float32(y) + shifts[0, y, x], _ZERO), np.float32(rows - 1))
        at_x = min(max(np.float32(x) + shifts[1, y, x], _ZERO), np.float32(columns - 1))
        whole[0, x], whole[1, x] = np.int32(at_y), np.int32(at_x)
        parts[0, x], parts[1, x] = at_y - np.floor(at_y), at_x - np.floor(at_x)


@kernel
def _run_from(start: int, whole: np.ndarray) -> int:
    """The length of the run of pixels that come from a like run, which a loop can take at once."""
    stop = start + 1
    while (
        stop < whole.shape[1]
        and whole[0, stop] == whole[0, start]
        and whole[1, stop] == whole[1, start] + stop - start
    ):
        stop += 1
    return stop - start


@kernel
def _rimmed(images: np.ndarray) -> np.ndarray:
    """With the border repeated, once before and twice after."""
    count, rows, columns = images.shape
    out = np.empty((count, rows + 3, columns + 3), np.float32)
    for n in range(count):
        for y in range(rows + 3):
            source, target = images[n, min(max(y - 1, 0), rows - 1)], out[n, y]
            for x in range(columns):
                target[x + 1] = source[x]
            target[0], target[columns + 1], target[columns + 2] = source[0], source[-1], source[-1]
    return out


@kernel
def _cubic_taps(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Keys' kernel with a = -2/3, which is flatter in frequency than his usual -1/2."""
    s, a = _ONE - t, np.float32(-2 / 3)
    first, last = a * t * s * s, a * s * t * t
    # The inner two follow from reproducing constants and slopes exactly.
    third = t + first - last - last
    return first, _ONE - first - third - last, third, last


@kernel
def _interpolated(images: np.ndarray, shifts: np.ndarray, cubic: bool) -> np.ndarray:
    count, rows, columns = images.shape
    out, rimmed = np.empty((count, rows, columns), np.float32), _rimmed(images)
    whole, parts = np.empty((2, columns), np.int32), np.empty((2, columns), np.float32)
    for y in range(rows):
        _places(y, shifts, whole, parts)
        start = 0
        while start < columns:
            top, left, length = whole[0, start], whole[1, start], _run_from(start, whole)
            downs, acrosses = parts[0, start:], parts[1, start:]
            for n in range(count):
                target = out[n, y, start:]
                p, q = rimmed[n, top + 1, left:], rimmed[n, top + 2, left:]
                if cubic:
                    o, r = rimmed[n, top, left:], rimmed[n, top + 3, left:]
                    for x in range(length):
                        a, b, c, d = _cubic_taps(acrosses[x])
                        e, f, g, h = _cubic_taps(downs[x])
                        value = (
                            e * (a * o[x] + b * o[x + 1] + c * o[x + 2] + d * o[x + 3])
                            + f * (a * p[x] + b * p[x + 1] + c * p[x + 2] + d * p[x + 3])
                            + g * (a * q[x] + b * q[x + 1] + c * q[x + 2] + d * q[x + 3])
                            + h * (a * r[x] + b * r[x + 1] + c * r[x + 2] + d * r[x + 3])
                        )
                        # The negative taps would dig a moat round a bright point.
                        least = min(min(p[x + 1], p[x + 2]), min(q[x + 1], q[x + 2]))
                        target[x] = max(value, least - _QUARTER * abs(least))
                    continue
                for x in range(length):
                    above = p[x + 1] + acrosses[x] * (p[x + 2] - p[x + 1])
                    below = q[x + 1] + acrosses[x] * (q[x + 2] - q[x + 1])
                    target[x] = above + downs[x] * (below - above)
            start += length
    return out


def linear(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each pixel interpolated from `shifts` away; the border goes on for ever."""
    return _interpolated(images, shifts, False)


def cubic(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """As `linear`, without its blur."""
    return _interpolated(images, shifts, True)


@kernel
def inside(shifts: np.ndarray) -> np.ndarray:
    """1 where `shifts` lead to a place within the image, and 0 elsewhere."""
    _, rows, columns = shifts.shape
    out = np.empty((rows, columns), np.float32)
    bottom, right = np.float32(rows - 0.5), np.float32(columns - 0.5)
    for y in range(rows):
        for x in range(columns):
            row, column = np.float32(y) + shifts[0, y, x], np.float32(x) + shifts[1, y, x]
            out[y, x] = (row > -_HALF) & (row < bottom) & (column > -_HALF) & (column < right)
    return out
