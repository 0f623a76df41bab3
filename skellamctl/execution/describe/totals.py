"""What is added up, tile by tile, as a result is computed."""

from dataclasses import dataclass, field

from skellamctl.execution.describe.error import ErrorSums


@dataclass(frozen=True)
class Totals:
    """Photons before and after, pixels left out, and the error."""

    observed: float = 0.0
    estimated: float = 0.0
    missing: int = 0
    errors: ErrorSums | None = field(default_factory=ErrorSums)  # None if it takes a run to know.

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.observed + other.observed,
            self.estimated + other.estimated,
            self.missing + other.missing,
            self.errors and other.errors and self.errors + other.errors,
        )
