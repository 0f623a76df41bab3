"""`calibrate` and its `Calibration`: a detector's gain, offset and read noise."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from skellamctl.api.labelled import layout_of
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.arrays import as_pixels
from skellamctl.execution.inspect.calibration import calibrate_detector
from skellamctl.execution.inspect.inspection import marked
from skellamctl.io import calibration_file
from skellamctl.model.detector import FIELDS, DetectorOptions, SensorMaps
from skellamctl.model.errors import SkellamError, SkellamWarning
from skellamctl.model.layout import Layout
from skellamctl.model.record import PerChannel, checked_field
from skellamctl.runtime.threads import thread_limit


@dataclass(frozen=True)
class Calibration:
    """``pixel = gain * photons + offset``, plus read noise. Each is a number, or one a channel.

    Attributes
    ----------
    gain : float or tuple of float
        Pixel units per photon.
    offset, read_noise : float, tuple of float or None
        In pixel units; the read noise is a standard deviation. None where a file leaves it out.
    method : str
        What it was measured from: ``"frames"`` or one ``"image"``, perhaps ``"+darks"``.
    maps : SensorMaps or None
        Each pixel's `offset`, `read_noise` and `gain`, and whether it is `bad`, as arrays of one
        frame's shape. None without four darks or more, or where all pixels are alike.
    """

    gain: PerChannel
    offset: PerChannel | None = None
    read_noise: PerChannel | None = None
    method: str = ""
    maps: SensorMaps | None = field(default=None, repr=False, hash=False)

    def __post_init__(self) -> None:
        for name in FIELDS:
            if (value := getattr(self, name)) is not None or name == "gain":
                object.__setattr__(self, name, checked_field(name, np.asarray(value).tolist()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that ``--calibration`` and `load` read.

        Parameters
        ----------
        path : path-like
            A JSON file; one that exists is replaced.
        """
        values = DetectorOptions(self.gain, self.offset, self.read_noise, maps=self.maps)
        calibration_file.write(Path(path), values, self.method)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` or the ``calibrate`` command wrote.

        Parameters
        ----------
        path : path-like

        Returns
        -------
        Calibration

        Raises
        ------
        SkellamError
            If the file is no calibration.
        """
        try:
            values, method = calibration_file.read(Path(path))
        except SkellamError as error:
            raise SkellamError(f"{path}: {error}") from None
        assert values.gain is not None
        return cls(values.gain, values.offset, values.read_noise, method, values.maps)


def calibrate(
    array: ArrayLike,
    *,
    dark: ArrayLike | None = None,
    axes: str | None = None,
    channel_axis: int | None = None,
) -> Calibration:
    """Measure a detector from its noise, whose variance rises with the mean at the rate `gain`.

    Parameters
    ----------
    array : array_like
        Raw frames of a still scene with a range of brightness; failing those, one image. With
        `dark`, they may be evenly lit flats, which give each pixel's gain.
    dark : array_like, optional
        Frames without light, which tell the offset from the read noise. They have the axes of
        `array`, or only its last ones, or a further one in front.
    axes, channel_axis : optional
        As for `denoise`.

    Returns
    -------
    Calibration
        For ``denoise(..., calibration=...)``, or to `save`.

    Raises
    ------
    SkellamError
        If there is too little noise to measure.

    Warns
    -----
    SkellamWarning
        If the fit is poor, or pixels are saturated.

    Examples
    --------
    >>> light = np.linspace(1, 50, 64) * np.ones((20, 64, 1))
    >>> frames = 4 * np.random.default_rng(0).poisson(light) + 100
    >>> round(calibrate(frames).gain)
    4
    """
    pixels, darks = as_pixels(array), None
    layout = layout_of(array, pixels.shape, axes, channel_axis)
    if dark is not None:
        frames = as_pixels(dark)
        letters = layout.axes.rjust(len(frames.shape), "Q")[-len(frames.shape) :]
        darks = Acquisition(frames, Layout.of(frames.shape, letters))
    with thread_limit(None):
        found = calibrate_detector([marked(Acquisition(pixels, layout))], darks)
    for text in found.warnings:
        warnings.warn(text, SkellamWarning, stacklevel=2)
    values = found.values
    assert values.gain is not None
    return Calibration(values.gain, values.offset, values.read_noise, found.method, values.maps)
