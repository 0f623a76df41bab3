"""Haar shrinkage that looks at each coefficient's context, with weights solved from the image.

A detail far above the noise is kept, so no weights can blur a bright point. Any other is replaced
by a weighted sum of candidates: itself, times gates that open on evidence of real structure, and
its neighbours along an edge. The estimate is linear in the weights, so one least-squares solve
minimises the whole image's risk. That is the linear expansion of thresholds of Blu and Luisier
(IEEE Trans. Image Processing 16, 2007), with the risk of counts in place of Stein's.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import add

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.fused import Offsets, analyse, corner_offsets, next_sums
from skellamctl.core.haar import centre, mirror
from skellamctl.core.risk import PERTURBED_SHARE, WeightSystem
from skellamctl.runtime.jit import kernel
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

_ZERO, _ONE, _HALF, _QUARTER = (np.float32(value) for value in (0, 1, 0.5, 0.25))
_CERTAIN = 30.0  # y squared over its variance, from which a detail is kept whatever its context.
_FEW_PHOTONS = np.float32(1.5)  # Added to each variance: a block this empty proves nothing.
# Where the solve starts, for the gates on y itself, its neighbours, a wider ring, its parent and
# the edge, and for y smoothed along the edge; from the finest level to the third and beyond.
_DEFAULT = np.array(
    [
        [0.0, 0.2, 0.0, 0.2, 0.0, 0.0],
        [0.3, 0.25, 0.2, 0.15, 0.2, 0.0],
        [0.35, 0.45, 0.2, 0.0, 0.25, 0.0],
    ]
)
_ROWS = 1 + _DEFAULT.shape[1]  # The first removes what is doubtful, and has weight 1.
_SPREAD = 0.5
_LEAST_INFLATION = 0.03  # A weaker band's power is too uncertain to trust.
_TILE_PIXELS = 560**2
BYTES_PER_THREAD = 125 * _TILE_PIXELS


@dataclass(frozen=True)
class Field:
    """Noisy values and their variance, which for plain counts are one array."""

    values: np.ndarray
    variance: np.ndarray

    def scaled(self, factor: float) -> "Field":
        """As if the light were so much brighter."""
        values = factor * self.values
        return Field(values, values if self.variance is self.values else factor * self.variance)


@dataclass(frozen=True)
class PerturbedField:
    """A field, the same field less a perturbation, and what each pixel counts for."""

    field: Field
    disturbed: Field
    weights: np.ndarray | float


@kernel
def _smooth(values: np.ndarray, offset: int) -> np.ndarray:
    """Taps (1, 2, 1) / 4, `offset` apart in the flattened array."""
    out = np.zeros_like(values)
    inner, middle, after = out[offset:], values[offset:], values[2 * offset :]
    for i in range(len(after)):
        inner[i] = _QUARTER * (values[i] + after[i]) + _HALF * middle[i]
    return out


@kernel
def _gate(energy: np.float32, knee: float) -> np.float32:
    """From 0 to 1 as `energy` passes `knee`."""
    ratio = max(energy, _ZERO) / np.float32(knee)
    return _ONE - _ONE / (_ONE + ratio * ratio)


@kernel
def _candidates(
    y: np.ndarray,
    noise: np.ndarray,
    near: np.ndarray,
    wide: np.ndarray,
    parent: np.ndarray,
    edge: np.ndarray,
    out: np.ndarray,
) -> None:
    """`near`, `wide` and `parent` are local means of y squared, over the noise."""
    doubtful, own, neighbours, ring, above = out[0], out[1], out[2], out[3], out[4]
    along, smoothed = out[5], out[6]
    for i in range(len(y)):
        ratio = y[i] * y[i] / (np.float32(_CERTAIN) * noise[i])
        smoothed[i] = _ONE / (_ONE + (ratio * ratio) * (ratio * ratio))
        doubtful[i] = -y[i] * smoothed[i]
    for i in range(len(y)):
        own[i] = -doubtful[i] * _gate(y[i] * y[i] / noise[i] - _ONE, 8.0)
    for i in range(len(y)):
        neighbours[i] = -doubtful[i] * _gate(near[i] - _ONE, 2.5)
    for i in range(len(y)):
        ring[i] = -doubtful[i] * _gate(wide[i] - np.float32(0.8), 1.0)
    for i in range(len(y)):
        above[i] = -doubtful[i] * _gate(parent[i] - _ONE, 4.0)
    for i in range(len(y)):
        along[i] = -doubtful[i] * _gate(edge[i] * edge[i] / noise[i], 2.0)
    for i in range(len(y)):
        gap = edge[i] - y[i]
        agreement = _ONE - _gate(gap * gap / noise[i] - np.float32(6), 4.0)
        smoothed[i] *= edge[i] * agreement * _gate(edge[i] * edge[i] / noise[i], 0.7)


@kernel
def _weighted_sum(changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros((1, changes.shape[1]), np.float32)
    for k in range(len(weights)):
        row, weight, out = changes[k], weights[k], total[0]
        for i in range(len(row)):
            out[i] += weight * row[i]
    return total


@kernel
def _scatter(rows: np.ndarray, offsets: Offsets, band: int, out: np.ndarray) -> None:
    """Add to each row of `out` the synthesis of that row of one band's coefficients."""
    step = offsets[1]
    for row in range(len(rows)):
        for corner in range(0, len(offsets), 2):  # Two corners to a pass halve the traffic.
            tap, bits = np.float32(1 / len(offsets) ** 2), corner & band
            while bits:
                tap, bits = -tap, bits & (bits - 1)
            second = -tap if band & 1 else tap
            here, before, target = rows[row, step:], rows[row], out[row, offsets[corner + 1] :]
            for i in range(len(target)):
                target[i] += tap * here[i] + second * before[i]


@lru_cache(maxsize=256)
def _noise_factor(level: int, band: int, correlation: Correlation) -> float:
    """How much correlated noise raises or lowers a band's variance."""
    along_x, along_y = (np.repeat([1, -1 if band >> bit & 1 else 1], 2**level) for bit in (0, 1))
    return max(correlation.inflation(along_y, along_x), _LEAST_INFLATION)


@dataclass(frozen=True)
class LinearExpansion:
    """The fitted estimator. With `signed`, the coarsest sums are shrunk as well."""

    weights: np.ndarray  # (levels, candidates)
    correlation: Correlation = WHITE
    signed: bool = False

    @classmethod
    def untuned(
        cls, levels: int, correlation: Correlation = WHITE, signed: bool = False
    ) -> "LinearExpansion":
        return cls(_DEFAULT[np.minimum(np.arange(levels), len(_DEFAULT) - 1)], correlation, signed)

    @property
    def halo(self) -> int:
        return 2 ** len(self.weights) + 3 * self._spacing(len(self.weights) - 1)

    @staticmethod
    def _spacing(level: int) -> int:
        """Neighbours lie half a block apart, and closer at coarse levels to keep the halo down."""
        return 2**level if level < 3 else 2 ** (level - 1)

    def _bands(self, padded: Field) -> Iterator[tuple[int, int, np.ndarray]]:
        """Level, band and changes, coarsest level first, on flattened arrays as in `core.fused`."""
        shape, levels = padded.values.shape, len(self.weights)
        strides = [math.prod(shape[len(shape) - bit :]) for bit in range(len(shape))]
        sums, variances = [padded.values.ravel()], [padded.variance.ravel()]
        apart = padded.values is not padded.variance
        for level in range(levels):
            variances.append(next_sums(variances[-1], corner_offsets(shape, level)))
            if apart:
                sums.append(next_sums(sums[-1], corner_offsets(shape, level)))
        sums = sums if apart else variances

        def smooth(values: np.ndarray, step: int, skip: int = 0) -> np.ndarray:
            for bit, stride in enumerate(strides):
                values = values if skip >> bit & 1 else _smooth(values, step * stride)
            return values

        changes = np.empty((_ROWS, len(sums[0])), np.float32)
        parents: dict[int, np.ndarray] = {}
        for level in reversed(range(levels)):
            offsets, step = corner_offsets(shape, level), self._spacing(level)
            bands = np.empty((len(offsets), len(sums[0])), np.float32)
            analyse(np.pad(sums[level], (0, offsets[-1])), offsets, bands)
            noise = np.maximum(variances[level + 1], 0) + _FEW_PHOTONS
            near_noise = smooth(noise, step) + np.float32(1e-6)
            for band in range(0 if self.signed and level == levels - 1 else 1, len(bands)):
                y = bands[band]
                factor = _noise_factor(level, band, self.correlation)
                near = smooth(y * y, step) / (factor * near_noise)
                wide = smooth(near, 2 * step)
                # A parent's block is centred on its child's, half a child's block further back.
                parent = np.roll(parents[band], offsets[-1]) if band in parents else wide
                edge = self._along_edge(y, band, step, strides)
                _candidates(y, factor * noise, near, wide, parent, edge, changes)
                parents[band] = near
                yield level, band, changes

    @staticmethod
    def _along_edge(y: np.ndarray, band: int, step: int, strides: list[int]) -> np.ndarray:
        """y smoothed where it is not high-passed; a diagonal band has no such direction."""
        lengthwise = [stride for bit, stride in enumerate(strides) if not band >> bit & 1]
        for stride in lengthwise:
            y = _smooth(_smooth(y, step * stride), 2 * step * stride)
        return y if lengthwise else y * _HALF

    def _synthesis(self, field: Field, separate: bool) -> np.ndarray:
        """What the weighted changes add to the image; with `separate`, one image per weight."""
        # A fit can bear gates that see a little past the margin, and its patches are mostly margin.
        margin = 2 ** len(self.weights) if separate else self.halo
        values = mirror(field.values, margin)
        plain = field.variance is field.values
        padded = Field(values, values if plain else mirror(field.variance, margin))
        levels, weights = len(self.weights), np.insert(self.weights, 0, 1, 1).astype(np.float32)
        rows = _ROWS if separate else 1
        images = np.zeros((levels, rows, values.size), np.float32)
        for level, band, changes in self._bands(padded):
            parts = changes if separate else _weighted_sum(changes, weights[level])
            _scatter(parts, corner_offsets(values.shape, level), band, images[level])
        if not separate:
            for level in reversed(range(levels - 1)):
                _scatter(images[level + 1], corner_offsets(values.shape, level), 0, images[level])
            return centre(images[0, 0].reshape(values.shape), field.values.shape)
        basis = np.empty((levels, rows, *field.values.shape), np.float32)
        for level, row in np.ndindex(levels, rows):
            image = images[level, row : row + 1]
            for finer in reversed(range(level)):
                coarse, image = image, np.zeros_like(image)
                _scatter(coarse, corner_offsets(values.shape, finer), 0, image)
            basis[level, row] = centre(image.reshape(values.shape), field.values.shape)
        return basis

    def __call__(
        self, workspace: Workspace, values: np.ndarray, variance: np.ndarray | None = None
    ) -> np.ndarray:
        return workspace.blockwise(
            lambda *arrays: (
                arrays[0] + self._synthesis(Field(arrays[0], arrays[-1]), separate=False)
            ),
            (values,) if variance is None or variance is values else (values, variance),
            ReceptiveField.uniform(values.ndim, self.halo, margin=self.halo),
            max(_TILE_PIXELS, (5 * self.halo) ** values.ndim),
        )

    def _system(self, trial: PerturbedField) -> WeightSystem:
        field, removed = trial.field, trial.field.values - trial.disturbed.values
        dim = trial.disturbed.scaled(1 / (1 + PERTURBED_SHARE))
        plain, perturbed = parallel_map(self._basis, (field, dim))
        perturbed *= 1 + PERTURBED_SHARE
        return WeightSystem.of(
            field.values, field.variance, removed, plain, perturbed, trial.weights
        )

    def tuned(
        self, trials: Sequence[PerturbedField], scales: np.ndarray | None = None
    ) -> "LinearExpansion":
        """`scales` narrow each level's usual weights, and their spread."""
        scale = 1.0 if scales is None else np.repeat(np.maximum(scales, 1e-3), _ROWS - 1)
        system = reduce(add, parallel_map(self._system, trials))
        weights = system.solve(scale * self.weights.ravel(), scale * _SPREAD)
        return replace(self, weights=weights.reshape(self.weights.shape))

    def _basis(self, field: Field) -> np.ndarray:
        """The estimate with all weights zero, and then what each weight adds to it."""
        images = self._synthesis(field, separate=True)
        fixed = field.values + images[:, 0].sum(0)
        return np.concatenate([fixed[None], *images[:, 1:]])
