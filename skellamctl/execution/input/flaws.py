"""What is known to be wrong with an image's pixels, and what is to be done about it."""

from dataclasses import dataclass, field

import numpy as np

from skellamctl.model.image import Window, whole
from skellamctl.model.layout import Layout, smoothing_view
from skellamctl.noise.flaws import markers, spikes
from skellamctl.noise.flaws.markers import Markers
from skellamctl.noise.model import NoiseModel
from skellamctl.noise.mosaic import PERIODS, sites

PILOT_LEVELS = 2  # Of the local mean at which a bent curve of variance is read.
PILOT_HALO = max(PERIODS) * (2**PILOT_LEVELS - 1)
WIDEST_HALO = markers.HALO + max(PERIODS) * spikes.HALO + PILOT_HALO


@dataclass(frozen=True)
class Flaws:
    markers: Markers = field(default_factory=Markers)
    # A saturated pixel stays as it is, if its estimate is this high. Else its noise took it there.
    saturated_from: float | None = None
    despiked: tuple[NoiseModel, ...] = ()  # If spikes are removed: each channel's detector.
    fill: bool = False  # Whatever has no measurement gets an estimate.
    mosaic: int = 0  # The side of a cell in which each pixel sees a colour of its own.
    uneven: bool = False  # The noise is more than a line, and so comes as weights.
    notes: tuple[str, ...] = ()

    @property
    def halo(self) -> int:
        """Within a plane. So near the edge of a window, the flaws found are not the image's."""
        despiking = bool(self.despiked) * spikes.HALO * (self.mosaic or 1)
        return self.markers.leave_gaps * markers.HALO + despiking + self.uneven * PILOT_HALO

    def spikes_in(self, values: np.ndarray, layout: Layout, window: Window) -> np.ndarray:
        """`values` fill `window`, with NaN where missing."""
        found = np.zeros(values.shape, bool)
        numbers = np.broadcast_to(layout.channel_numbers(window), values.shape)
        for region in layout.regions(layout.others(layout.plane), whole(values.shape)):
            if (number := numbers[region].flat[0]) >= len(self.despiked):  # Opacity.
                continue
            detector = self.despiked[number]
            plane, marks = (smoothing_view(a[region], layout.plane) for a in (values, found))
            for site in sites(self.mosaic):
                if plane[site].size:
                    marks[site] = spikes.find_spikes(
                        (plane[site] - detector.offset) / detector.gain,
                        (detector.read_noise / detector.gain) ** 2,
                    )
        return found
