"""From a napari layer to what is denoised, and from the result to layers that lie on top of it."""

from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np

from skellamctl.api.denoising import Denoised
from skellamctl.model import axis_names
from skellamctl.model.image import Window, whole
from skellamctl.model.layout import Layout

_NEIGHBOURS = 4  # Planes on each side of the one in view, for a method that pools them.
_PLACEMENT = ("scale", "rotate", "shear", "units", "axis_labels")
_LOOK = ("rgb", "colormap", "contrast_limits", "gamma", "blending", "opacity")


def _full_size(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def guessed_axes(layer: Any) -> str:
    names = getattr(_full_size(layer), "dims", layer.axis_labels)[: layer.ndim]
    return axis_names.letters(names, _full_size(layer).shape[: layer.ndim]) + "S" * layer.rgb


def _in_view(layer: Any, viewer: Any, layout: Layout) -> Window:
    """What is on the screen, with the planes around it."""
    extra = viewer.dims.ndim - layer.ndim  # A layer's axes are the viewer's last ones.
    factors = layer.downsample_factors[layer.data_level]
    here, window = layer.world_to_data(viewer.dims.point), list(whole(layout.shape))
    for axis, extent in enumerate(layout.shape[: layer.ndim]):
        if axis + extra not in viewer.dims.displayed:
            reach = _NEIGHBOURS * (layout.axes[axis] not in "CS")
            place = int(np.clip(round(here[axis]), 0, extent - 1))
            window[axis] = slice(max(place - reach, 0), min(place + reach + 1, extent))
        elif viewer.dims.ndisplay == 2:
            first, last = layer.corner_pixels[:, axis]
            ends = int(first * factors[axis]), int((last + 1) * factors[axis])
            window[axis] = slice(min(ends[0], extent - 1), min(ends[1], extent))
    return tuple(window)


@dataclass(frozen=True)
class Source:
    """All that is needed of a layer, taken at once, as it may change while the work runs."""

    name: str
    pixels: Any
    keywords: dict[str, Any]  # Of `denoise`.
    placement: dict[str, Any]
    look: dict[str, Any]

    @classmethod
    def of(cls, layer: Any, axes: str, viewer: Any = None) -> Self:
        """The whole layer, or with `viewer`, the part that it shows."""
        pixels = _full_size(layer)
        pixels = pixels.data if hasattr(pixels, "dims") else pixels
        if not isinstance(pixels, np.ndarray | da.Array):
            pixels = da.from_array(pixels, chunks=getattr(pixels, "chunks", None) or "auto")
        pixels = pixels[..., :3] if layer.rgb else pixels  # Opacity is not photons.
        layout = Layout.of(pixels.shape, axes or guessed_axes(layer))
        window = whole(layout.shape) if viewer is None else _in_view(layer, viewer, layout)
        # Whole planes go in, so that the fit and the edges are those of a full run.
        planes = tuple(slice(None) if a in layout.plane else part for a, part in enumerate(window))
        crop = None if viewer is None else tuple(window[axis] for axis in layout.plane)
        corner = [part.start for part in window[: layer.ndim]]
        moved = np.subtract(layer.data_to_world(corner), layer.data_to_world([0] * layer.ndim))
        placement = {key: getattr(layer, key) for key in _PLACEMENT}
        placement["affine"] = layer.affine.affine_matrix
        placement["translate"] = layer.translate + np.linalg.solve(
            layer.affine.linear_matrix, moved
        )
        look = {key: getattr(layer, key) for key in _LOOK}
        if viewer is not None:  # It must cover the layer, not add to it.
            look["blending"] = "translucent_no_depth"
        return cls(layer.name, pixels[planes], {"axes": layout.axes, "crop": crop}, placement, look)

    def layers(self, done: Denoised, kind: str) -> list[tuple[np.ndarray, dict[str, Any]]]:
        """The result and its error map, each with the keywords of ``Viewer.add_image``."""
        shared = self.placement | {"metadata": {"skellamctl": dict(done.report)}}
        found = [(done.image, shared | self.look | {"name": f"{self.name} {kind}"})]
        if done.uncertainty is not None:
            top = float(np.fmax.reduce(done.uncertainty, axis=None, initial=0)) or 1.0
            look = {"rgb": self.look["rgb"], "colormap": "magma", "contrast_limits": (0, top)}
            name = f"{self.name} {kind} error"
            found.insert(0, (done.uncertainty, shared | look | {"name": name, "visible": False}))
        return found
