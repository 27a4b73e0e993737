"""The prediction methods that `Model` and the estimators share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, split_runs, starts_of
from fastcrf.core.atomic import StrPath, write_atomically
from fastcrf.core.checks import check_count, make_generator
from fastcrf.explain.explanation import Explanation, TokenExplanation
from fastcrf.features.building import as_corpus
from fastcrf.features.encoded import EncodedCorpus, unwrapped
from fastcrf.features.labels import Label, Labels, encode_labels, sequence_weights
from fastcrf.io.stored import crfsuite_file, model_file
from fastcrf.jit.threads import thread_count
from fastcrf.lattice.lattice import Lattice
from fastcrf.lattice.weights import Weights
from fastcrf.predict.attribution import rivals, token_texts
from fastcrf.predict.extraction import extract_spans
from fastcrf.predict.known import Known, as_the_model_writes_them
from fastcrf.predict.lattice_builder import Inference, LatticeBuilder
from fastcrf.results import PerSequence, Row, Span


def _labels_for(X: Any, y: Any, starts: Array, name: str) -> Labels:
    corpus = unwrapped(X)
    labels = (
        corpus.labels
        if isinstance(corpus, EncodedCorpus) and y is None
        else encode_labels(y, starts, name=name)
    )
    if labels is None:
        raise ValueError("labels are needed: pass y, or a corpus built with y")
    return labels


class Predictor:
    """In every method, X is an iterable of sequences in any form that `fit` takes, or a `Corpus`.

    `known` has a list per sequence, or None. Each token has a label, a set of them, or None.
    Only paths that fit are considered, and probabilities are conditional on that.
    """

    n_jobs: int | None

    @property
    def _builder(self) -> LatticeBuilder:
        raise NotImplementedError

    def _run(self, X: Any, infer: Inference, known: Any = None) -> PerSequence:
        if known is None:
            return PerSequence(self._builder.run(X, infer, self.n_jobs))
        corpus, given = self._labelled(X, known, "known")
        return self._run(
            corpus, lambda lattice, indices: infer(given.mask(lattice, indices), indices)
        )

    def _labelled(self, X: Any, y: Any, name: str) -> tuple[EncodedCorpus, Known]:
        corpus = corpus_for(self, X)
        weights, starts = self._builder.weights, corpus.starts
        labels = as_the_model_writes_them(_labels_for(corpus, y, starts, name), starts, weights)
        return corpus, Known(labels, starts, weights.classes).check()

    def predict(self, X: Any, known: Any = None, *, decoding: str = "viterbi") -> list[list[Label]]:
        """Return the most probable labels.

        Parameters
        ----------
        X : iterable of sequences, or Corpus
        known : iterable of sequences, optional
            Per token, its label, a set of candidates, or None. Decoding works around these.
        decoding : {"viterbi", "posterior"}, default "viterbi"
            The most probable path, or the allowed path with the most labels expected to be right.

        Returns
        -------
        list of lists of labels

        Raises
        ------
        ValueError
            If `known` and the constraints leave no path.
        """
        if decoding not in ("viterbi", "posterior"):
            raise ValueError(f"decoding must be 'viterbi' or 'posterior', not {decoding!r}")
        builder = self._builder
        decode = Lattice.best_labels if decoding == "viterbi" else Lattice.most_right_labels

        def infer(lattice: Any, _: Sequence[int]) -> list[Any]:
            return builder.answers.labels(decode(lattice.whole()), lattice.starts, Row)

        if known is not None or decoding != "viterbi" or type(X) is not list:
            return self._run(X, infer, known)
        labels = PerSequence(builder.quick.first_labels(X, self.n_jobs))
        if len(labels) < len(X):
            labels += builder.run(X, infer, self.n_jobs, len(labels))
        return labels

    def predict_single(self, xseq: Any) -> list[Label]:
        """Return the most probable labels of one sequence."""
        tagged = self._builder.quick.tag_one(xseq)
        return list(self.predict([xseq])[0]) if tagged is None else tagged[0]

    def predict_proba(self, X: Any, known: Any = None) -> list[Array]:
        """Return each label's probability at each token. X and `known` are as for `predict`.

        Returns
        -------
        list of (T, L) arrays
            Columns are in the order of `classes_`.
        """

        def infer(lattice: Any, _: Sequence[int]) -> list[Any]:
            return split_runs(lattice.posterior(marginals=True).marginals, lattice.starts)

        return self._run(X, infer, known)

    def predict_marginals(self, X: Any, known: Any = None) -> list[list[dict[Label, float]]]:
        """Return what `predict_proba` does, more slowly, as a dict per token.

        Returns
        -------
        list of lists of {label: probability}
        """
        answers = self._builder.answers

        def infer(lattice: Any, _: Sequence[int]) -> list[Any]:
            dicts = answers.dicts(lattice.posterior(marginals=True).marginals)
            return list(map(Row, split_runs(dicts, lattice.starts)))

        return self._run(X, infer, known)

    def predict_marginals_single(self, xseq: Any) -> list[dict[Label, float]]:
        """Return a dict of label probabilities for each token of one sequence."""
        builder = self._builder
        if (tagged := builder.quick.tag_one(xseq)) is None:
            return list(self.predict_marginals([xseq])[0])
        return builder.answers.dicts(builder.quick.marginals(tagged[1]))

    def predict_pairwise(self, X: Any, known: Any = None) -> list[Array]:
        """Return the probabilities of adjacent labels. X and `known` are as for `predict`.

        Returns
        -------
        list of (T - 1, L, L) arrays
            Item [t, i, j] is p(y[t] = classes_[i], y[t + 1] = classes_[j]).
        """
        n_labels = len(self._builder.weights.classes)

        def infer(lattice: Any, _: Sequence[int]) -> list[Any]:
            pairs = np.minimum(lattice.posterior(pairs="token").pairs, 1).reshape(
                -1, n_labels, n_labels
            )
            return [steps[1:] for steps in split_runs(pairs, lattice.starts)]

        return self._run(X, infer, known)

    def predict_nbest(
        self, X: Any, n: int, known: Any = None
    ) -> list[list[tuple[list[Label], float]]]:
        """Return the n most probable labellings, exactly. X and `known` are as for `predict`.

        Returns
        -------
        list of lists of (labels, probability)
            The best first. There are fewer than n if fewer are allowed.
        """
        classes, n = self._builder.class_array, check_count("n", n)

        return self._run(X, lambda lattice, _: lattice.whole().most_probable(n, classes), known)

    def predict_spans(self, X: Any, known: Any = None) -> list[list[Span]]:
        """Return the spans of the best labelling. X and `known` are as for `predict`.

        Labels such as B-PER and I-PER are read as `metrics` reads them. With other labels, each run
        of one label is a span. Stacked labels give nested spans, the outer before the inner.

        Returns
        -------
        list of lists of Span(start, end, label, probability)
            `end` is one past the last token. `probability` is that of just this span, with these
            bounds and this label, summed over all labellings of the other tokens.
        """
        rules = self._builder.span_rules

        def infer(lattice: Any, _: Sequence[int]) -> list[Any]:
            rows, probabilities = lattice.whole().best_spans(rules)
            starts = lattice.starts.tolist()
            spans = [list[Span]() for _ in starts[1:]]
            for (s, first, end, kind), p in zip(rows.tolist(), probabilities.tolist(), strict=True):
                spans[s].append(Span(first - starts[s], end - starts[s], rules.names[kind], p))
            return spans

        return self._run(X, infer, known)

    def extract(
        self,
        texts: Any,
        tokeniser: Callable[[str], Any] | None = None,
        *,
        split: str | Callable[[str], Any] | None = None,
    ) -> list[list[Span]]:
        """Find the spans in raw text, with a model that makes its own features from words.

        Parameters
        ----------
        texts : iterable of str
            In any script. Unless they are split, they should be about as long as those in training.
        tokeniser : callable, optional
            Cuts a text as the training data was cut, in place of the built-in tokeniser. It returns
            words, ``(start, end)`` pairs, or tokens with a ``text``, as spaCy's have.
        split : {"lines", "paragraphs", "sentences", "none"} or callable, optional
            Tags each text in pieces, by default as in training. A function returns the pieces as a
            tokeniser returns tokens. Offsets count in the whole text.

        Returns
        -------
        list of lists of Span(start, end, label, probability)
            As from `predict_spans`, but in characters: ``text[start:end]`` is the span.
        """
        return extract_spans(texts, tokeniser, split, self._builder.weights, self.predict_spans)

    def entropy(self, X: Any, known: Any = None) -> Array:
        """Return the entropy of each sequence's labelling, in nats: high where the model is unsure.

        Returns
        -------
        (n_sequences,) array
        """
        return np.array(
            self._run(X, lambda lattice, _: list(lattice.whole().entropies()), known).tolist()
        )

    def sample(
        self, X: Any, n: int = 1, random_state: Any = None, known: Any = None
    ) -> list[list[list[Label]]]:
        """Draw n labellings of each sequence from the model. X and `known` are as for `predict`.

        Returns
        -------
        list with, per sequence, n lists of labels
        """
        classes = self._builder.class_array
        n = check_count("n", n)
        random = make_generator(random_state)

        def infer(lattice: Any, _: Sequence[int]) -> list[Any]:
            draws = classes[lattice.whole().sampled_labels(n, random)]
            return [
                sequence_draws.T.tolist() for sequence_draws in split_runs(draws, lattice.starts)
            ]

        return self._run(X, infer, known)

    def explain(self, x: Any, tokens: Any = None) -> Explanation:
        """Say why each token of one sequence gets its label rather than the runner-up.

        Parameters
        ----------
        x : one sequence
        tokens : list of str, optional
            What to call the tokens. By default their words if the model takes raw tokens, or else
            their positions.

        Returns
        -------
        Explanation
            It prints as text, and shows as HTML in a notebook. Its `tokens` have `label`,
            `probability`, `runner_up`, `margin` and `contributions`; `spans` are `predict_spans`'s.
        """
        x = list(x) if isinstance(x, Iterator) else x
        weights, (marginals,) = self._builder.weights, self.predict_proba([x])
        rows = zip(
            token_texts(weights, x, tokens, len(marginals)),
            marginals,
            rivals(self._builder, x),
            strict=True,
        )
        explained = [
            TokenExplanation(text, weights.classes[j], float(p[j]), *rival)
            for text, p, (j, rival) in rows
        ]
        return Explanation(explained, self.predict_spans([x])[0])

    def log_likelihood(self, X: Any, y: Any = None) -> Array:
        """Return log p(y | x) of each sequence.

        Parameters
        ----------
        X : iterable of sequences, or Corpus
        y : iterable of sequences of labels
            Optional if X is a labelled corpus. None and sets of labels are summed over.

        Returns
        -------
        (n_sequences,) array
            -inf where y breaks the constraints.

        Raises
        ------
        ValueError
            If y holds a label that the model lacks.
        """
        corpus, gold = self._labelled(X, y, "y")
        return np.array(
            self._run(corpus, lambda *batch: list(gold.log_likelihoods(*batch))).tolist()
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the share of labelled tokens that `predict` gets right.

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
        predicted, starts = label_numbers(self, X)
        gold, weights = _labels_for(X, y, starts, "y"), self._builder.weights
        return accuracy(weights, gold, Labels(weights.classes, predicted), starts, sample_weight)

    def save(self, path: StrPath) -> None:
        """Write the model to a file that `fastcrf.load` opens. The write is atomic."""
        write_atomically(path, model_file.encode(self._builder.weights))

    def to_crfsuite(self, path: StrPath) -> None:
        """Write the model in CRFsuite's format. The write is atomic.

        Raises
        ------
        ValueError
            With the reason, if that format cannot hold the model.
        """
        write_atomically(path, crfsuite_file.encode(self._builder.weights))

    def to_wapiti(self, path: StrPath) -> None:
        """Write a model that was trained with a template in Wapiti's format. The write is atomic.

        Raises
        ------
        ValueError
            With the reason, if Wapiti could not give the same labels.
        """
        from fastcrf.io.stored import wapiti_file

        write_atomically(path, wapiti_file.encode(self._builder.weights))


# For the rest of the package. As methods, these would be public.


def builder_of(model: Predictor) -> LatticeBuilder:
    return model._builder  # noqa: SLF001


def weights_of(model: Predictor) -> Weights:
    return builder_of(model).weights


def corpus_for(model: Predictor, X: Any) -> EncodedCorpus:
    """Hash X as the model would."""
    return as_corpus(X, None, None, weights_of(model).extractor, thread_count(model.n_jobs))


def accuracy(
    model: Weights, gold: Labels, predicted: Labels, starts: Array, sample_weight: Any
) -> float:
    """Return what `Predictor.score` does, given the predictions."""
    gold.check_informative(model.classes)
    gold = as_the_model_writes_them(gold, starts, model)
    agreement = gold.compared_with(predicted.ids, predicted.classes, starts)
    return agreement.token_accuracy(sequence_weights(sample_weight, len(starts) - 1))


def label_numbers(model: Predictor, X: Any, known: Any = None) -> tuple[Array, Array]:
    """Return every token's predicted label as a number, and where the sequences start."""
    paths = model._run(  # noqa: SLF001
        X, lambda lattice, _: split_runs(lattice.whole().best_labels(), lattice.starts), known
    )
    return np.concatenate([np.zeros(0, np.int32), *paths]), starts_of(list(map(len, paths)))
