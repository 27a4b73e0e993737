"""One fit, from parameters and data to weights: what the estimator and the command line share."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastcrf.corpus import Corpus, as_corpus
from fastcrf.kernels.threads import thread_count
from fastcrf.recipe_choice import choose_recipe
from fastcrf.train.fit import Outcome, Run, train
from fastcrf.train.holdout import Holdout
from fastcrf.train.problem import Problem
from fastcrf.train.progress import progress_bar
from fastcrf.train.settings import make_settings
from fastcrf.weights import Weights


class Session:
    """Made from the estimator's parameters, which it checks before any data is read."""

    def __init__(self, params: Mapping[str, Any]) -> None:
        self.settings, self.n_threads = make_settings(params), thread_count(params.get("n_jobs"))
        self._recipe = choose_recipe(params.get("features"), params.get("template"))
        self._random = _generator(params.get("random_state"))
        self._n_features, self._verbose = params.get("n_features"), bool(params.get("verbose"))

    def fit(
        self,
        data: tuple[Any, Any],
        dev: tuple[Any, Any] = (None, None),
        sample_weight: Any = None,
        earlier: Weights | None = None,
        check: Callable[[Problem], None] | None = None,
    ) -> Outcome:
        """Train on (X, y). `check` may refuse the problem before the work starts."""
        corpus = as_corpus(*data, self._n_features, self._recipe, self.n_threads)
        problem = Problem(corpus, sample_weight, self.settings)
        holdout = self._holdout(*dev, problem)
        if check is not None:
            check(problem)
        with progress_bar(self.settings, self._verbose) as report:
            return train(problem, Run(self.n_threads, self._random, report, holdout, earlier))

    def _holdout(self, X_dev: Any, y_dev: Any, problem: Problem) -> Holdout | None:
        if X_dev is None and y_dev is None:
            return None
        if X_dev is None or (y_dev is None and not isinstance(X_dev, Corpus)):
            raise ValueError("pass both X_dev and y_dev, or neither")
        try:
            corpus = as_corpus(X_dev, y_dev, None, problem.corpus._recipe, self.n_threads)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"in X_dev and y_dev, {error}") from None
        return Holdout(corpus, problem, self.n_threads)


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(0 if random_state is None else random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be an integer from 0 up or a NumPy generator, not {random_state!r}"
        ) from None
