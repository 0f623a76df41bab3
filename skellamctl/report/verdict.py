"""What a denoising report opens with: what was gained, what is proven, what could be missed."""

import math
from dataclasses import dataclass

from skellamctl.model.view import View
from skellamctl.report import Row

_FULL_WIDTH = math.sqrt(8 * math.log(2))  # Of a Gaussian at half its height, in deviations.


@dataclass(frozen=True)
class Finding:
    title: str
    figure: str
    text: str


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


def _gained(result: Row) -> Finding:
    before, after = (result.get(f"estimated_{k}", math.nan) for k in ("input_snr_db", "snr_db"))
    if not math.isfinite(before + after):
        text = "The SNR cannot be estimated: there is no signal, or the noise fits no model."
        return Finding("Gained", "unknown", text)
    light = _rounded(10 ** ((after - before) / 10))
    text = (
        "The SNR before and after, estimated from the noisy data alone. "
        f"Without denoising, that would take {light} times the photons."
    )
    return Finding("Gained", f"{before:.1f} dB → {after:.1f} dB", text)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _proven(result: Row, view: View) -> Finding:
    plane = view.planes[view.opening]
    where, outlines = f" in {plane.label}" * bool(plane.label), plane.outlines
    test = (
        f"{result['significance_threshold']:.1f} standard deviations from their surroundings in "
        "the raw data, which noise alone does in one image of twenty"
    )
    if outlines is None:
        return Finding("Proven", "see the outlines", f"They mark places that are {test}.")
    bright, dark = int(outlines.labels.max()), int(-outlines.labels.min())
    if not bright and not dark:
        return Finding("Proven", "no spot or edge", f"No places{where} are {test}.")
    figure = f"{_counted(max(bright, 0), 'bright place')}, {max(dark, 0)} dark"
    return Finding(
        "Proven",
        figure,
        f"{'Outlined' if outlines.labels.ndim > 1 else 'Marked'}{where}. They are over {test}.",
    )


def _limit(result: Row) -> Finding:
    spots = result["detection_limit"]
    photons = " / ".join(_rounded(spot["photons"]) for spot in spots)
    widths = " / ".join(f"{_FULL_WIDTH * spot['width']:.1f}" for spot in spots)
    peaks = " / ".join(f"{_rounded(100 * spot['contrast'])}%" for spot in spots)
    text = (
        f"What a spot {widths} pixels wide (FWHM) needs in one plane, to be proven half the time"
        + f": a peak {peaks} above the background" * math.isfinite(spots[0]["contrast"])
        + ". Fainter things may be missing, however smooth the result."
    )
    return Finding("Detection limit", f"{photons} photons", text)


def verdict(result: Row, view: View) -> list[Finding]:
    if "detection_limit" not in result:
        return []
    return [_gained(result), _proven(result, view), _limit(result)]
