"""Scores held-out data during training."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import split_runs
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.lattice.weights import Weights
from fastcrf.predict.known import Known, as_segments_write_them
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.train.problem.problem import Problem


class Holdout:
    def __init__(self, corpus: EncodedCorpus, problem: Problem, n_threads: int) -> None:
        labels = corpus.labels
        if labels is None or np.all(labels.ids == -1):
            raise ValueError("there are no labelled tokens in X_dev and y_dev")
        classes = problem.shape.labels.classes
        if problem.settings.is_segmented:
            labels = as_segments_write_them(labels, corpus.starts, classes, problem.input_scheme)
        if not set(labels.classes) & set(classes):
            raise ValueError(
                "the held-out data has none of the training labels, but such as "
                f"{labels.classes[0]!r}"
            )
        labels.check_informative(classes, "y_dev")
        self._gold = Known(labels, corpus.starts, classes)
        self.corpus, self._n_threads = corpus.in_columns(problem.columns), n_threads

    def evaluate(self, weights: Weights) -> dict[str, Any]:
        """Return the entries for an iteration's history."""
        gold = self._gold

        def infer(lattice: Any, indices: Sequence[int]) -> list[Any]:
            losses = -gold.log_likelihoods(lattice, indices)
            return list(
                zip(split_runs(lattice.whole().best_labels(), lattice.starts), losses, strict=True)
            )

        paths, losses = zip(
            *LatticeBuilder(weights).run(self.corpus, infer, self._n_threads), strict=True
        )
        predicted = np.concatenate(paths)
        agreement = gold.compared_with(predicted)
        n_labels, n_ids = len(weights.classes), len(gold.permitted)
        n_true = np.bincount(gold.ids[gold.ids >= 0], minlength=n_ids) @ gold.permitted
        n_predicted = np.bincount(predicted[agreement.is_labelled], minlength=n_labels)
        n_right = n_predicted - np.bincount(predicted[agreement.is_wrong], minlength=n_labels)
        return {
            # Sequences that the model cannot produce, as with a new label, add no loss.
            "dev_loss": float(np.sum(losses, where=np.isfinite(losses))),
            "dev_accuracy": agreement.token_accuracy(),
            "dev_sequence_accuracy": agreement.sequence_accuracy(),
            "dev_counts": np.column_stack((n_right, n_predicted, n_true)).tolist(),
        }


def stale_iterations(history: Sequence[dict[str, Any]]) -> int:
    """Count the iterations since the held-out accuracy or loss was at its best.

    Accuracy can stay flat for many early iterations, so a falling loss also counts as progress.
    """
    best_accuracy = np.argmax([record["dev_accuracy"] for record in history])
    return len(history) - 1 - int(max(best_accuracy, np.argmin([r["dev_loss"] for r in history])))
