"""Measures regions in every plane of an image, reading only the parts that they need."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from skellamctl.execution.apply.tiler import Advance, unwatched
from skellamctl.execution.config import Config
from skellamctl.execution.describe import summary
from skellamctl.execution.estimation import measure_noise
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.raw import RawReader
from skellamctl.model.errors import SkellamError
from skellamctl.model.events import EnergyBand
from skellamctl.model.image import Window
from skellamctl.model.layout import Layout
from skellamctl.model.regions import Region, Regions
from skellamctl.statistics.regions import Aperture, Photometry, surroundings, with_gap

Row = dict[str, Any]
_GROUP_SIDE = 1024  # Regions that start in one such square are read together.
_NAMED = 5  # Regions that one warning lists.
_WARNINGS = {
    "empty": "nothing to measure in {}: off the image, without area, or wholly masked",
    "partial": "missing pixels in {}: they are left out of the sums",
    "overlapping": "overlap between {}: shared pixels count in each, so errors are not independent",
    "enclosed": "no free pixels round {}, so no background; give one with --background",
    "uneven": "uneven surroundings round {}: the error includes their scatter; "
    "label any neighbouring source, or give --background",
}


@dataclass(frozen=True)
class Spectrum:
    """Where the channels along E lie, and which of them are wanted."""

    centres: np.ndarray
    unit: str = ""
    band: EnergyBand | None = None

    def windows(self) -> list[tuple[slice, float]]:
        """The channels to add up, by their centres, and the middle of each such window."""
        if self.band is None:
            return [(slice(n, n + 1), float(centre)) for n, centre in enumerate(self.centres)]
        edges = np.linspace(self.band.low, self.band.high, (self.band.bins or 1) + 1)
        # Rounding must not move a channel that lies on an edge.
        numbers = np.searchsorted(edges - 1e-7 * edges[-1], self.centres, "right") - 1
        found = []
        for number, (low, high) in enumerate(pairwise(edges)):
            if not len(channels := np.flatnonzero(numbers == number)):
                span = f"{self.centres.min():g} to {self.centres.max():g} {self.unit}".strip()
                raise SkellamError(
                    f"no channel lies from {low:g} to {high:g}, as they run from {span}; "
                    "give --energy in those units, with no more bins than channels"
                )
            found.append((slice(int(channels[0]), int(channels[-1]) + 1), float(low + high) / 2))
        return found


def _places(
    layout: Layout, regions: Regions, spectrum: Spectrum | None
) -> list[tuple[Window, Row]]:
    """Each plane, volume or energy window, with what its rows say of where it is."""
    others = layout.others(regions.along)
    if spectrum and spectrum.band and layout.axes.index("E") in (*regions.along, *regions.fixed):
        raise SkellamError("the labels already span its spectrum; leave out --energy")
    choices = []
    for axis in others:
        letter, extent = layout.axes[axis], layout.photons[axis].stop
        if letter == "E" and spectrum:
            choices.append([(part, {"energy": middle}) for part, middle in spectrum.windows()])
        else:
            key = letter + str(layout.axes[:axis].count(letter) or "")
            named = extent > 1 and sum(layout.shape[a] > 1 for a in others) > 1
            choices.append([(slice(n, n + 1), {key: n} if named else {}) for n in range(extent)])
    places, several = [], math.prod(map(len, choices)) > 1
    for number, chosen in enumerate(product(*choices)):
        window, where = list(layout.photons), Row(plane=number) if several else Row()
        for axis, (part, keys) in zip(others, chosen, strict=True):
            window[axis], where = part, where | keys
        places.append((tuple(window), where))
    return places


@dataclass
class _Group:
    """Regions that lie near each other, each with its number in the list and its surroundings."""

    members: list[tuple[int, Region, Region | None]]
    _laid: tuple[Any, Any, list[Aperture]] | None = None

    @property
    def box(self) -> Window:
        boxes = [(around or region).box for _, region, around in self.members]
        return tuple(
            slice(min(part.start for part in parts), max(part.stop for part in parts))
            for parts in zip(*boxes, strict=True)
        )

    def measure(self, reader: RawReader, place: Window) -> Iterator[tuple[int, Photometry]]:
        box = self.box
        raw = reader.read(place, box)
        exposure, correlation, apertures = self._laid or (0, None, [])
        if correlation != raw.correlation or not np.array_equal(exposure, raw.exposure):
            apertures = [Aperture(region, around, box, raw) for _, region, around in self.members]
            self._laid = raw.exposure, raw.correlation, apertures
        for (number, _, _), aperture in zip(self.members, apertures, strict=True):
            yield number, aperture.measure(raw)


@dataclass
class _Notes:
    """The regions that each kind of warning is about."""

    names: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, region: Region, **kinds: object) -> None:
        for kind in (kind for kind, holds in kinds.items() if holds):
            self.names[kind][region.name] = None

    def warnings(self) -> list[str]:
        found = []
        for kind, (*names,) in self.names.items():
            more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
            listed = f"region{'s' * (len(names) > 1)} {', '.join(names[:_NAMED])}{more}"
            found.append(_WARNINGS[kind].format(listed))
        return found


def _grouped(
    listed: Sequence[Region], regions: Regions, data: Acquisition, notes: _Notes
) -> list[_Group]:
    shape = tuple(data.layout.shape[axis] for axis in regions.along)
    # Pages of zeros take no memory until they are written, so a huge plane costs little.
    left_out, once, twice, taken = (np.zeros(shape, bool) for _ in range(4))
    for region in regions.excluded:
        left_out[region.box] |= region.inside
        taken[region.box] |= region.inside
    for region in (region for region in listed if region.inside.any()):
        inside, wide = region.inside & ~left_out[region.box], with_gap(region, shape)
        twice[region.box] |= once[region.box] & inside
        once[region.box] |= inside
        taken[wide.box] |= wide.inside
    groups = defaultdict[tuple[int, ...], _Group](lambda: _Group([]))
    for number, whole in enumerate(listed):
        region = replace(whole, inside=whole.inside & ~left_out[whole.box])
        if region.inside.any():
            notes.add(region, overlapping=twice[region.box][region.inside].any())
            around = surroundings(region, taken) if data.background is None else None
            corner = tuple(part.start // _GROUP_SIDE for part in region.box)
            groups[corner].members.append((number, region, around))
    return list(groups.values())


def measure_regions(
    data: Acquisition,
    regions: Regions,
    config: Config,
    memory: int,
    spectrum: Spectrum | None = None,
    advance: Advance = unwatched,
) -> Row:
    """A report's result. Its `regions` go plane by plane, and within a plane in their order."""
    if not any(region.inside.any() for listed in regions.lists.values() for region in listed):
        raise SkellamError("no region covers a pixel of the image; check their coordinates")
    places = _places(data.layout, regions, spectrum)
    data, noise = measure_noise(data, config, memory)
    reader = RawReader(data, [fit.model for fit in noise], regions.along, config)
    rows, notes, current, groups = [], _Notes(), None, list[_Group]()
    for place, where in places:
        if (listed := regions.at(place)) is not current:
            current, groups = listed, _grouped(listed, regions, data, notes)
            sizes = {n: region.inside.sum() for group in groups for n, region, _ in group.members}
        found = dict(pair for group in groups for pair in group.measure(reader, place))
        for number, region in enumerate(listed):
            figures = dict(vars(found.get(number, Photometry(0))))
            pixels = figures["pixels"]
            notes.add(
                region,
                empty=not pixels,
                partial=0 < pixels < sizes.get(number, 0),
                enclosed=pixels and math.isnan(figures["net"]),
                uneven=figures.pop("uneven"),
            )
            rows.append({"name": region.name, **where, **figures})
        advance(1 / len(places))
    facts = summary.of_noise(data, noise)
    facts["warnings"] += notes.warnings()
    return facts | ({"energy_unit": spectrum.unit} if spectrum else {}) | {"regions": rows}
