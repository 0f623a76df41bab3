"""Packs planes into text that a page can carry."""

import base64
import zlib
from typing import Any

import imageio.v3 as iio
import numpy as np

from skellamctl.data.view import Film, Plane, Spectra

_LEVELS = 4094  # One more marks a missing pixel; the page's script knows both.


def display_range(*smooth: np.ndarray) -> tuple[float, float]:
    """Limits that a few hot pixels do not decide."""
    values = np.concatenate([plane[~np.isnan(plane)] for plane in smooth])
    if not len(values):
        return 0.0, 1.0
    low, high = np.quantile(values, (0.001, 0.9995)).tolist()
    high = high if high > low else float(values.max())
    # Start from black where that costs little, so that the noise below the mean shows too.
    low = max(low - 0.1 * (high - low), min(low, 0))
    return low, high if high > low else low + 1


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


def viewer_plane(
    plane: Plane, upward: bool, limits: tuple[float, float] | None = None
) -> dict[str, Any]:
    """Both sides share `limits`, so that the slider compares like with like."""
    limits = limits or display_range(plane.after)
    rows = slice(None, None, -1 if upward else 1)
    residual = (
        None
        if plane.residual is None
        else _packed(np.clip(plane.residual[rows] / 8 + 0.5, 0, 1), 178)
    )
    return {
        "label": plane.label,
        "height": plane.after.shape[0],
        "width": plane.after.shape[1],
        "binning": plane.binning,
        "limits": limits,
        "focus": {"x": 0.5, "y": 0.5} if plane.crop else _brightest(plane.after[rows]),
        "before": _packed(_root(plane.before[rows], limits)),
        "after": _packed(_root(plane.after[rows], limits)),
        "residual": residual,
        "crop": plane.crop and viewer_plane(plane.crop, upward, limits),
    }


def viewer_film(film: Film, upward: bool) -> dict[str, Any]:
    """Nothing is clipped but for display, as the traces must show whole peaks."""
    before, after = (frames[:, :: -1 if upward else 1] for frames in (film.before, film.after))
    both = np.nan_to_num([before, after], nan=display_range(after)[0])
    limits = float(both.min()), float(max(both.max(), both.min() + 1e-6))
    white = _root(np.array(display_range(after)[1]), limits)
    return {
        **{key: getattr(film, key) for key in ("axis", "label", "first", "length", "binning")},
        **dict(zip(("frames", "height", "width"), after.shape, strict=True)),
        "limits": limits,
        "white": float(white) or 1.0,
        "focus": _brightest(both[1].std(0)),  # Where most happens.
        "before": _packed(_root(before, limits), _LEVELS // 2),
        "after": _packed(_root(after, limits), _LEVELS // 2),
    }


def viewer_spectra(spectra: Spectra, upward: bool) -> dict[str, Any]:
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
        "upward": upward,
        "low": low,
        "spans": [float(f"{span:.3g}") for span in spans.ravel()],
        "before": _packed(np.sqrt((before - low) / spans), 178),
        "after": _packed(np.sqrt((after - low) / spans), 178),
    }


def data_url(plane: np.ndarray, limits: tuple[float, float], thumbnail: bool = False) -> str:
    """A thumbnail is a small JPEG in square-root contrast; else a linear PNG."""
    unit = np.nan_to_num(_root(np.atleast_2d(plane), limits)) ** (1 if thumbnail else 2)
    kind, options = ("jpeg", {"quality": 55, "optimize": True}) if thumbnail else ("png", {})
    data = iio.imwrite(
        "<bytes>", np.uint8(np.rint(255 * unit)), plugin="pillow", extension=f".{kind}", **options
    )
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
