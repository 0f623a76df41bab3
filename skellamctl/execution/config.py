"""Every option of a denoising run, once: its default, its help and its check.

The command's flags, the Python keywords, their help and the record's digest are all made from
`Config`. Nothing heavy is imported here, so that ``--help`` starts quickly.
"""

# ruff: noqa: RUF009  (`_option` gives a `field`, not a shared default.)

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from skellamctl.methods.registry import TRANSFORMS, find_method, prior_exponent
from skellamctl.model.errors import SkellamError, check_number
from skellamctl.model.sizes import parse_size
from skellamctl.runtime import devices

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from skellamctl.api.calibrating import Calibration
    from skellamctl.model.crop import Crop
    from skellamctl.model.detector import DetectorOptions
    from skellamctl.model.image import Window
    from skellamctl.model.layout import Layout

FILE = "FILE"  # As a metavar: a path on the command line, and an array in Python.


@dataclass(frozen=True)
class Option:
    """What is said of one field of `Config`."""

    group: str | None  # Its heading in the command's help; None if it has no flag.
    help: str
    metavar: str | None = None
    check: Callable[[Any], Any] | None = None  # From text or a value to the value that is kept.
    choices: tuple[str, ...] = ()
    short: str | None = None
    unset: str | None = None  # What a default of None stands for.
    python: str = ""  # What only the keyword can do.


def _option(default: object, *about: Any, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(*about, **more)})


def _levels(value: Any) -> Any:
    """The method checks it further."""
    return int(value) if isinstance(value, str) and value.isdecimal() else value


def _gain(value: Any) -> float | str:
    return value if str(value) == "auto" else check_number("gain", value, above=0)


def _offset(value: Any) -> Any:
    import numpy as np

    return value if isinstance(value, Path) or np.ndim(value) else check_number("offset", value)


def _strength(value: Any) -> float:
    if not 0 <= (share := check_number("strength", value)) <= 1:
        raise SkellamError(f"strength must be from 0 to 1, not {share}")
    return share


def _cfa(value: Any) -> str:
    if not re.fullmatch("[RGBCMYWE]{4}|[RGBCMYWE]{16}|[RGBCMYWE]{36}", str(value).upper()):
        raise SkellamError(
            f"cfa must name the colours of a 2x2, 4x4 or 6x6 cell, as RGGB does, not be {value!r}"
        )
    return str(value).upper()


def _crop(value: Any) -> Crop:
    from skellamctl.model.crop import Crop

    return value if isinstance(value, Crop) else Crop.of(value)


@dataclass(frozen=True)
class Config:
    """A run's options. Maps are arrays from Python, and paths from the command line."""

    method: str = _option(
        "auto",
        "Method",
        "The estimator: auto, or one of the paper's, such as sh.",
        "METHOD",
        lambda name: find_method(name).name,
        short="-m",
    )
    _: KW_ONLY
    levels: int | None = _option(
        None,
        "Method",
        "Depth of the Haar transform.",
        "N",
        _levels,
        unset="3 for the paper's methods",
    )
    prior: str | float | None = _option(
        None,
        "Method",
        "For sb: laplace, gaussian, or a generalised Gaussian's exponent from 0.3 to 4.",
        "P",
        prior_exponent,
        unset="laplace",
    )
    transform: str = _option(
        TRANSFORMS[0], "Method", "For the paper's methods.", choices=TRANSFORMS
    )
    along: str | None = _option(
        None,
        "Method",
        "The axes smoothed together. With C, channels share edges where they agree.",
        "ZYX",
        unset="YX; auto may add T, Z or E",
    )
    strength: float = _option(
        1.0,
        "Method",
        "The share of the estimated noise that is taken away, from 0 to 1.",
        "S",
        _strength,
    )
    device: str = _option(
        devices.CPU,
        "Method",
        "Where the network runs, if onnxruntime was built for it.",
        choices=devices.DEVICES,
    )
    gain: float | str = _option(
        "auto",
        "Detector",
        "Pixel units per photon; auto measures it from the noise.",
        "G|auto",
        _gain,
    )
    offset: ArrayLike | Path | None = _option(
        None, "Detector", "The pixel value for no light, or a dark frame.", "O|FILE", _offset
    )
    read_noise: float | None = _option(
        None,
        "Detector",
        "The read noise's standard deviation, in pixel units.",
        "R",
        partial(check_number, "read_noise", at_least=0),
    )
    calibration: Calibration | Path | None = _option(
        None, "Detector", "From calibrate, for whichever of those three is not given.", FILE
    )
    despike: bool = _option(
        False, "Detector", "Remove hot pixels and cosmic rays, and any star as sharp as those."
    )
    destripe: bool = _option(False, "Detector", "Remove offsets of whole rows and columns.")
    cfa: str | None = _option(
        None,
        "Detector",
        "For a colour mosaic: the colours of its first cell, row by row.",
        "RGGB",
        _cfa,
    )
    axes: str | None = _option(
        None,
        "Input",
        "A letter per axis: T, Z, E (spectrum), C (channels), Y, X, S (RGB).",
        "TZCYX",
        python="By default the last two are Y and X.",
    )
    channel_axis: int | None = _option(
        None, None, "In place of `axes`. Three channels on the last axis are taken for RGB."
    )
    crop: Crop | None = _option(
        None,
        "Input",
        "Compute only that part of the result, to try options on.",
        "Y0:Y1,X0:X1",
        _crop,
        python='Give ``"Y0:Y1,X0:X1"``, or ``np.s_[y0:y1, x0:x1]``.',
    )
    mask: ArrayLike | Path | None = _option(
        None, "Input", "An image that is 0 where pixels are to be left out.", FILE
    )
    bad_pixels: ArrayLike | Path | None = _option(
        None, "Input", "An image that is non-zero where pixels are to be left out.", FILE
    )
    fill: bool = _option(False, "Input", "Give missing and bad pixels an estimate.")
    exposure: ArrayLike | Path | None = _option(
        None, "Input", "An exposure map or flat field; results are then per unit exposure.", FILE
    )
    background: ArrayLike | Path | None = _option(
        None,
        "Input",
        "What the pixels would average without the source. A denoised image still includes it.",
        FILE,
        python="It may be one number.",
    )
    jobs: int | None = _option(
        None,
        "Running",
        "Cores to use. The result does not depend on it.",
        "N",
        lambda value: int(check_number("jobs", value, at_least=1)),
        short="-j",
        unset="all",
    )
    max_memory: int | str | None = _option(
        None,
        "Running",
        "Working memory, such as 500MB.",
        "SIZE",
        parse_size,
        unset="half of what is free",
    )
    progress: Callable[[float], object] | None = _option(
        None,
        None,
        "Called with the share that is done, which never falls and ends with 1, from one thread "
        "at a time. Whatever it raises stops the work, and is raised here.",
    )
    # No option: what the calibration and the file's own record say, once they are read.
    known: DetectorOptions | None = None

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            value = getattr(self, name)
            if DEFAULTS[name] is False:
                object.__setattr__(self, name, bool(value))
            elif option.check and value is not DEFAULTS[name]:
                object.__setattr__(self, name, option.check(value))
        find_method(self.method).check_options(self.levels, self.prior, self.transform)
        devices.check(self.device)

    @property
    def dark(self) -> Any:
        """The dark frame, if the offset is one."""
        return None if isinstance(self.offset, float) else self.offset

    @property
    def detector(self) -> DetectorOptions:
        """All that is stated of the detector. Options come before what is `known`."""
        from skellamctl.model.detector import DetectorOptions

        gain = None if isinstance(self.gain, str) else self.gain
        offset: Any = self.offset if self.dark is None else 0.0
        return DetectorOptions(gain, offset, self.read_noise).over(self.known or DetectorOptions())

    def knowing(self, values: DetectorOptions) -> Self:
        """With `values` for whatever is not stated yet."""
        return replace(self, known=values if self.known is None else self.known.over(values))

    @property
    def maps(self) -> dict[str, Any]:
        """By the names that messages give them, in the order that an `Acquisition` takes them."""
        return {
            "mask": self.mask,
            "exposure": self.exposure,
            "dark frame": self.dark,
            "background": self.background,
            "bad-pixel map": self.bad_pixels,
        }

    @property
    def recorded(self) -> Self:
        """Without the options that cannot change a result."""
        return replace(self, jobs=None, max_memory=None, progress=None)

    def region(self, layout: Layout) -> Window | None:
        return None if self.crop is None else self.crop.window(layout)


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Config) if f.metadata}
DEFAULTS: dict[str, Any] = {f.name: f.default for f in fields(Config) if f.metadata}
# Those that say what the pixels are and how they are noisy, which is all that measuring needs.
OF_THE_DATA = (
    *"gain offset read_noise calibration axes channel_axis".split(),
    *"mask bad_pixels exposure background".split(),
)
