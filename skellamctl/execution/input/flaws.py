"""What is known to be wrong with an image's pixels, and what is to be done about it."""

from dataclasses import dataclass, field

import numpy as np

from skellamctl.data.detector import Detector
from skellamctl.data.image import Window, whole
from skellamctl.data.layout import Layout, smoothing_view
from skellamctl.noise.flaws import markers, spikes
from skellamctl.noise.flaws.markers import Markers
from skellamctl.noise.mosaic import sites

MOST_REACH = markers.REACH + 2 * spikes.REACH


@dataclass(frozen=True)
class Flaws:
    markers: Markers = field(default_factory=Markers)
    keeps_saturated: bool = False  # Saturated pixels inform their neighbours, and stay as they are.
    despiked: tuple[Detector, ...] = ()  # If spikes are removed: each channel's detector.
    fill: bool = False  # Whatever has no measurement gets an estimate.
    mosaic: bool = False  # Each pixel of a 2x2 cell sees a colour of its own.
    notes: tuple[str, ...] = ()

    @property
    def reach(self) -> int:
        """Within a plane. So near the edge of a window, the flaws found are not the image's."""
        despiking = bool(self.despiked) * spikes.REACH * (1 + self.mosaic)
        return self.markers.leave_gaps * markers.REACH + despiking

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
