"""One self-contained page for any command. The template escapes everything it is given."""

from collections import defaultdict
from typing import Any

import jinja2
import numpy as np

from skellamctl import __version__
from skellamctl.model.view import View
from skellamctl.report import Report, Row, chart, charts, methods, pictures, table
from skellamctl.report.scale_bar import scale_bar
from skellamctl.report.stretch import Stretch
from skellamctl.report.verdict import verdict

_DETAILED_FILES = 4
_MOST_ROWS = 2000  # Of measured regions.
_FACTS = "snr_db ssim flux_ratio method along gain offset read_noise scale seconds".split()


def _detail(result: Row) -> dict[str, Any]:
    view: View = result["view"]
    planes = [pictures.viewer_plane(plane, view) for plane in view.planes if plane.after.ndim == 2]
    regions = result.get("regions", [])
    return {
        "result": result,
        "view": view,
        "verdict": verdict(result, view),
        "planes": planes,
        "spectra": view.spectra and pictures.viewer_spectra(view.spectra, view),
        "bar": planes and scale_bar(view.pixel_size, planes[0]["width"] * planes[0]["binning"]),
        "film": view.film and pictures.viewer_film(view.film, view.upward),
        "residuals": max(([*(p.crop or p).residuals] for p in view.planes), default=[], key=len),
        "outlined": any((plane.crop or plane).outlines for plane in view.planes),
        "facts": table.present(_FACTS, [result]),
        "charts": [*charts.of_regions(result), *charts.of_view(view)],
        "regions": regions[:_MOST_ROWS],
        "region_keys": table.present(list(table.COLUMNS), regions[:_MOST_ROWS]),
        "methods": view.account and methods.paragraph(result, view.account),
    }


def _thumbnail(result: Row) -> str | None:
    view: View | None = result.get("view")
    if view is None or not view.planes or view.planes[0].after.ndim != 2:
        return None
    plane = view.planes[view.opening]
    both = np.hstack([plane.before, plane.after])[:: -1 if view.upward else 1]
    return pictures.data_url(both, Stretch.of(plane.after, plane.before), thumbnail=True)


def _strip_title(result: Row) -> str:
    title = table.printable(result.get("reference") or result["input"])
    if result.get("peak"):
        return f"{title} at peak {result['peak']:g}"
    if result.get("target_snr_db") is not None:
        return f"{title} at {result['target_snr_db']:g} dB"
    return title + ", from half of its photons" * ("gained_db" in result)


def _strips(results: list[Row]) -> list[dict[str, Any]]:
    """Estimates of one image side by side, on one grey scale. A result's own crop is its last."""
    groups = defaultdict[str, dict[str, tuple[np.ndarray, str]]](dict)
    for result in (result for result in results if "view" in result and result["view"].crops):
        view, crops = result["view"], groups[_strip_title(result)]
        rows = slice(None, None, -1 if view.upward else 1)
        crops |= {name: (crop[rows], "") for name, crop in view.crops.items() if name not in crops}
        own = [*view.crops][-1]
        score = f", {result['snr_db']:.2f} dB"
        if "gained_db" in result:
            score = f", {result['gained_db']:+.2f} dB"
        crops[own] = crops[own][0], score
    strips = []
    for title, crops in groups.items():
        shown = [crop for crop, _ in crops.values()]
        if shown[0].ndim == 2:  # The first is the clean one or, with none, the noisy one.
            smooth, noisy = (shown[-1], shown[0]) if next(iter(crops)) == "noisy" else shown[:2]
            stretch = Stretch.of(smooth, noisy)
            urls = [(n + text, pictures.data_url(c, stretch)) for n, (c, text) in crops.items()]
            strips.append({"title": title, "crops": urls, "ticks": stretch.ticks()})
    return strips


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
        _detail(result)
        for result in results
        # A stack of many files has one full view.
        if "view" in result and (detailed or result["view"].histogram is not None)
    ]
    regions = [] if detailed else table.region_rows(results)
    return environment.get_template("report.html").render(
        report=report,
        version=__version__,
        details=details,
        keys=table.result_keys(report),
        thumbnails=[] if detailed or comparing else [*map(_thumbnail, results)],
        summary_keys=table.present(list(table.COLUMNS), report.summary),
        charts=charts.of_comparison(list(report.summary)),
        strips=_strips(results) if comparing or results[1:] else [],
        regions=regions[:_MOST_ROWS],
        region_keys=table.present(list(table.COLUMNS), regions[:_MOST_ROWS]),
        region_count=len(regions),
    )
