"""Named parts of an image, to be measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Window
from skellamctl.model.layout import Layout


@dataclass(frozen=True, eq=False)
class Region:
    """The pixels whose centres lie in a shape. There are none if it is off the image."""

    name: str
    box: Window  # Within the image.
    inside: np.ndarray  # Booleans that fill the box.


@dataclass(frozen=True)
class Regions:
    """Regions that span the image's axes `along`: a plane's, and for a volume, Z before them.

    Labels that change along other axes, as tracked cells do, have a list for each place along
    those, which are `fixed`. Otherwise one list, at (), serves every plane.
    """

    along: tuple[int, ...]
    lists: Mapping[tuple[int, ...], Sequence[Region]]
    fixed: tuple[int, ...] = ()
    excluded: Sequence[Region] = ()  # Neither source nor background.
    warnings: tuple[str, ...] = ()

    def at(self, window: Window) -> Sequence[Region]:
        return self.lists[tuple(window[axis].start for axis in self.fixed)]


def _labelled(labels: np.ndarray) -> list[Region]:
    from scipy.ndimage import find_objects

    present = np.union1d(labels, np.zeros(1, labels.dtype))
    ranks = np.searchsorted(present, labels)  # Labels may be as large as their type allows.
    return [
        Region(str(int(present[rank])), box, ranks[box] == rank)
        for rank, box in enumerate(find_objects(ranks), 1)
    ]


def _axes_of(shape: tuple[int, ...], layout: Layout) -> tuple[int, ...]:
    """The image's axes that labels of this shape span."""
    every = tuple(range(len(layout.shape)))
    depth = tuple(axis for axis in every if layout.axes[axis] == "Z")
    but_channels = tuple(axis for axis in every if axis not in layout.channel_axes)
    for axes in (layout.plane, (*depth, *layout.plane), but_channels, every[-len(shape) :]):
        sides = [layout.shape[axis] for axis in sorted(axes)]
        if {*layout.plane} <= {*axes} and [n for n in sides if n > 1] == [
            n for n in shape if n > 1
        ]:
            return tuple(sorted(axes))
    raise SkellamError(
        f"the label image has shape {shape} and the image {layout.shape}; "
        "give one of the image's shape, or of one plane's"
    )


def from_labels(labels: np.ndarray, layout: Layout) -> Regions:
    """A region for each positive whole number. 0 and NaN are no region."""
    if labels.dtype.kind == "f":
        labels = np.where(np.isnan(labels), 0, labels)
    if labels.dtype.kind not in "buif" or labels.min(initial=0) < 0 or not _are_whole(labels):
        raise SkellamError("labels must be whole numbers from 0 up, with 0 for no region")
    axes = _axes_of(labels.shape, layout)
    along = (*(a for a in axes if layout.axes[a] == "Z" and a not in layout.plane), *layout.plane)
    fixed = tuple(axis for axis in axes if axis not in along)
    labels = labels.reshape([layout.shape[axis] for axis in axes])
    labels = labels.transpose([axes.index(axis) for axis in (*fixed, *along)])
    places = np.ndindex(labels.shape[: len(fixed)])
    return Regions(along, {place: _labelled(labels[place]) for place in places}, fixed)


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool(
        (np.isfinite(values) & (values == values.round())).all()
    )
