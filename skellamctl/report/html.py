"""One self-contained page for any command. The template escapes everything it is given."""

from collections import defaultdict
from typing import Any

import jinja2
import numpy as np

from skellamctl import __version__
from skellamctl.data.view import View
from skellamctl.report import Report, Row, chart, pictures, table
from skellamctl.report.chart import Chart, Series
from skellamctl.report.scale_bar import scale_bar

_DETAILED_FILES = 4
_FACTS = (
    "estimated_snr_db",
    "snr_db",
    "ssim",
    "flux_ratio",
    "method",
    "along",
    "gain",
    "offset",
    "read_noise",
    "scale",
    "seconds",
)
_NETWORK = "learned"  # Its name among what was blended.
_GAIN_SOURCES = {
    "counts": "confirmed on the image",
    "fit": "fitted to the image's noise",
    "calibration": "from a detector calibration",
}


def _network_clause(result: Row) -> str:
    each = (image.get("weights", {}) for image in result.get("images", [result]))
    used = any(w and _NETWORK in label for weights in each for label, w in weights.items())
    return ", which drew on a convolutional neural network trained on other images" * used


def _methods_sentence(result: Row) -> str:
    shrunk = result.get("levels") and result.get("weights", {}).get("context") != 0
    depth = f" at {result['levels']} levels" if shrunk else ""
    gain, offset, noise = (table.cell(key, result[key]) for key in ("gain", "offset", "read_noise"))
    source = _GAIN_SOURCES.get(result["gain_source"], "as supplied")
    strength = result.get("strength")
    share = "" if strength is None else f" {100 * strength:g}% of the estimated noise was removed."
    return (
        f"Photon noise was reduced with skellamctl {__version__}, a program based on Skellam "
        f"shrinkage (Hirakawa and Wolfe, arXiv:0905.3217), using method {result['method']} along "
        f"{result['along']}{depth}{_network_clause(result)}, with a gain of {gain} ({source}), an "
        f"offset of {offset} and a read noise of {noise}.{share}"
    )


def _charts(view: View) -> list[Chart]:
    charts = []
    if view.planes and view.planes[0].after.ndim == 1:
        plane = view.planes[0]
        x = np.arange(len(plane.after)) * plane.binning
        series = [
            Series(view.names[0], x, plane.before, colour=9),
            Series(view.names[1], x, plane.after, colour=0),
        ]
        charts.append(chart.chart("Signal", "sample", "value", series))
    if (found := view.histogram) is not None:
        series = [
            Series("observed", found.centres, found.observed, dots=True),
            Series("expected of pure noise", found.centres, found.expected),
        ]
        note = (
            "A wider histogram means lost detail or too low a gain; a narrower one, noise left in."
        )
        charts.append(
            chart.chart("Residual histogram", "residual / expected noise", "density", series, note)
        )
    if view.noise_lines:
        series = []
        for number, line in enumerate(view.noise_lines):
            channel = f"channel {number + 1} " if len(view.noise_lines) > 1 else ""
            series.append(
                Series(f"{channel}measured", line.mean, line.variance, False, True, number)
            )
            series.append(
                Series("" if number else "calibration used", line.mean, line.fitted, colour=9)
            )
        note = "The points should follow the line; its slope is the gain."
        charts.append(chart.chart("Noise line", "mean pixel value", "noise variance", series, note))
    return charts


def _detail(command: str, result: Row) -> dict[str, Any]:
    view: View = result["view"]
    planes = [
        pictures.viewer_plane(plane, view.upward) for plane in view.planes if plane.after.ndim == 2
    ]
    return {
        "result": result,
        "names": view.names,
        "planes": planes,
        "spectra": view.spectra and pictures.viewer_spectra(view.spectra, view.upward),
        "bar": planes and scale_bar(view.pixel_size, planes[0]["width"] * planes[0]["binning"]),
        "film": view.film and pictures.viewer_film(view.film, view.upward),
        "has_residual": any((plane["crop"] or plane)["residual"] for plane in planes),
        "facts": table.present(_FACTS, [result]),
        "charts": _charts(view),
        "methods": _methods_sentence(result) if command == "denoise" else None,
    }


def _thumbnail(result: Row) -> str | None:
    view: View | None = result.get("view")
    if view is None or not view.planes or view.planes[0].after.ndim != 2:
        return None
    plane = view.planes[0]
    both = np.hstack([plane.before, plane.after])[:: -1 if view.upward else 1]
    return pictures.data_url(both, pictures.display_range(plane.after), thumbnail=True)


def _comparison_charts(summary: list[Row]) -> list[Chart]:
    charts = []
    for level, label in (("target_snr_db", "input SNR (dB)"), ("peak", "peak photons")):
        by_method = defaultdict(list)
        for row in sorted(
            (row for row in summary if row[level] is not None), key=lambda r: r[level]
        ):
            by_method[row["method"]].append(row)
        for key, title in (
            (("snr_db_mean", "Mean SNR (dB)"), ("ssim_mean", "Mean SSIM")) if by_method else ()
        ):
            series = [
                Series(method, [row[level] for row in rows], [row[key] for row in rows], dots=True)
                for method, rows in by_method.items()
            ]
            charts.append(chart.chart(title, label, title, series))
    return charts


def _crop_strips(results: list[Row]) -> list[dict[str, Any]]:
    strips: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    scores: dict[tuple[str, str], str] = {}
    for result in (result for result in results if "view" in result):
        level = f"peak {result['peak']:g}" if result["peak"] else f"{result['target_snr_db']:g} dB"
        title = f"{table.printable(result['input'])} at {level}"
        strips[title] |= result["view"].crops
        scores[title, result["method"]] = f", {result['snr_db']:.2f} dB"
    return [
        {
            "title": title,
            "crops": [
                (
                    name + scores.get((title, name), ""),
                    pictures.data_url(crop, pictures.display_range(crops["clean"])),
                )
                for name, crop in crops.items()
            ],
        }
        for title, crops in strips.items()
        if crops["clean"].ndim == 2
    ]


def to_html(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("skellamctl.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(cell=table.cell, columns=table.COLUMNS, frame=chart)
    results, comparing = list(report.results), report.command == "compare"
    detailed = not comparing and len(results) <= _DETAILED_FILES
    details = [
        _detail(report.command, result)
        for result in results
        # A stack of many files has one full view.
        if "view" in result and (detailed or result["view"].histogram is not None)
    ]
    return environment.get_template("report.html").render(
        report=report,
        version=__version__,
        details=details,
        keys=table.result_keys(report),
        thumbnails=[] if detailed or comparing else [*map(_thumbnail, results)],
        summary_keys=table.present(list(table.COLUMNS), report.summary),
        charts=_comparison_charts(list(report.summary)),
        strips=_crop_strips(results) if comparing else [],
    )
