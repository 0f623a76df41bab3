"""The columns that people read, on the terminal and in HTML."""

import math
from collections.abc import Sequence
from typing import Any

from skellamctl.report import Report, Row

# Key: heading, format.
COLUMNS = {
    "input": ("input", ""),
    "output": ("output", ""),
    "status": ("status", ""),
    "image": ("image", ""),
    "name": ("region", ""),
    "plane": ("plane", "d"),
    **{letter: (letter, "d") for letter in "TZCS"},
    "energy": ("energy", ".6g"),
    "pixels": ("pixels", "d"),
    "total": ("total", ".7g"),
    "background": ("background", ".6g"),
    "net": ("net", ".5g"),
    "error": ("error", ".3g"),
    "significance": ("significance", ".1f"),
    "method": ("method", ""),
    "along": ("along", ""),
    "target_snr_db": ("input dB", "g"),
    "peak": ("peak", "g"),
    "gain": ("gain", ".4g"),
    "offset": ("offset", ".4g"),
    "read_noise": ("read noise", ".3g"),
    "scale": ("photons/level", ".4g"),
    "estimated_snr_db": ("est. SNR dB", ".2f"),
    "flux_ratio": ("flux ratio", ".4f"),
    "snr_db": ("SNR dB", ".2f"),
    "snr_db_error": ("+/-", ".2f"),
    "psnr_db": ("PSNR dB", ".2f"),
    "ssim": ("SSIM", ".3f"),
    "data_range": ("data range", ".6g"),
    **{
        f"{key}_{name}": (f"{label} {name}" if name == "mean" else name, style)
        for key, label, style in (("snr_db", "SNR dB", ".2f"), ("ssim", "SSIM", ".3f"))
        for name in ("mean", "median", "min", "max", "std")
    },
    "gained_db": ("gained dB", ".2f"),
    "gained_db_error": ("+/-", ".2f"),
    "versus": ("versus", ""),
    "lead_db": ("lead dB", "+.2f"),
    "lead_db_error": ("+/-", ".2f"),
    "seconds": ("seconds", ".2f"),
}
_SHOWN = {
    "denoise": "input output method along gain estimated_snr_db flux_ratio snr_db ssim seconds",
    "measure": "input gain offset read_noise",
    "simulate": "input output scale snr_db ssim",
    "score": "input method snr_db snr_db_error psnr_db ssim data_range",
    "calibrate": "input output method gain offset read_noise",
    "compare": "input method target_snr_db peak snr_db ssim gained_db gained_db_error seconds",
}


def cell(key: str, value: Any) -> str:
    if isinstance(value, list | tuple):
        return "/".join([*(cell(key, item) for item in value[:4]), *["..."] * (len(value) > 4)])
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    text = format(value, COLUMNS[key][1])
    return printable(f"{float(text):.0f}" if "e+0" in text and COLUMNS[key][1] else text)


def printable(text: str) -> str:
    """A file's name may hold anything, and must not steer the terminal or break a line."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def result_keys(report: Report) -> list[str]:
    keys = _SHOWN[report.command].split()
    if any(result["status"] != "ok" for result in report.results):
        keys.insert(1, "status")
    return present(keys, report.results)


def present(keys: Sequence[str], rows: Sequence[Row]) -> list[str]:
    return [key for key in keys if any(cell(key, row.get(key)) != "-" for row in rows)]


def region_rows(results: Sequence[Row]) -> list[Row]:
    """Named by their input, if there are several."""
    return [
        ({"input": result["input"]} if results[1:] else {}) | row
        for result in results
        for row in result.get("regions", ())
    ]


def to_text(report: Report) -> str:
    own = report.summary or region_rows(report.results)
    rows = own or report.results
    keys = present(list(COLUMNS), rows) if own else result_keys(report)
    lines = [
        [COLUMNS[key][0] for key in keys],
        *([cell(key, row.get(key)) for key in keys] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            text.rjust(width) if COLUMNS[key][1] else text.ljust(width)
            for text, width, key in zip(line, widths, keys, strict=True)
        ).rstrip()
        for line in lines
    )
