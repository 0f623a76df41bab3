"""Packs planes into text that a page can carry."""

import base64
import zlib
from typing import Any

import imageio.v3 as iio
import numpy as np

from skellamctl.model.view import Film, Outlines, Plane, Spectra, View
from skellamctl.report.stretch import Stretch

_LEVELS = 4094  # One more marks a missing pixel; the page's script knows both.


def _root(plane: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return np.sqrt(np.clip((plane - limits[0]) / (limits[1] - limits[0]), 0, 1))


def _packed(unit: np.ndarray, levels: int = _LEVELS) -> str:
    """Values from 0 to 1 as deflated bytes: all the high ones, then all the low."""
    codes = np.where(
        np.isnan(unit), _LEVELS + 1, np.rint(np.nan_to_num(unit) * levels) * (_LEVELS // levels)
    ).astype(">u2")
    return base64.b64encode(
        zlib.compress(codes.reshape(-1, 1).view(np.uint8).T.tobytes(), 6)
    ).decode()


def _brightest(plane: np.ndarray) -> dict[str, float]:
    row, column = np.unravel_index(np.nan_to_num(plane, nan=-np.inf).argmax(), plane.shape)
    return {"x": float(column / plane.shape[1]), "y": float(row / plane.shape[0])}


def _edges(labels: np.ndarray) -> str:
    """An SVG path along the pixels' edges, wherever the label changes."""
    strokes = []
    for array, stroke in ((labels, "M{1} {0}H{2}"), (labels.T, "M{0} {1}V{2}")):
        changes = np.diff(array, axis=0, prepend=0, append=0) != 0
        ends = np.argwhere(np.diff(changes, axis=1, prepend=False, append=False))
        strokes += [stroke.format(at, start, stop) for at, start, _, stop in ends.reshape(-1, 4)]
    return "".join(strokes)


def _drawn(outlines: Outlines, upward: bool) -> dict[str, Any]:
    labels = outlines.labels[:: -1 if upward else 1]
    return {
        "bright": _edges(np.maximum(labels, 0)),
        "dark": _edges(np.minimum(labels, 0)),
        "names": [(text, len(labels) - y if upward else y, x) for text, y, x in outlines.names],
        "below": upward,
    }


def _label(plane: Plane, view: View) -> str:
    if plane.channels is None or view.scale is None or not view.scale[1]:
        return plane.label
    centres, unit = view.scale
    whole = plane.channels == slice(0, len(centres))
    return (
        "sum over E, " * whole
        + f"{centres[plane.channels][0]:.4g} to {centres[plane.channels][-1]:.4g} {unit}"
    )


def viewer_plane(plane: Plane, view: View, stretch: Stretch | None = None) -> dict[str, Any]:
    """Both sides share one `stretch`, so that the slider compares like with like."""
    stretch = stretch or Stretch.of(plane.after, plane.before)
    rows = slice(None, None, -1 if view.upward else 1)
    residuals = {
        side: {
            **dict(zip(("height", "width"), scores.shape, strict=True)),
            "scores": _packed(np.clip(scores[rows] / 8 + 0.5, 0, 1), 178),
        }
        for side, scores in plane.residuals.items()
    }
    return {
        "label": _label(plane, view),
        "height": plane.after.shape[0],
        "width": plane.after.shape[1],
        "binning": plane.binning,
        "stretch": vars(stretch),
        "focus": {"x": 0.5, "y": 0.5} if plane.crop else _brightest(plane.after[rows]),
        "before": _packed(np.sqrt(stretch.unit(plane.before[rows]))),
        "after": _packed(np.sqrt(stretch.unit(plane.after[rows]))),
        "residuals": residuals,
        "outlines": plane.outlines and _drawn(plane.outlines, view.upward),
        "crop": plane.crop and viewer_plane(plane.crop, view, stretch),
    }


def viewer_film(film: Film, upward: bool) -> dict[str, Any]:
    """Nothing is clipped but for display, as the traces must show whole peaks."""
    before, after = (frames[:, :: -1 if upward else 1] for frames in (film.before, film.after))
    stretch = Stretch.of(after, before)
    both = np.nan_to_num([before, after], nan=stretch.black)
    limits = float(both.min()), float(max(both.max(), both.min() + 1e-6))
    return {
        **{key: getattr(film, key) for key in ("axis", "label", "first", "length", "binning")},
        **dict(zip(("frames", "height", "width"), after.shape, strict=True)),
        "limits": limits,
        "stretch": vars(stretch),
        "ticks": stretch.ticks(),
        "opening": int(both[1].std((1, 2)).argmax()),
        "focus": _brightest(both[1].std(0)),  # Where most happens.
        "before": _packed(_root(before, limits), _LEVELS // 2),
        "after": _packed(_root(after, limits), _LEVELS // 2),
    }


def _spectral_ticks(spectra: Spectra, view: View) -> list[tuple[float, str]]:
    """Places from 0 to 1 along the spectrum, with their channels' coordinates."""
    length = len(spectra.before) * spectra.channels
    centres = view.scale[0] if view.scale else np.arange(length)
    channels = np.unique(np.linspace(0, len(centres) - 1, 6).round().astype(int))
    return [((n + 0.5) / length, f"{centres[n]:.4g}") for n in channels.tolist()]


def viewer_spectra(spectra: Spectra, view: View) -> dict[str, Any]:
    """Cell by cell, each scaled to its own peak."""
    before, after = (np.moveaxis(cube, 0, -1) for cube in (spectra.before, spectra.after))
    low = min(float(np.fmin.reduce(cube, axis=None, initial=np.inf)) for cube in (before, after))
    low = low if np.isfinite(low) else 0.0
    spans = np.fmax.reduce(np.fmax(before, after) - low, axis=-1, initial=1e-30, keepdims=True)
    return {
        "points": before.shape[2],
        "columns": before.shape[1],
        "cell": spectra.cell,
        "channels": spectra.channels,
        "sides": spectra.sides,
        "upward": view.upward,
        "ticks": _spectral_ticks(spectra, view),
        "unit": (view.scale and view.scale[1]) or "channel",
        "low": low,
        "spans": [float(f"{span:.3g}") for span in spans.ravel()],
        "before": _packed(np.sqrt((before - low) / spans), 178),
        "after": _packed(np.sqrt((after - low) / spans), 178),
    }


def data_url(plane: np.ndarray, stretch: Stretch, thumbnail: bool = False) -> str:
    """A thumbnail is a small JPEG; else it is a PNG."""
    unit = np.nan_to_num(stretch.grey(np.atleast_2d(plane)))
    kind, options = ("jpeg", {"quality": 55, "optimize": True}) if thumbnail else ("png", {})
    data = iio.imwrite(
        "<bytes>", np.uint8(np.rint(255 * unit)), plugin="pillow", extension=f".{kind}", **options
    )
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
