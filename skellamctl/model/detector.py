"""What flags and files say of a detector: ``pixel = gain * photons + offset``, plus read noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skellamctl.model.errors import SkellamError
from skellamctl.model.record import PerChannel

FIELDS = ("gain", "offset", "read_noise")


@dataclass(frozen=True, eq=False)
class SensorMaps:
    """Each pixel's own calibration, in arrays of one frame's shape. None where a flag overrules."""

    offset: np.ndarray | None
    read_noise: np.ndarray | None
    gain: np.ndarray | None
    bad: np.ndarray  # True where a pixel is dead, or too noisy to be of use.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SensorMaps) and all(
            np.array_equal(values, vars(other)[name]) for name, values in vars(self).items()
        )


@dataclass(frozen=True)
class DetectorOptions:
    """What flags, a record or a calibration say of a detector; None where they say nothing."""

    gain: PerChannel | None = None
    offset: PerChannel | None = None
    read_noise: PerChannel | None = None
    source: str = "flag"
    maps: SensorMaps | None = None

    def over(self, other: "DetectorOptions") -> "DetectorOptions":
        """These values, with `other`'s where they are missing."""
        values = (vars(other if vars(self)[name] is None else self)[name] for name in FIELDS)
        gain, offset, read_noise = values
        source = other.source if self.gain is None else self.source
        overruled: dict[str, Any] = {name: None for name in FIELDS if vars(self)[name] is not None}
        maps = self.maps or (other.maps and replace(other.maps, **overruled))
        return DetectorOptions(gain, offset, read_noise, source, maps)

    def of_channel(self, number: int, count: int) -> list[float | None]:
        """Gain, offset and read noise for one of `count` channels."""
        values = [vars(self)[name] for name in FIELDS]
        for value in values:
            if isinstance(value, tuple) and len(value) != count:
                raise SkellamError(
                    f"the calibration is for {len(value)} channels and the image has {count}; "
                    "calibrate on the same channels, or give --gain and --offset"
                )
        return [value[number] if isinstance(value, tuple) else value for value in values]
