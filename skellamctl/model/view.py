"""What an HTML report shows of one result: small arrays, ready to draw."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Outlines:
    """Parts of a plane to draw a line round."""

    labels: np.ndarray  # Whole numbers in the plane's shape; 0 outside. The negative are dashed.
    names: list[tuple[str, float, float]] = field(default_factory=list)  # With a row and a column.


@dataclass(frozen=True)
class Plane:
    """One plane before and after. A large one is binned, and has a full-resolution `crop` too."""

    label: str
    before: np.ndarray
    after: np.ndarray
    binning: int = 1
    crop: "Plane | None" = None
    outlines: Outlines | None = None
    # What was removed, as normal scores of its sums over squares, by their side.
    residuals: dict[int, np.ndarray] = field(default_factory=dict)
    channels: slice | None = None  # Of a band of a cube.


@dataclass(frozen=True)
class Film:
    """Consecutive frames before and after, from number `first` of the `length` along `axis`."""

    axis: str
    label: str  # Its place along the other axes.
    before: np.ndarray
    after: np.ndarray
    first: int
    length: int
    binning: int


@dataclass(frozen=True)
class Spectra:
    """A cube's mean values before and after, by channel, row and column of a coarse grid."""

    before: np.ndarray
    after: np.ndarray
    cell: int  # Pixels along a cell's side.
    channels: int  # To a point.
    sides: tuple[int, int]  # Of the image, in pixels.


@dataclass(frozen=True)
class Histogram:
    centres: np.ndarray
    observed: np.ndarray  # Densities.
    expected: np.ndarray


@dataclass(frozen=True)
class NoiseLine:
    mean: np.ndarray
    variance: np.ndarray
    fitted: np.ndarray


@dataclass(frozen=True)
class Account:
    """What a methods section needs, besides a report's figures."""

    source: str  # Where the method was published.
    steps: list[str]  # Sentences, for all else that changed the pixels.


@dataclass(frozen=True)
class View:
    planes: list[Plane] = field(default_factory=list)
    names: tuple[str, str] = ("Noisy", "Denoised")
    histogram: Histogram | None = None
    noise_lines: list[NoiseLine] = field(default_factory=list)
    film: Film | None = None
    spectra: Spectra | None = None
    upward: bool = False  # The first row is at the bottom, as in FITS.
    pixel_size: tuple[float, str] | None = None  # Across the picture; "deg" on the sky.
    scale: tuple[np.ndarray, str] | None = None  # Coordinates along a spectrum, and their unit.
    opening: int = 0  # The plane to show first.
    account: Account | None = None
    crops: dict[str, np.ndarray] = field(default_factory=dict)  # To be shown side by side.
