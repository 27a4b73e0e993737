"""Formats a run as Markdown tables."""

import importlib.metadata
import platform
import re
from pathlib import Path
from typing import Any

from fastcrf.jit.cores import usable_cores

Figures = dict[str, Any]
Rows = dict[str, float]

PEER, TWO_THREADS, ONE_THREAD = "sklearn_crfsuite", "fastcrf, 2 threads", "fastcrf, 1 thread"

# title: our run, the figure, its format, and whether to show the peer's over ours
_FIGURES = {
    "`fit`, s": (TWO_THREADS, "fit_seconds", ".2f", True),
    "`fit` on one thread, s": (ONE_THREAD, "fit_seconds", ".2f", True),
    "final loss": (TWO_THREADS, "loss", ",.1f", False),
    "test score": (TWO_THREADS, "score", ".4f", False),
    "memory of `fit`, MB": (TWO_THREADS, "fit_memory_mb", ".0f", False),
    "`predict`, ms": (TWO_THREADS, "predict_ms", ".1f", True),
    "`predict_marginals`, ms": (TWO_THREADS, "predict_marginals_ms", ".0f", True),
    "`predict_single`, µs": (TWO_THREADS, "single_us", ".1f", True),
}


def hardware() -> Figures:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    packages = ("fastcrf", "numba", "numpy", "sklearn-crfsuite", "python-crfsuite")
    return {
        "cpu": model[1] if model else platform.processor(),
        "vectors": next((name for name in ("avx512f", "avx2", "asimd") if name in text), "unknown"),
        "cores": usable_cores(),
        "system": platform.system(),
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
    }


def table(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, rule, *rows))


def _shown(value: float) -> str:
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3f}" if value < 0.1 else f"{value:.4f}" if value < 1 else f"{value:.2f}"


def section_table(name: str, rows: Rows | dict[str, Rows]) -> str:
    """Show a section's figures, in one column or in several named ones."""
    columns: Any = rows if isinstance(next(iter(rows.values())), dict) else {"": rows}
    titles = dict.fromkeys(title for own in columns.values() for title in own)
    body = [
        [title, *(_shown(own[title]) if title in own else "" for own in columns.values())]
        for title in titles
    ]
    return table([f"`{name}`", *columns], body)


def _cells(runs: dict[str, Figures]) -> list[str]:
    cells = []
    for run, key, style, has_ratio in _FIGURES.values():
        theirs, ours = runs[PEER][key], runs[run][key]
        ratio = f" **{theirs / ours:.1f}x**" if has_ratio else ""
        cells.append(f"{theirs:{style}} → {ours:{style}}{ratio}")
    return cells


def workloads_table(workloads: dict[str, dict[str, Figures]], by_column: bool) -> str:
    """Show each figure as the peer's, ours, and how many times sooner that is."""
    rows = [["", *_FIGURES], *([f"`{name}`", *_cells(runs)] for name, runs in workloads.items())]
    header, *body = map(list, zip(*rows, strict=True)) if by_column else rows
    return table(header, body)
