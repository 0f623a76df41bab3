"""Reads raw values with their variances, in the input's units, for sums over regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from skellamctl.execution.config import Config
from skellamctl.execution.input.acquisition import Acquisition, read_values
from skellamctl.execution.input.observing import observe
from skellamctl.model.image import Window
from skellamctl.model.layout import smoothing_view
from skellamctl.noise.model import NoiseModel
from skellamctl.statistics.regions import Raw


def _added(first: Raw, second: Raw) -> Raw:
    """The sum of two channels. One that is missing altogether adds nothing."""
    if not (first.exposure.any() and second.exposure.any()):
        return first if first.exposure.any() else second
    known = None if first.background is None else first.background + second.background
    return Raw(
        first.values + second.values,
        first.variance + second.variance,
        first.photon + second.photon,
        np.minimum(first.exposure, second.exposure),
        first.correlation,
        known,
    )


@dataclass(frozen=True)
class RawReader:
    data: Acquisition
    models: Sequence[NoiseModel]
    along: tuple[int, ...]  # A plane's axes, perhaps after Z.
    config: Config

    def _plane(self, window: Window) -> Raw:
        data, axes = self.data, self.data.layout.plane
        corrected, present = data.read(window)
        bare = replace(data, background=None) if data.background else data
        seen, units = observe(bare, self.models, axes, window, (corrected, present))
        shape = seen.counts.shape
        weight = np.ones(shape) if seen.weight is None else np.broadcast_to(seen.weight, shape)
        stored = read_values(data.pixels, window).astype(float)
        # Only what the user gave may change a value; what was learnt of the noise may not.
        given = data.dark is not None or self.config.detector.maps is not None
        shift = np.nan_to_num(corrected + data.dark_level - stored) if given else 0.0
        exposure = 1.0 * (weight > 0)
        if data.exposure is not None:
            exposure = exposure * smoothing_view(np.nan_to_num(data.exposure.read(window)), axes)

        def per_exposure(values: np.ndarray) -> np.ndarray:
            values = np.where(exposure > 0, smoothing_view(values + shift, axes), 0)
            if data.exposure is None:
                return values
            return (values - units.offset) / np.where(exposure > 0, exposure, 1) + units.offset

        photon = units.scale / np.where(weight > 0, weight, np.inf)
        known = None if data.background is None else per_exposure(data.background.read(window))
        variance = photon**2 * seen.variance
        return Raw(per_exposure(stored), variance, photon, exposure, seen.correlation, known)

    def _summed(self, window: Window) -> Raw:
        """Over the channels of an energy window."""
        layout = self.data.layout
        planes = list(layout.regions(layout.others(layout.plane), window))
        total = reduce(_added, map(self._plane, planes))
        return replace(total, photon=total.photon / len(planes))

    def read(self, place: Window, box: Window) -> Raw:
        """At `place` along the other axes, the `box` along the reader's own."""
        parts, layout = dict(zip(self.along, box, strict=True)), self.data.layout
        window = tuple(parts.get(axis, part) for axis, part in enumerate(place))
        if self.along == layout.plane:
            return self._summed(window)
        slices = [self._summed(each) for each in layout.regions(self.along[:1], window)]
        arrays = {
            name: np.stack([getattr(each, name) for each in slices])
            for name, first in vars(slices[0]).items()
            if isinstance(first, np.ndarray)
        }
        corner = tuple(slice(part.start, part.start + 1) for part in window)
        lag = observe(self.data, self.models, self.along, corner)[0].lag
        return replace(slices[0], lag=lag, **arrays)  # type: ignore[arg-type]
