"""The estimator that tunes itself. Pickles refer to this module by name: do not move it."""

import inspect
import math
import numbers
from typing import Any

from fastcrf.base import Estimator
from fastcrf.corpus import Corpus
from fastcrf.distributed.connection import cluster_of
from fastcrf.estimator import CRF
from fastcrf.features.extractors.agreement import CutTokens
from fastcrf.features.labels import sequence_weights
from fastcrf.lattice.weights import Weights
from fastcrf.model import Model
from fastcrf.train.fitter import Fitter
from fastcrf.train.search.fold_fitter import WITHOUT_FEATURE_PARAMS
from fastcrf.train.search.folds import Fold, by_document
from fastcrf.train.search.measures import Measure
from fastcrf.train.search.search import Search


def _check_scorer(scoring: Any) -> None:
    try:
        inspect.signature(scoring).bind("crf", "X", "y")
    except TypeError:
        raise TypeError(
            "scoring must take (crf, X, y); wrap a metric of (y_true, y_pred) in "
            "sklearn.metrics.make_scorer"
        ) from None


class CRFCV(Estimator):
    """A `CRF` that chooses `c1`, `c2` and, for span labels, the balance of precision and recall.

    It scores settings by cross-validation, or on `X_dev`, and then trains on all of X with the
    best. The model is the one that ``CRF(**best_params_)`` gives with the same other parameters.

    The other parameters, the methods and the other fitted attributes are those of `CRF`.

    Parameters
    ----------
    c1, c2 : float or list of floats, optional
        A value to keep, or the values to search among. By default 0 to 10, and 0.003 to 100.
    class_weight : dict or "balanced", optional
        Weights to keep; ``{}`` is none. By default the weight of O is searched.
    cv : int, splitter or list of (train, test) indices, optional
        A number gives so many contiguous folds. By default 5; from 100,000 tokens 3; and from a
        million only the last fifth is held out.
    scoring : {"span_f1", "accuracy", "sequence_accuracy"} or callable, optional
        By default span F1, or accuracy if the labels mark no spans. A callable is a scorer,
        ``f(crf, X, y) -> float``, in which X is a `Corpus`. More is better.
    algorithm : {"lbfgs", "l2sgd"}, default "lbfgs"
    verbose : bool, default False
        Show each setting's score, and then the last fit's progress, on stderr.

    Attributes
    ----------
    best_params_ : dict
        "c1", "c2" and, if it was searched, "class_weight".
    best_score_ : float
        Their mean score on the held-out data.
    cv_results_ : dict of columns
        A row per setting, as in scikit-learn's searches. A setting that was dropped early has NaN
        for its later folds, and a mean that allows for how hard those are.
    """

    warm_start = False

    def __init__(
        self,
        *,
        c1: Any = None,
        c2: Any = None,
        class_weight: Any = None,
        cv: Any = None,
        scoring: Any = None,
        algorithm: str | None = None,
        max_iterations: int | None = None,
        min_freq: float | None = None,
        all_possible_states: bool | None = None,
        all_possible_transitions: bool | None = None,
        num_memories: int | None = None,
        epsilon: float | None = None,
        period: int | None = None,
        delta: float | None = None,
        features: Any = None,
        template: Any = None,
        n_features: int | None = None,
        edge_features: Any = None,
        start_end_weights: bool = False,
        constraints: Any = None,
        initial: Any = None,
        order: int = 1,
        label_parts: str | None = None,
        dtype: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.c1 = c1
        self.c2 = c2
        self.class_weight = class_weight
        self.cv = cv
        self.scoring = scoring
        self.algorithm = algorithm
        self.max_iterations = max_iterations
        self.min_freq = min_freq
        self.all_possible_states = all_possible_states
        self.all_possible_transitions = all_possible_transitions
        self.num_memories = num_memories
        self.epsilon = epsilon
        self.period = period
        self.delta = delta
        self.features = features
        self.template = template
        self.n_features = n_features
        self.edge_features = edge_features
        self.start_end_weights = start_end_weights
        self.constraints = constraints
        self.initial = initial
        self.order = order
        self.label_parts = label_parts
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any = None,
        X_dev: Any = None,
        y_dev: Any = None,
        *,
        groups: Any = None,
        sample_weight: Any = None,
        client: Any = None,
    ) -> "CRFCV":
        """Search, then train on X. If this fails or is interrupted, the earlier model stays.

        Parameters
        ----------
        X, y, client
            As for `CRF.fit`.
        X_dev, y_dev : optional
            Score the settings on these, in place of cross-validation. They are never trained on.
        groups : (n_sequences,) array, optional
            Sequences of one group, such as a document, stay in one fold. A splitter is given them.
            By default they are the documents that `read` has split, if there are enough.
        sample_weight : (n_sequences,) array, optional
            Weighs each sequence in the loss, and in the scores that `scoring` can name.

        Returns
        -------
        self
        """
        params = self._params()
        if callable(self.scoring):
            _check_scorer(self.scoring)
            params["scoring"] = Measure("score", self._call_scorer)
        search = Search(params)
        corpus = search.fitter.corpus(X, y)
        search.fitter.report_coverage(X)
        dev = search.fitter.dev_corpus(X_dev, y_dev, corpus.schema.extractor)
        weights = sequence_weights(sample_weight, len(corpus))
        cluster = cluster_of(client)
        if groups is None and dev is None and isinstance(X, list):
            groups = by_document(
                [x.document if isinstance(x, CutTokens) else None for x in X], self.cv
            )
        found = search.run(corpus, weights, dev, groups, cluster)
        fitter = Fitter(params | WITHOUT_FEATURE_PARAMS | found.params)
        self._adopt(fitter.fit((corpus, None), (dev, None), weights, cluster=cluster))
        self.__dict__.update(
            best_params_=found.params, best_score_=found.score, cv_results_=found.table
        )
        return self

    def _call_scorer(self, weights: Weights, fold: Fold) -> float:
        crf, corpus = CRF(n_jobs=self.n_jobs), Corpus(fold.held_out)
        crf.model_ = Model(weights, self.n_jobs)
        score = self.scoring(crf, corpus, corpus.y)
        if not (isinstance(score, numbers.Real) and math.isfinite(score)):
            raise ValueError(f"scoring must give one finite number, not {score!r}")
        return float(score)
