"""How an event list is to be binned."""

from dataclasses import dataclass
from typing import Self

from skellamctl.model.errors import SkellamError, check_number

MOST_CHANNELS = 4096


@dataclass(frozen=True)
class EnergyBand:
    """From `low` up to, but without, `high`, in the table's units. With `bins`, a cube."""

    low: float
    high: float
    bins: int | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        words = text.split(":")
        if len(words) not in (2, 3):
            raise SkellamError(f"it must be LOW:HIGH or LOW:HIGH:BINS, as 500:7000, not {text!r}")
        low = check_number("LOW", words[0], at_least=0)
        high = check_number("HIGH", words[1], above=low)
        if len(words) == 2:
            return cls(low, high)
        if not words[2].isdecimal() or not 1 <= int(words[2]) <= MOST_CHANNELS:
            raise SkellamError(f"BINS must be a whole number from 1 to {MOST_CHANNELS}")
        return cls(low, high, int(words[2]))
