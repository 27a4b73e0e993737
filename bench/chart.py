"""Draws a run's ratios to sklearn-crfsuite."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.report import PEER, TWO_THREADS
from bench.workloads import MAIN

_BARS = {"fit": "fit_seconds", "predict": "predict_ms", "predict_marginals": "predict_marginals_ms"}


def draw(results: dict[str, Any], path: Path) -> None:
    workloads = results["workloads"]
    names = [name for name in MAIN if name in workloads] or list(workloads)
    ax = Figure(figsize=(7, 2.6), layout="constrained").subplots()
    for place, (title, key) in enumerate(_BARS.items()):
        ratios = [workloads[n][PEER][key] / workloads[n][TWO_THREADS][key] for n in names]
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
