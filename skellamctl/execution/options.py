"""What the user chooses of a denoising run."""

import re
from dataclasses import dataclass, field

from skellamctl.data.crop import Crop
from skellamctl.data.detector import DetectorOptions
from skellamctl.data.errors import SkellamError, check_number
from skellamctl.data.image import Window
from skellamctl.data.layout import Layout
from skellamctl.methods.registry import find_method, prior_exponent
from skellamctl.runtime import devices


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    levels: int | None = None
    prior: str | float | None = None
    transform: str = "undecimated"
    along: str | None = None
    detector: DetectorOptions = field(default_factory=DetectorOptions)
    strength: float = 1.0
    crop: Crop | None = None
    despike: bool = False
    destripe: bool = False
    fill: bool = False
    cfa: str | None = None  # The colours of a mosaic's first 2x2 pixels, row by row.
    device: str | None = None  # None for the processor.

    def __post_init__(self) -> None:
        find_method(self.method).check_options(self.levels, self.prior, self.transform)
        prior_exponent(self.prior)
        if self.device is not None:
            devices.check(self.device)
        if not 0 <= check_number("strength", self.strength) <= 1:
            raise SkellamError(f"strength must be from 0 to 1, not {self.strength}")
        if self.cfa is not None and not re.fullmatch("[RGBCMYWE]{4}", str(self.cfa).upper()):
            raise SkellamError(
                f"cfa must name the colours of a 2x2 cell, as RGGB does, not be {self.cfa!r}"
            )

    def region(self, layout: Layout) -> Window | None:
        return None if self.crop is None else self.crop.window(layout)
