"""What the user chooses of a denoising run."""

from dataclasses import dataclass, field

from skellamctl.estimators.registry import find_method, prior_exponent
from skellamctl.model.detector import DetectorOptions


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    levels: int | None = None
    prior: str | float | None = None
    transform: str = "undecimated"
    along: str | None = None
    detector: DetectorOptions = field(default_factory=DetectorOptions)

    def __post_init__(self) -> None:
        find_method(self.method).check_options(self.levels, self.prior, self.transform)
        prior_exponent(self.prior)
