"""Draws a run's ratios to sklearn-crfsuite."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.workloads import MAIN

# title: our figure, the peer's, and 1 if more is better or -1 if less
_BARS = {
    "fit": ("fit_seconds", "fit_seconds", -1),
    "predict": ("predict_per_second", "predict_per_second", 1),
    "marginals (as arrays)": ("predict_proba_per_second", "predict_marginals_per_second", 1),
}


def draw(results: dict[str, Any], path: Path) -> None:
    workloads = results["workloads"]
    names = [name for name in MAIN if name in workloads] or list(workloads)
    ax = Figure(figsize=(7, 2.6), layout="constrained").subplots()
    for place, (title, (ours, theirs, better)) in enumerate(_BARS.items()):
        runs = (workloads[name] for name in names)
        ratios = [
            (r["fastcrf, 2 threads"][ours] / r["sklearn_crfsuite"][theirs]) ** better for r in runs
        ]
        bars = ax.bar(
            [k + 0.27 * (place - 1) for k in range(len(names))], ratios, 0.25, label=title
        )
        ax.bar_label(bars, fmt="%.0fx")
    ax.set_xticks(range(len(names)), names)
    ax.set_title("Times as fast as sklearn-crfsuite, on two cores", loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(y=0.15)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.figure.savefig(path, dpi=100)
