"""`measure`: the net signal in regions, with its error, from raw data."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.arguments import configured, memory_of, read, running, warn, with_options
from skellamctl.api.labelled import aligned, unpacked
from skellamctl.execution.config import OF_THE_DATA
from skellamctl.execution.input.arrays import is_labelled, with_gaps
from skellamctl.execution.measuring import Spectrum, measure_regions
from skellamctl.model.errors import SkellamError
from skellamctl.model.events import EnergyBand
from skellamctl.model.layout import Layout
from skellamctl.model.regions import Regions, from_labels


@dataclass(frozen=True)
class Measured:
    """A row for each region in each plane, and the rest of the command's report."""

    regions: list[dict[str, Any]]
    report: Mapping[str, Any]


def _regions(given: Any, array: Any, layout: Layout, memory: int) -> Regions:
    if not isinstance(given, str | os.PathLike):
        return from_labels(with_gaps(aligned(unpacked(given), array, "label image")), layout)
    from skellamctl.io import regions

    wcs = getattr(array, "wcs", None)
    sky = wcs.celestial if wcs is not None and wcs.has_celestial else None
    try:
        return regions.read(Path(given), layout, lambda: sky, memory)
    except SkellamError as error:
        raise SkellamError(f"{given}: {error}") from None


def _spectrum(array: Any, layout: Layout, energy: Any) -> Spectrum | None:
    if (axis := layout.spectral_axis) is None:
        if energy is not None:
            raise SkellamError("the image has no spectrum; name its axis E, or leave out energy")
        return None
    text = ":".join(map(str, energy)) if np.ndim(energy) else str(energy)
    band = None if energy is None else EnergyBand.parse(text)
    if is_labelled(array) and (scale := array[array.dims[axis]]).dtype.kind in "uif":
        return Spectrum(scale.to_numpy(), str(scale.attrs.get("units", "")), band)
    return Spectrum(np.arange(layout.shape[axis]), "", band)


@with_options((*OF_THE_DATA, "max_memory"))
def measure(
    array: ArrayLike,
    regions: ArrayLike | str | os.PathLike[str],
    *,
    energy: str | tuple[float, ...] | None = None,
    **options: Any,
) -> Measured:
    """Measure the net signal in regions of raw data, with its error and its significance.

    Parameters
    ----------
    array : array_like
        Raw counts, or ``gain * photons + offset``, as for `denoise`. Never a denoised image.
    regions : array_like or path-like
        Labels, 0 for no region, in the shape of one plane or of `array`. Or the path of a label
        image, of DS9 regions (``.reg``) or of ImageJ ROIs (``.roi``, ``.zip``).
    energy : tuple or str, optional
        ``(low, high)`` or ``(low, high, bins)``: add up the channels along E in that band. It is
        in the coordinates of a `DataArray`, and otherwise in channels from 0.
    **options

    Returns
    -------
    Measured
        Each of its `regions` is a dict of `name`, `pixels`, `total`, `background`, `net`, `error`
        and `significance`, and `plane` where there are several. Without `background`, that of a
        region comes from its surroundings.

    Raises
    ------
    SkellamError
        A `ValueError` that says what cannot be used.

    Warns
    -----
    SkellamWarning
        If regions are empty or overlap, or their surroundings are uneven.

    References
    ----------
    .. [1] T.-P. Li and Y.-Q. Ma, "Analysis methods for results in gamma-ray astronomy",
           ApJ 272, 317 (1983).

    Examples
    --------
    >>> labels = np.pad(np.ones((4, 4), int), 30)
    >>> counts = np.random.default_rng(0).poisson(2.0 + 10 * labels)
    >>> (spot,) = measure(counts, labels).regions
    >>> spot["pixels"], abs(spot["net"] - 160) < 2 * spot["error"], round(spot["error"])
    (16, True, 14)
    """
    config = configured(options)
    data, memory = read(array, config), memory_of(config)
    laid, spectrum = (
        _regions(regions, array, data.layout, memory),
        _spectrum(array, data.layout, energy),
    )
    with running(config):
        report = measure_regions(data, laid, config, memory, spectrum)
    warn(report["warnings"])
    return Measured(report.pop("regions"), report)
