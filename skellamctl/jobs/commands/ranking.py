"""The summary of ``compare``: each method over all files, and its lead over the first method.

Methods meet the same draws, so a lead is a mean of paired differences, and its standard error is
far less than that of either score.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, median
from typing import Any

import numpy as np

from skellamctl.jobs.execution.job import Result

_SPREAD: dict[str, Any] = {"mean": fmean, "median": median, "min": min, "max": max}


def _deviation(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) if values[1:] and np.isfinite(values).all() else math.nan


def _lead(first: str, differences: Sequence[float], errors: Sequence[float] = ()) -> Result:
    """The error is from the differences' scatter, or from their own `errors` if that is more."""
    if not differences:
        return {}
    scatter = _deviation(differences) / math.sqrt(len(differences))
    own = math.hypot(*errors) / len(errors) if errors else math.nan
    error = float(np.fmax(scatter, own))
    return {"versus": first, "lead_db": float(np.mean(differences)), "lead_db_error": error}


def on_clean(results: Sequence[Result]) -> list[Result]:
    """The paper's table. It takes `each`, a result's trials, out of it."""
    levels = defaultdict[tuple, dict[str, dict]](dict)
    for result in (result for result in results if "each" in result):
        runs = levels[result["target_snr_db"], result["peak"]].setdefault(result["method"], {})
        runs |= {(result["input"], n): trial for n, trial in enumerate(result.pop("each"))}
    rows = []
    for (snr_db, peak), methods in levels.items():
        first, theirs = next(iter(methods.items()))
        for method, runs in methods.items():
            row = {"method": method, "target_snr_db": snr_db, "peak": peak, "runs": len(runs)}
            for key in ("snr_db", "ssim"):
                values = [trial[key] for trial in runs.values()]
                row |= {f"{key}_{name}": measure(values) for name, measure in _SPREAD.items()}
                row[f"{key}_std"] = _deviation(values) if values[1:] else None
            paired = [run for run in runs if run in theirs and method != first]
            row |= _lead(first, [runs[run]["snr_db"] - theirs[run]["snr_db"] for run in paired])
            rows.append(row | {"seconds": fmean(trial["seconds"] for trial in runs.values())})
    return rows


def on_halves(results: Sequence[Result]) -> list[Result]:
    """The best first. It takes `each`, a result's `Loss`, out of it."""
    methods = defaultdict[str, dict[str, tuple[Result, Any]]](dict)
    for result in (result for result in results if "each" in result):
        methods[result["method"]][result["input"]] = result, result.pop("each")
    rows = []
    for method, files in methods.items():
        first, theirs = next(iter(methods.items()))
        own = [result for result, _ in files.values()]
        row = {
            "method": method,
            "runs": len(own),
            "gained_db": fmean(result["gained_db"] for result in own),
            "gained_db_error": math.hypot(*(r["gained_db_error"] for r in own)) / len(own),
        }
        paired = [name for name in files if name in theirs and method != first]
        leads = [files[name][1].lead_over(theirs[name][1]) for name in paired]
        row |= _lead(first, [lead for lead, _ in leads], [error for _, error in leads])
        rows.append(row | {"seconds": fmean(result["seconds"] for result in own)})
    return sorted(rows, key=lambda row: row["gained_db"], reverse=True)
