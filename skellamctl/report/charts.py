"""The charts that a page shows, for each kind of result."""

from collections import defaultdict

import numpy as np

from skellamctl.model.view import View
from skellamctl.report import Row
from skellamctl.report.chart import Chart, Series, chart

_MOST_TRACES = 9
_WIDE_RANGE = 10  # From the peak to the median, at which a signal gets a logarithmic chart too.


def _of_signal(view: View) -> list[Chart]:
    plane = view.planes[view.opening]
    x, label = np.arange(len(plane.after)) * plane.binning, "sample"
    if view.scale is not None and view.scale[1]:
        x, label = view.scale[0][x], view.scale[1]
    series = [Series(view.names[1], x, plane.after, colour=0)]
    if view.names[0] != view.names[1]:
        series.insert(0, Series(view.names[0], x, plane.before, colour=9))
    if plane.outlines is not None and (marked := plane.outlines.labels != 0).any():
        name = "marked" if plane.outlines.names else "significant"
        series.append(Series(name, x[marked], plane.after[marked], False, True, 1))
    known = plane.after[plane.after > 0]
    wide = len(known) and known.max() > _WIDE_RANGE * np.median(known)
    return [
        chart("Signal" + ", on a log scale" * log, label, "value", series, log=log)
        for log in (False, True)[: 1 + bool(wide or (len(known) and view.scale))]
    ]


def of_view(view: View) -> list[Chart]:
    charts = _of_signal(view) if view.planes and view.planes[0].after.ndim == 1 else []
    if (found := view.histogram) is not None:
        series = [
            Series("observed", found.centres, found.observed, dots=True),
            Series("expected of pure noise", found.centres, found.expected),
        ]
        note = (
            "A wider histogram means lost detail or too low a gain; a narrower one, noise left in."
        )
        charts.append(
            chart("Residual histogram", "residual / expected noise", "density", series, note)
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
        charts.append(chart("Noise line", "mean pixel value", "noise variance", series, note))
    return charts


def of_regions(result: Row) -> list[Chart]:
    """Traces or spectra, where there are several planes."""
    if not (rows := [row for row in result.get("regions", ()) if "plane" in row]):
        return []
    along = next(key for key in ("energy", "T", "Z", "plane") if key in rows[0])
    traces = defaultdict(list)
    for row in rows:
        others = (f"{key} {row[key]}" for key in ("image", *"TZCS") if key in row and key != along)
        traces[", ".join([row["name"], *others])].append([row[k] for k in (along, "net", "error")])
    series = [
        Series(name, x, y, errors=errors)
        for name, points in list(traces.items())[:_MOST_TRACES]
        for x, y, errors in [np.transpose(points)]
    ]
    label = (result.get("energy_unit") or "channel") if along == "energy" else along
    note = "With one standard error." + " Only the first are drawn." * (len(traces) > _MOST_TRACES)
    return [chart("Net signal", label, "net", series, note)]


def of_comparison(summary: list[Row]) -> list[Chart]:
    charts = []
    for level, label in (("target_snr_db", "input SNR (dB)"), ("peak", "peak photons")):
        by_method = defaultdict(list)
        for row in sorted((r for r in summary if r.get(level) is not None), key=lambda r: r[level]):
            by_method[row["method"]].append(row)
        for key, title in (
            (("snr_db_mean", "Mean SNR (dB)"), ("ssim_mean", "Mean SSIM")) if by_method else ()
        ):
            series = [
                Series(method, [row[level] for row in rows], [row[key] for row in rows], dots=True)
                for method, rows in by_method.items()
            ]
            charts.append(chart(title, label, title, series))
    return charts
