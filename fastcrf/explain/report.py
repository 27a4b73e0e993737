"""A model's report: one HTML page that needs nothing else."""

import numpy as np

from fastcrf.explain import markup
from fastcrf.explain.summary import facts, label_order, strongest_features, strongest_transitions
from fastcrf.lattice.weights import Weights

_LARGEST_MATRIX = 100  # labels; beyond it, only the strongest transitions are listed


def html_report(weights: Weights, title: str, n: int) -> str:
    strongest = strongest_features(weights, n)
    largest = max((abs(weight) for items in strongest.values() for _, weight in items), default=0)
    transition_scores = [
        (f"{a} \u2192 {b}", weight) for a, b, weight in strongest_transitions(weights, 2 * n)
    ]
    body = [
        f"<h1>{markup.text(title)}</h1>",
        markup.table(
            [markup.text(name), markup.text(value)] for name, value in facts(weights).items()
        ),
        "<h2>Transitions</h2>",
        f"<p>{markup.weighted(transition_scores, np.abs(weights.transitions).max())}</p>",
        _matrix(weights) if len(weights.classes) <= _LARGEST_MATRIX else "",
        "<h2>Strongest features</h2>",
        markup.table(
            [f"<b>{markup.text(label)}</b>", markup.weighted(items, largest)]
            for label, items in sorted(strongest.items(), key=str)
        ),
    ]
    head = f'<meta charset="utf-8"><title>fastcrf model</title>{markup.STYLE}'
    page = f'<head>{head}</head><body class="fastcrf">{"".join(body)}</body>'
    return f'<!doctype html><html lang="en">{page}</html>\n'


def _matrix(weights: Weights) -> str:
    order, matrix = label_order(weights.classes), weights.transitions
    largest, names = np.abs(matrix).max(), [markup.text(label) for label in weights.classes]

    def cell(weight: float) -> str:
        return (
            f'<td style="{markup.tint(weight, largest)}">{weight:.1f}</td>'
            if weight
            else "<td></td>"
        )

    head = "".join(f'<th><span class="upright">{names[j]}</span></th>' for j in order)
    rows = "".join(
        f"<tr><th>{names[i]}</th>{''.join(map(cell, matrix[i, order]))}</tr>" for i in order
    )
    grid = f'<table class="matrix"><tr><th></th>{head}</tr>{rows}</table>'
    return f"<p>From the row's label to the column's.</p>{grid}"
