"""What there is to tell a person about a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.core.spelling import OUTSIDE, spelling_of
from fastcrf.features.labels import Label
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.lattice.weights import Weights


def facts(weights: Weights) -> dict[str, str]:
    """Return a model's sizes and kind, as text by title."""
    spec = weights.extractor.spec if weights.extractor else {"kind": None}
    kinds = {None: "given with the data", "text": "built in, version {version}"}
    sources = weights.extractor.sources if weights.extractor else ()
    named = isinstance(weights.columns, Vocabulary)
    fixed, ngrams = weights.structure.fixed, weights.structure.ngrams
    reading = spec.get("reading") or {}
    extras: dict[str, Any] = {
        "tokeniser": reading.get("agreement") is not None
        and f"version {reading['tokeniser']}, which fits {reading['agreement']:.0%} of the tokens",
        "edge weights": weights.edges and f"{weights.edges.size:,}",
        "forbidden steps": fixed is not None and f"{np.isneginf(fixed).sum():,}",
        "order": ngrams is not None and str(ngrams.shape[1] - 1),
        "label parts": weights.structure.label_parts
        and f"{len(weights.space.slot_names) - len(weights.classes)}, "
        f"joined by {weights.structure.label_parts}",
        "longest segment": weights.structure.max_length and str(weights.structure.max_length),
    }
    return {
        "labels": f"{len(weights.classes)}: {' '.join(map(str, weights.classes))}",
        "features": kinds.get(spec["kind"], "{kind}").format(**spec),
        **{source.title: source.describe() for source in sources},
        "attributes": f"{weights.columns.size:,}" + ("" if named else " folded columns"),
        "state weights": f"{weights.states.size:,}",
        "transition weights": f"{np.count_nonzero(weights.transitions):,}",
        "precision": weights.dtype,
    } | {name: value for name, value in extras.items() if value}


def strongest_features(weights: Weights, n: int) -> dict[Label, list[tuple[str, float]]]:
    """Return each label's n attributes with the highest weights."""
    columns, strongest = weights.states.columns(), {}
    _, slots, values = weights.states
    for number, label in enumerate(weights.space.slot_names):
        of_label = np.flatnonzero(slots == number)
        top = of_label[np.argsort(-values[of_label], kind="stable")[:n]]
        strongest[label] = [(weights.columns.name(columns[k]), float(values[k])) for k in top]
    return strongest


def strongest_transitions(weights: Weights, n: int) -> list[tuple[Label, Label, float]]:
    """Return the n highest and the n lowest non-zero transition weights, in falling order."""
    matrix, classes = weights.transitions, weights.classes
    pairs = np.argwhere(matrix)[np.argsort(-matrix[matrix != 0], kind="stable")]
    shown = np.delete(pairs, slice(n, max(n, len(pairs) - n)), axis=0)
    return [(classes[i], classes[j], float(matrix[i, j])) for i, j in shown]


def label_order(classes: Sequence[Label]) -> list[int]:
    """Return the labels' numbers in the order to show them: spans of one kind together."""
    tags = list(map(spelling_of(classes).tag, classes))
    if None in tags:
        return sorted(range(len(classes)), key=lambda j: (isinstance(classes[j], str), classes[j]))
    return sorted(range(len(classes)), key=lambda j: (tags[j] or OUTSIDE)[::-1])
