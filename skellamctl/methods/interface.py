"""What every estimator is given, and what it gives back.

An estimator is fitted to a sample of patches, and then applied to any window of the image. Both
are observations in 1, 2 or 3 dimensions: gain and offset have been dealt with.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skellamctl.core.correlation import WHITE, Correlation
from skellamctl.core.haar import Haar
from skellamctl.core.risk import perturbation
from skellamctl.methods.cube import Cube, Rates
from skellamctl.model.image import Shape
from skellamctl.noise.observation import Observation
from skellamctl.runtime.tiling import ReceptiveField
from skellamctl.runtime.workspace import Workspace

_FLUX_LEVELS = 6


@dataclass(frozen=True)
class Patch:
    """A part of the image that a fit looks at."""

    observation: Observation
    weight: float = 1.0  # How many such parts of the image it stands for.
    given: np.ndarray | None = None  # Values to fit in place of its own counts.

    @cached_property
    def counts(self) -> np.ndarray:
        """Exposure-corrected. Gaps have noise too, or blocks across them would look too quiet."""
        if self.given is not None:
            return self.given
        counts, weight = self.observation.exposure_corrected(Workspace()), self.observation.weight
        if weight is None:
            return counts
        drawn = np.random.default_rng(0).poisson(np.maximum(counts, 0)).astype(np.float32)
        return np.where(weight > 0, counts, drawn)

    @property
    def valid(self) -> np.ndarray | None:
        return self.observation.present

    @property
    def read_variance(self) -> float:
        return float(np.mean(self.observation.read_variance))

    @property
    def weights(self) -> np.ndarray | float:
        return self.weight if self.valid is None else self.valid * np.float32(self.weight)

    def perturbation(self, counts: np.ndarray, seed: int) -> np.ndarray:
        """A perturbation for this patch's noise; `counts` are its own, perhaps cut or levelled."""
        correlation = self.observation.correlation
        return perturbation(counts, correlation, seed=seed, read_variance=self.read_variance)


Sample = Sequence[Patch]


@dataclass(frozen=True)
class Settings:
    shape: Shape  # Of all that is smoothed together, of which the sample may be a part.
    levels: int | None = None
    prior: float = 1.0  # The generalised Gaussian's exponent.
    transform: str = "undecimated"
    correlation: Correlation = WHITE
    colour: bool = False  # The first axis is red, green and blue.
    axes: str = ""  # A letter for each axis of `shape`; "" for planes in an unnamed stack.
    in_bulk: bool = False  # For each of a stack's many planes, where speed counts for more.
    exposure_map: bool = False  # Weights may lie between 0 and 1.
    # All of a small plane. A fit that runs its estimator on that may keep the result.
    whole: Observation | None = field(default=None, compare=False)
    is_part: bool = False  # Of a strategy's estimator, whose risk is estimated as a whole.

    @property
    def rest(self) -> "Settings":
        """For what is left without the first axis."""
        return replace(self, shape=self.shape[1:], axes=self.axes[1:], colour=False, is_part=True)

    @property
    def most_levels(self) -> int:
        """Beyond this depth, blocks would be wider than a plane."""
        return max((max(self.shape[-2:]) - 1).bit_length(), 2)

    @property
    def flux_levels(self) -> int:
        """The depth at which our own methods take each block's flux from the data."""
        return min(_FLUX_LEVELS, self.most_levels)

    @property
    def haar(self) -> Haar:
        return Haar(self.levels or 3, self.transform)


@dataclass(frozen=True)
class Estimate:
    rate: np.ndarray  # Photons at full exposure, without the background.
    variance: np.ndarray | None = None  # The expected squared error, if the method knows its own.
    # Its covariance with each pixel's own noise, if known too: then its risk takes no run.
    divergence: np.ndarray | None = None
    margin: np.ndarray | None = None  # What `variance` holds for safety, which a total leaves out.


Estimator = Callable[[Observation, Workspace], Estimate]


@dataclass(frozen=True)
class OnEvenCounts:
    """Makes an estimator of a function that takes plain Poisson counts."""

    function: Callable[[np.ndarray], np.ndarray]

    def __call__(self, observation: Observation, workspace: Workspace) -> Estimate:
        return Estimate(
            observation.without_pedestal(self.function(observation.exposure_corrected(workspace)))
        )


@dataclass(frozen=True)
class Streaming:
    """How an estimator takes a spectral cube that is too large to hold."""

    prepare: Callable[[Cube, Workspace], Rates]
    bytes_per_spectrum: int  # Of the maps that it holds meanwhile.
    surely_pays: bool  # Against taking each channel alone.


@dataclass(frozen=True)
class Fitted:
    """A fitted estimator. `apply` is picklable, and mirrors its input's borders.

    It is local, or else its receptive field has blocks, and it is given one of those at a time.
    """

    apply: Estimator
    receptive_field: ReceptiveField
    levels: int | None
    bytes_per_pixel: int  # Of working memory, at the peak.
    bytes_per_thread: int = 0  # Besides, for stages that cut their own tiles.
    weights: dict[str, float] = field(default_factory=dict)  # Of the candidates that it blends.
    bytes_per_block: int = 0  # Besides, if its receptive field has blocks, which threads share.
    facts: dict[str, object] = field(default_factory=dict)  # What the report is to say of the fit.
    streaming: Streaming | None = None


Fit = Callable[[Sample, Settings], Fitted]
