"""Formats a run as Markdown tables."""

import importlib.metadata
import platform
import re
from pathlib import Path
from typing import Any

from fastcrf.jit.threads import usable_cores

Figures = dict[str, Any]
Rows = dict[str, float]

_MARGINALS = "predict_marginals_per_second"

# (title, our figure, the peer's figure, format, 1 if more is better, -1 if less, 0 for no ratio)
_ROWS = [
    ("fit, s", "fit_seconds", None, ".2f", -1),
    ("loading kernels, once per process, s", "start_up_seconds", None, ".2f", 0),
    ("peak memory of fit beyond its input, MB", "fit_memory_mb", None, ".0f", -1),
    ("weights", "weights", None, ",", 0),
    ("evaluations", "evaluations", None, ",", 0),
    ("per evaluation, ms", "evaluation_ms", None, ".1f", -1),
    ("final loss", "loss", None, ".3f", 0),
    ("test score", "score", None, ".4f", 0),
    ("predict, tokens/s", "predict_per_second", None, ",.0f", 1),
    ("predict_marginals, tokens/s", _MARGINALS, None, ",.0f", 1),
    ("predict_proba, tokens/s", "predict_proba_per_second", _MARGINALS, ",.0f", 1),
    ("predict_single on 10 tokens, µs", "single_us", None, ".0f", -1),
]  # fmt: skip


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
    titles = next(iter(columns.values()))
    body = [[title, *(_shown(own[title]) for own in columns.values())] for title in titles]
    return table([f"`{name}`", *columns], body)


def _derived(figures: Figures) -> Figures:
    return figures | {
        "evaluation_ms": 1e3 * figures["optimiser_seconds"] / figures["evaluations"],
        "single_us": 1e6 * figures["single_seconds"],
    }


def workload_table(name: str, runs: dict[str, Figures]) -> str:
    """Show every figure of one workload. Ratios above 1 favour fastcrf."""
    peer = _derived(runs["sklearn_crfsuite"])
    ours = {title: _derived(run) for title, run in runs.items() if title != "sklearn_crfsuite"}
    rows = []
    for title, key, peer_key, style, better in _ROWS:
        theirs = peer[peer_key or key]
        if theirs is None:
            continue
        row = [title, format(theirs, style)]
        for run in ours.values():
            shown = better and theirs > 0 and run[key] > 0
            ratio = f" ({(run[key] / theirs) ** better:.1f}x)" if shown else ""
            row.append(format(run[key], style) + ratio)
        rows.append(row)
    return table([f"`{name}`", "sklearn-crfsuite", *ours], rows)
