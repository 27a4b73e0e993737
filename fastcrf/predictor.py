"""The prediction methods that `Model` and `CRF` share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.corpus import Corpus, as_corpus
from fastcrf.features.labels import Label, encode_labels, ids_among, place, sequence_weights
from fastcrf.io import crfsuite_file, model_file
from fastcrf.io.atomic import StrPath, write_atomically
from fastcrf.kernels.arrays import Array, split_runs, starts_of, take_runs
from fastcrf.kernels.threads import thread_count
from fastcrf.lattice import Lattice
from fastcrf.results import PerSequence
from fastcrf.scorer import Inference, Scorer


class Predictor:
    """X is an iterable of sequences in any form that `CRF.fit` takes, or a `Corpus`."""

    n_jobs: int | None

    @property
    def _scorer(self) -> Scorer:
        raise NotImplementedError

    def _run(self, X: Any, infer: Inference) -> PerSequence:
        return PerSequence(self._scorer.run(X, infer, self.n_jobs))

    def _corpus_of(self, X: Any, y: Any) -> Corpus:
        return as_corpus(X, y, None, self._scorer.weights.recipe, thread_count(self.n_jobs))

    def _label_numbers(self, X: Any) -> tuple[Array, Array]:
        """Return every token's predicted label as a number, and where the sequences start."""
        paths = self._run(X, lambda lattice, _: split_runs(lattice.best_paths()[0], lattice.starts))
        return np.concatenate([np.zeros(0, np.int32), *paths]), starts_of(list(map(len, paths)))

    def predict(self, X: Any) -> list[list[Label]]:
        """Return the most probable labels.

        Parameters
        ----------
        X : iterable of sequences, or Corpus

        Returns
        -------
        list of lists of labels
        """
        classes = self._scorer.class_array

        def infer(lattice: Lattice, _: Sequence[int]) -> list[Any]:
            return split_runs(classes[lattice.best_paths()[0]].tolist(), lattice.starts)

        return self._run(X, infer)

    def predict_single(self, xseq: Any) -> list[Label]:
        """Return the most probable labels of one sequence."""
        return self.predict([xseq]).pop()

    def predict_proba(self, X: Any) -> list[Array]:
        """Return each label's probability at each token.

        Parameters
        ----------
        X : iterable of sequences, or Corpus

        Returns
        -------
        list of (T, L) arrays
            Columns are in the order of `classes_`.
        """

        def infer(lattice: Lattice, _: Sequence[int]) -> list[Any]:
            return split_runs(lattice.posterior(marginals=True).marginals, lattice.starts)

        return self._run(X, infer)

    def predict_marginals(self, X: Any) -> list[list[dict[Label, float]]]:
        """Return each label's probability at each token, as dicts. `predict_proba` is faster.

        Parameters
        ----------
        X : iterable of sequences, or Corpus

        Returns
        -------
        list of lists of {label: probability}
        """
        classes = self._scorer.weights.classes

        def infer(lattice: Lattice, _: Sequence[int]) -> list[Any]:
            rows = lattice.posterior(marginals=True).marginals.tolist()
            return split_runs([dict(zip(classes, row)) for row in rows], lattice.starts)  # noqa: B905

        return self._run(X, infer)

    def predict_marginals_single(self, xseq: Any) -> list[dict[Label, float]]:
        """Return a dict of label probabilities for each token of one sequence."""
        return self.predict_marginals([xseq]).pop()

    def predict_pairwise(self, X: Any) -> list[Array]:
        """Return the probability of each pair of labels on each pair of adjacent tokens.

        Parameters
        ----------
        X : iterable of sequences, or Corpus

        Returns
        -------
        list of (T - 1, L, L) arrays
            Item [t, i, j] is p(y[t] = classes_[i], y[t + 1] = classes_[j]).
        """

        def infer(lattice: Lattice, _: Sequence[int]) -> list[Any]:
            pairwise = lattice.posterior(pairwise=True).pairwise
            return [steps[:-1] for steps in split_runs(pairwise, lattice.starts)]

        return self._run(X, infer)

    def log_likelihood(self, X: Any, y: Any = None) -> Array:
        """Return log p(y | x) of each sequence.

        Parameters
        ----------
        X : iterable of sequences, or Corpus
        y : iterable of sequences of labels
            Optional if X is a labelled corpus.

        Returns
        -------
        (n_sequences,) array

        Raises
        ------
        ValueError
            If y holds a label that the model lacks.
        """
        classes = self._scorer.weights.classes
        corpus = self._corpus_of(X, y)
        labels, starts = corpus._labels, corpus._tokens.sequence_starts
        if labels is None:
            raise ValueError("log_likelihood needs y, or a corpus built with labels")
        ids = ids_among(labels, classes)
        if np.any(ids < 0):
            token = int(np.argmin(ids))
            raise ValueError(
                f"{place(starts, token)}: the model has no label "
                f"{labels.classes[labels.ids[token]]!r}; its labels are in classes_"
            )

        def infer(lattice: Lattice, indices: Sequence[int]) -> list[Any]:
            own_ids = ids[take_runs(starts, np.asarray(indices, np.int64))[1]]
            return list(np.minimum(lattice.path_scores(own_ids) - lattice.posterior().log_z, 0))

        return np.array(self._scorer.run(corpus, infer, self.n_jobs))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the share of tokens that `predict` labels rightly.

        Parameters
        ----------
        X : iterable of sequences, or Corpus
        y : iterable of sequences of labels
            Optional if X is a labelled corpus.
        sample_weight : (n_sequences,) array, optional

        Returns
        -------
        float
        """
        predicted, starts = self._label_numbers(X)
        labels = X._labels if isinstance(X, Corpus) and y is None else encode_labels(y, starts)
        if labels is None:
            raise ValueError("score needs y, or a corpus built with labels")
        weights = np.repeat(sequence_weights(sample_weight, len(starts) - 1), np.diff(starts))
        if not weights.any():
            raise ValueError("there are no tokens to score")
        right = predicted == ids_among(labels, self._scorer.weights.classes)
        return float(np.average(right, weights=weights))

    def save(self, path: StrPath) -> None:
        """Write the model to a file that `fastcrf.load` opens. The write is atomic."""
        write_atomically(path, model_file.encode(self._scorer.weights))

    def to_crfsuite(self, path: StrPath) -> None:
        """Write the model in CRFsuite's format. The write is atomic.

        Raises
        ------
        ValueError
            With the reason, if that format cannot hold the model.
        """
        write_atomically(path, crfsuite_file.encode(self._scorer.weights))
