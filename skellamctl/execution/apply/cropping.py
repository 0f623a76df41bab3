"""A crop is that part of the whole image's result: the fit and the halo see beyond it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.model.crop import Cropped, shifted
from skellamctl.model.image import Sink, Window
from skellamctl.runtime.tiling import extent_of, within


@dataclass(frozen=True)
class PartSink:
    """Takes windows of the whole image into a sink that holds only `region`."""

    sink: Sink
    region: Window

    def __setitem__(self, window: Window, values: np.ndarray) -> None:
        self.sink[within(window, self.region)] = values


@dataclass(frozen=True)
class _PartOverlay(Overlay):
    """Its statistics stay those of the whole map, by which the result was scaled."""

    region: Window = ()

    def read(self, window: Window) -> np.ndarray:
        return super().read(shifted(window, self.region))


def part_of(data: Acquisition, region: Window | None) -> Acquisition:
    """What a report shows beside a cropped result."""
    if region is None:
        return data
    maps: dict[str, Any] = {
        name: _PartOverlay(**{f.name: getattr(value, f.name) for f in fields(value)}, region=region)
        for name, value in vars(data).items()
        if isinstance(value, Overlay)
    }
    layout = replace(data.layout, shape=extent_of(region))
    return replace(data, pixels=Cropped(data.pixels, region), layout=layout, **maps)
