"""Scores held-out data during training, and decides when to stop early."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.corpus import Corpus, tokens_in
from fastcrf.features.labels import ids_among
from fastcrf.kernels.arrays import split_runs, take_runs
from fastcrf.lattice import Lattice
from fastcrf.scorer import Scorer
from fastcrf.train.problem import Problem
from fastcrf.weights import Weights


class Holdout:
    def __init__(self, corpus: Corpus, problem: Problem, n_threads: int) -> None:
        if corpus._labels is None or len(corpus._labels.ids) == 0:
            raise ValueError("there are no labelled tokens in X_dev and y_dev")
        self._gold = ids_among(corpus._labels, problem.classes)  # -1 is never predicted
        columns = problem.corpus._columns
        self._corpus = corpus._with(tokens=tokens_in(corpus, columns), columns=columns)
        self._n_threads = n_threads
        self._best_accuracy, self._best_loss = -1.0, math.inf
        self.is_best = False  # did the last weights have the highest accuracy so far?
        self.stale_iterations = 0  # since accuracy or loss last improved

    def evaluate(self, weights: Weights) -> dict[str, Any]:
        """Return the entries for an iteration's history."""
        gold, starts = self._gold, self._corpus._tokens.sequence_starts

        def infer(lattice: Lattice, indices: Sequence[int]) -> list[Any]:
            own = gold[take_runs(starts, np.asarray(indices, np.int64))[1]]
            losses = lattice.posterior().log_z - lattice.path_scores(np.maximum(own, 0))
            paths = split_runs(lattice.best_paths()[0], lattice.starts)
            return list(zip(paths, losses, strict=True))

        paths, losses = zip(*Scorer(weights).run(self._corpus, infer, self._n_threads), strict=True)
        predicted = np.concatenate(paths)
        right = predicted == gold
        sequence_of = np.repeat(np.arange(len(paths)), np.diff(starts))
        scorable = np.isfinite(losses) & (np.bincount(sequence_of, gold < 0, len(paths)) == 0)
        accuracy, loss = float(right.mean()), float(np.sum(losses, where=scorable))

        # Accuracy can stay flat for many early iterations, so a falling loss also counts as progress.
        self.is_best = accuracy > self._best_accuracy
        improved = self.is_best or loss < self._best_loss
        self.stale_iterations = 0 if improved else self.stale_iterations + 1
        self._best_accuracy = max(self._best_accuracy, accuracy)
        self._best_loss = min(self._best_loss, loss)

        n_labels = len(weights.classes)
        groups = gold[right], predicted, gold[gold >= 0]
        counts = np.column_stack([np.bincount(ids, minlength=n_labels) for ids in groups]).tolist()
        return {
            "dev_loss": loss,
            "dev_accuracy": accuracy,
            "dev_sequence_accuracy": float(
                np.mean(np.bincount(sequence_of, ~right, len(paths)) == 0)
            ),
            "dev_counts": dict(zip(weights.classes, counts, strict=True)),
        }
