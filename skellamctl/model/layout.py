"""Which axes are smoothed together, which are channels, and which just repeat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skellamctl.model import axis_names
from skellamctl.model.errors import SkellamError
from skellamctl.model.image import Shape, Window, default_axes, whole

STACK_AXES = "ZTQ"
_SMOOTHABLE = STACK_AXES + "YX"


@dataclass(frozen=True)
class Layout:
    shape: Shape
    axes: str
    alpha: bool = False

    @classmethod
    def of(
        cls,
        shape: Shape,
        axes: str | None = None,
        channel_axis: int | None = None,
        alpha: bool = False,
    ) -> "Layout":
        ndim = len(shape)
        if ndim == 0 or 0 in shape:
            raise SkellamError(f"there are no pixels in shape {shape}; give a signal or an image")
        if channel_axis is not None:
            if axes is not None or ndim < 2 or not -ndim <= channel_axis < ndim:
                raise SkellamError(f"give either axes, or a channel_axis within shape {shape}")
            place, rest = channel_axis % ndim, default_axes(ndim - 1)
            colour = place == ndim - 1 and shape[place] == 3
            axes = rest[:place] + ("S" if colour else "C") + rest[place:]
        axes = axis_names.unnamed(shape) if axes is None else axes.upper()
        axes = axes if "E" in axes else axes.replace("H", "E")  # H stands for lifetime.
        named = axes.replace("Q", "")
        if len(axes) != ndim or not axes.isalpha() or len(set(named)) < len(named):
            raise SkellamError(
                f"axes {axes!r} do not fit shape {shape}; give {ndim} distinct letters from TZECYXS"
            )
        return cls(tuple(shape), axes, alpha and "S" in axes)

    @property
    def photons(self) -> Window:
        """The window that leaves out alpha."""
        ends = (n - (self.alpha and a == "S") for a, n in zip(self.axes, self.shape, strict=True))
        return whole(tuple(ends))

    @property
    def opacity(self) -> Window:
        return tuple(
            slice(part.stop if letter == "S" else 0, extent)
            for letter, part, extent in zip(self.axes, self.photons, self.shape, strict=True)
        )

    @property
    def plane(self) -> tuple[int, ...]:
        """Y and X; failing those, the last axes that may be smoothed.

        A side of one pixel gives way to a wider axis, as a line scan's does to time.
        """
        found = [self.axes.index(letter) for letter in "YX" if letter in self.axes]
        found = found or [a for a, letter in enumerate(self.axes) if letter in _SMOOTHABLE][-2:]
        found = found or [a for a, letter in enumerate(self.axes) if letter == "E"]
        if not found:
            raise SkellamError(f"axes {self.axes} are all channels; name X or Y among them")
        wide = [axis for axis in found if self.shape[axis] > 1]
        others = [a for a, n in enumerate(self.shape) if n > 1 and a not in found][::-1]
        spare = [axis for kinds in (STACK_AXES, "E") for axis in others if self.axes[axis] in kinds]
        if len(wide) == len(found) or not spare:
            return tuple(found)
        sides = [*wide, *spare, *(axis for axis in found if axis not in wide)]
        return tuple(sorted(sides[: len(found)]))

    @property
    def colour_axis(self) -> int | None:
        axis = self.axes.find("S")
        return axis if axis >= 0 and self.photons[axis].stop == 3 else None

    @property
    def spectral_axis(self) -> int | None:
        """E, unless it is all there is to smooth along: a lone spectrum is a signal."""
        axis = self.axes.find("E")
        return axis if axis >= 0 and axis not in self.plane else None

    @property
    def channel_axes(self) -> tuple[int, ...]:
        """Those along which each entry may have a calibration of its own."""
        smoothable = _SMOOTHABLE + "E" * (self.spectral_axis is None)
        return tuple(axis for axis, letter in enumerate(self.axes) if letter not in smoothable)

    @property
    def stack_axes(self) -> tuple[int, ...]:
        return tuple(
            axis
            for axis, letter in enumerate(self.axes)
            if letter in STACK_AXES and axis not in self.plane and self.shape[axis] > 1
        )

    @property
    def repeat_axes(self) -> tuple[int, ...]:
        """Along which the same place may be seen again, as it is not along a depth."""
        return tuple(axis for axis in self.stack_axes if self.axes[axis] in "TQ")

    def along(self, letters: str) -> tuple[int, ...]:
        """The axes that `letters` name, with E or C first, and Y and X last."""
        letters = letters.upper()
        usable = [letter for letter in dict.fromkeys(self.axes) if letter in "EC" + _SMOOTHABLE]
        if not letters or len(set(letters)) < len(letters) or not set(letters) <= set(usable):
            raise SkellamError(
                f"cannot smooth along {letters!r} with axes {self.axes}; choose among "
                f"{''.join(usable)}, or name the axes with --axes"
            )
        if "C" in letters and ("E" in letters or len(letters) < 3):
            raise SkellamError(
                f"cannot smooth along {letters!r}: channels share the structure of images; "
                "give C with Y and X, and without E"
            )
        if "E" in letters and len(letters) > 3:
            raise SkellamError(f"cannot smooth along {letters!r}; E goes with two axes, as in EYX")
        ordered = sorted(letters, key=lambda a: (a not in "EC", "YX".find(a), self.axes.rindex(a)))
        return tuple(self.axes.rindex(letter) for letter in ordered)

    def names(self, axes: tuple[int, ...]) -> str:
        return "".join(self.axes[axis] for axis in axes)

    def regions(self, fixed: tuple[int, ...], inside: Window | None = None) -> Iterator[Window]:
        """One window for each index along the `fixed` axes."""
        inside = inside or self.photons
        for index in np.ndindex(*(inside[axis].stop - inside[axis].start for axis in fixed)):
            region = list(inside)
            for axis, place in zip(fixed, index, strict=True):
                region[axis] = slice(inside[axis].start + place, inside[axis].start + place + 1)
            yield tuple(region)

    def others(self, along: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in along)

    @property
    def channel_count(self) -> int:
        return math.prod(self.photons[axis].stop for axis in self.channel_axes)

    def channel_numbers(self, window: Window) -> np.ndarray:
        """Each pixel's channel, in a shape that broadcasts over the window."""
        numbers = np.zeros((1,) * len(self.shape), int)
        for axis in self.channel_axes:
            places = np.arange(window[axis].start, window[axis].stop)
            places = places.reshape(-1, *(1,) * (len(self.shape) - axis - 1))
            numbers = numbers * self.photons[axis].stop + places
        return numbers


def smoothing_view(array: np.ndarray, along: tuple[int, ...]) -> np.ndarray:
    """`array`, one entry thick along its other axes, as a view with just the axes `along`."""
    others = [axis for axis in range(array.ndim) if axis not in along]
    return array.transpose(*others, *along)[(0,) * len(others)]
