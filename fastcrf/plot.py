"""Pictures of a model. Each function draws on `ax`, or on a new figure, and returns it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastcrf.core.arrays import int64_range
from fastcrf.core.checks import check_count
from fastcrf.core.extras import import_extra
from fastcrf.explain.markup import printable
from fastcrf.explain.summary import label_order, strongest_features
from fastcrf.predict.attribution import token_texts
from fastcrf.predict.predictor import weights_of

__all__ = ["features", "search", "training_curve", "transitions", "trellis"]

import_extra("matplotlib", "plot")

_LONGEST_NAME = 24
_MOST_NUMBERED = 14  # labels; with more, a heat map has no room for numbers


def _axes(ax: Any, width: float, height: float) -> Any:
    if ax is not None:
        return ax
    size = min(width, 100), min(height, 100)
    return import_extra("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def _plain(value: Any) -> str:
    """Return text that Matplotlib shows as it is, not as mathematics."""
    text = printable(value)
    return (text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…").replace(
        "$", r"\$"
    )


def _name_ticks(axis: Any, names: Iterable[Any], **style: Any) -> None:
    labels = list(map(_plain, names))
    axis.set_ticks(range(len(labels)), labels, usetex=False, fontsize=9, **style)
    axis.set_tick_params(length=0)


def training_curve(crf: Any, ax: Any = None) -> Any:
    """Draw a fitted estimator's loss per iteration, and its held-out accuracy if it had any."""
    history, ax = crf.history_, _axes(ax, 6.4, 3.8)
    steps, losses = ([record[key] for record in history] for key in ("iteration", "loss"))
    ax.plot(steps, losses, color="C0")
    ax.set(xlabel="iteration", yscale="log" if min(losses, default=0) > 0 else "linear")
    ax.set_ylabel("training loss", color="C0")
    ax.grid(alpha=0.3)
    if history and "dev_accuracy" in history[0]:
        right = ax.twinx()
        right.plot(steps, [record["dev_accuracy"] for record in history], color="C1")
        right.set_ylabel("held-out accuracy", color="C1")
    return ax


def search(crf: Any, ax: Any = None) -> Any:
    """Draw the score of each setting that a fitted `CRFCV` tried. The chosen one is framed.

    Columns are values of c2, and rows those of c1 and of any class weight. Grey was not tried.
    """
    if not hasattr(crf, "cv_results_"):
        raise ValueError("there is no search to draw; pass a fitted CRFCV")
    settings, scores = crf.cv_results_["params"], crf.cv_results_["mean_test_score"]

    def row_of(setting: dict[str, Any]) -> tuple[float, ...]:
        if "class_weight" not in setting:
            return (setting["c1"],)
        return setting["c1"], *(setting["class_weight"] or {None: 1}).values()

    rows, columns = sorted(set(map(row_of, settings))), sorted({tried["c2"] for tried in settings})
    matrix = np.full((len(rows), len(columns)), np.nan)
    ax = _axes(ax, max(5, 2.8 + 0.7 * len(columns)), max(2.6, 1.2 + 0.36 * len(rows)))
    low, high = np.quantile(scores, 0.2), max(scores)  # so that a poor few do not flatten the rest
    for setting, score in zip(settings, scores, strict=True):
        i, j = rows.index(row_of(setting)), columns.index(setting["c2"])
        matrix[i, j], colour = score, "white" if score - low > 0.6 * (high - low) else "black"
        ax.text(j, i, f"{score:.4f}", ha="center", va="center", fontsize=8.5, color=colour)
        if setting == crf.best_params_:
            corners = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) / 2
            ax.fill(*(corners + np.array([[j], [i]])), fill=False, color="C1", lw=3, clip_on=False)
    ax.set_facecolor("0.85")
    image = ax.imshow(matrix, cmap="Blues", vmin=low, vmax=high, aspect="auto", origin="lower")
    _name_ticks(ax.xaxis, (f"{c2:g}" for c2 in columns))
    _name_ticks(ax.yaxis, (", ".join(f"{value:g}" for value in row) for row in rows))
    ax.set(xlabel="c2", ylabel="c1, weight of O" if len(rows[0]) > 1 else "c1")
    ax.figure.colorbar(image, ax=ax, label="held-out score", extend="min")
    return ax


def transitions(model: Any, ax: Any = None) -> Any:
    """Draw the transition weights as a heat map. Forbidden transitions are grey."""
    weights = weights_of(model)
    order, fixed = label_order(weights.classes), weights.structure.fixed
    forbidden = (
        np.zeros_like(weights.transitions, bool) if fixed is None else np.isneginf(fixed[:-1, :-1])
    )
    matrix = np.ma.masked_where(forbidden, weights.transitions)[np.ix_(order, order)]
    side, largest = max(5, 1.5 + 0.19 * len(order)), np.abs(weights.transitions).max() or 1
    ax = _axes(ax, side + 1.2, side)
    ax.set_facecolor("0.75")
    image = ax.imshow(matrix, cmap="RdBu", vmin=-largest, vmax=largest)
    _name_ticks(ax.xaxis, (weights.classes[j] for j in order), rotation=90)
    _name_ticks(ax.yaxis, (weights.classes[j] for j in order))
    for i, j in np.argwhere(matrix.filled(0)) if len(order) <= _MOST_NUMBERED else ():
        colour = "white" if abs(matrix[i, j]) > 0.6 * largest else "black"
        ax.text(j, i, f"{matrix[i, j]:.1f}", ha="center", va="center", fontsize=8, color=colour)
    ax.set(xlabel="to", ylabel="from")
    ax.figure.colorbar(image, ax=ax, label="weight", shrink=0.8)
    return ax


def features(model: Any, n: int = 5, labels: Iterable[Any] | None = None, ax: Any = None) -> Any:
    """Draw the n strongest features of each label, or of those in `labels`, as a row of cells."""
    strongest = strongest_features(weights_of(model), check_count("n", n))
    known = list(strongest)
    shown = [known[j] for j in label_order(known)] if labels is None else list(labels)
    if unknown := [label for label in shown if label not in strongest]:
        raise ValueError(f"the model has no label {unknown[0]!r}")
    matrix = np.full((len(shown), n), np.nan)
    for row, label in zip(matrix, shown, strict=True):
        row[: len(strongest[label])] = [weight for _, weight in strongest[label]]
    ax = _axes(ax, 2 + 1.9 * n, 1 + 0.26 * len(shown))
    largest = np.nanmax(np.abs(matrix), initial=1e-9)
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=largest, aspect="auto")
    for i, label in enumerate(shown):
        for j, (name, weight) in enumerate(strongest[label]):
            colour = "white" if weight > 0.6 * largest else "black"
            ax.text(
                j - 0.47, i, _plain(name), va="center", fontsize=8.5, color=colour, usetex=False
            )
    _name_ticks(ax.xaxis, range(1, n + 1))
    _name_ticks(ax.yaxis, shown)
    ax.set_xlabel("rank")
    ax.figure.colorbar(image, ax=ax, label="weight", aspect=max(10, len(shown)))
    return ax


def trellis(model: Any, x: Any, tokens: Iterable[Any] | None = None, ax: Any = None) -> Any:
    """Draw one sequence's marginals, with the Viterbi path on top. `tokens` names the tokens."""
    marginals, path, classes = model.predict_proba([x])[0], model.predict_single(x), model.classes_
    if not path:
        raise ValueError("the sequence is empty, so there is nothing to draw")
    names, order = token_texts(weights_of(model), x, tokens, len(path)), label_order(classes)
    ax = _axes(ax, max(5, 2.5 + 0.36 * len(path)), max(3.8, 1.6 + 0.19 * len(order)))
    image = ax.imshow(marginals.T[order], cmap="Blues", vmin=0, vmax=1, aspect="auto")
    rows = [order.index(classes.index(label)) for label in path]
    ax.plot(rows, "o-", color="C1", markersize=4, linewidth=1.2, label="Viterbi path")
    ax.set_yticks(int64_range(len(order)) - 0.5, minor=True)
    ax.grid(which="minor", axis="y", color="0.92", linewidth=0.6)
    ax.tick_params(which="minor", length=0)
    _name_ticks(ax.xaxis, names, rotation=50, ha="right", rotation_mode="anchor")
    _name_ticks(ax.yaxis, (classes[j] for j in order))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    ax.figure.colorbar(image, ax=ax, label="probability")
    return ax
