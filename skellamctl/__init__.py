"""Removes photon (Poisson) noise from images by Skellam shrinkage.

The names below, and `skellamctl.theory`, are the public interface. They load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from skellamctl.model.errors import SkellamError, SkellamWarning

if TYPE_CHECKING:
    from skellamctl import theory as theory
    from skellamctl.api.calibrating import Calibration, calibrate
    from skellamctl.api.denoising import Denoised, denoise, denoise_with_report
    from skellamctl.api.fitting import Denoiser, fit
    from skellamctl.api.measuring import Measured, measure
    from skellamctl.api.scoring import Scores, score
    from skellamctl.api.simulating import Simulated, simulate

__version__ = "1.2.0"
__all__ = [
    "Calibration",
    "Denoised",
    "Denoiser",
    "Measured",
    "Scores",
    "Simulated",
    "SkellamError",
    "SkellamWarning",
    "calibrate",
    "denoise",
    "denoise_with_report",
    "fit",
    "measure",
    "score",
    "simulate",
]
_HOMES = {
    **dict.fromkeys(("Calibration", "calibrate"), "calibrating"),
    **dict.fromkeys(("Denoiser", "fit"), "fitting"),
    **dict.fromkeys(("Denoised", "denoise", "denoise_with_report"), "denoising"),
    **dict.fromkeys(("Measured", "measure"), "measuring"),
    **dict.fromkeys(("Scores", "score"), "scoring"),
    **dict.fromkeys(("Simulated", "simulate"), "simulating"),
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("skellamctl.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'skellamctl' has no attribute {name!r}")
    return getattr(importlib.import_module(f"skellamctl.api.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "theory", "__version__"]
