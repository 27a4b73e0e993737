"""The scikit-learn estimator."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fastcrf.corpus import as_corpus
from fastcrf.features.labels import Label
from fastcrf.kernels.threads import thread_count
from fastcrf.model import Model
from fastcrf.predictor import Predictor
from fastcrf.scorer import Scorer
from fastcrf.train.fit import train
from fastcrf.train.problem import Problem
from fastcrf.train.progress import progress_bar
from fastcrf.train.settings import make_settings

_PICKLE_VERSION = 1


class CRF(Predictor, BaseEstimator):
    """A linear-chain conditional random field.

    Training minimises ``sum(-log p(y | x)) + c1 * |w|_1 + c2 * |w|_2^2``. Parameters have the
    names and meanings of sklearn-crfsuite's, and None stands for the default.

    Parameters
    ----------
    algorithm : {"lbfgs", "l2sgd"}, default "lbfgs"
    min_freq : float, default 0
        Leave out a weight whose feature's values sum to less than this in size.
    all_possible_states : bool, default False
        Give every attribute a weight for every label, not only for those it was seen with.
    all_possible_transitions : bool, default False
        Give every pair of labels a weight, not only those seen.
    c1 : float, default 0
        The L1 penalty (lbfgs).
    c2 : float, default 1
        The L2 penalty (lbfgs, l2sgd).
    max_iterations : int
        By default no limit for lbfgs and 1000 for l2sgd.
    num_memories : int
        The number of past steps that lbfgs keeps. By default 6 to 24, more when they are cheap.
    epsilon : float, default 1e-5
        lbfgs stops when ``|gradient| <= epsilon * max(1, |w|)``.
    period, delta : int and float, default 10 and 1e-5 (1e-6 for l2sgd)
        Stop when the loss fell by less than `delta`, relatively, over `period` iterations.
    max_linesearch : int, default 20
        The most evaluations in one lbfgs iteration.
    calibration_eta, calibration_rate : float, default 0.1 and 2
        The first step size that l2sgd tries, and the factor between tries.
    calibration_samples, calibration_candidates, calibration_max_trials : int, default 1000, 10, 20
        The sequences in a try, the most useful tries in each direction, and the most tries.
    verbose : bool, default False
        Show a progress bar on stderr.
    n_jobs : int, optional
        Threads. By default, all the cores that the process may use; -2 is all but one.
    random_state : int, Generator or RandomState, optional
        Seeds the order of sequences in the online trainers. None is the seed 0.
    dtype : {"float32", "float64"}, default "float32"
        "float64" does all work in log space, at many times the cost.
    n_features : int, optional
        Fold attributes into this many columns by their hash, and keep no names.

    Attributes
    ----------
    model_ : Model
    classes_ : list of labels, in order of first appearance
    loss_ : float
        The penalised loss of the final weights.
    n_iter_ : int
    n_weights_ : int
        The number of weights trained, with those that ended at 0.
    history_ : list of dicts
        Per iteration: "iteration", "loss", "evaluations", "weight_norm", "active_weights" and
        "seconds" since the start.
    """

    def __init__(
        self,
        algorithm: str | None = None,
        min_freq: float | None = None,
        all_possible_states: bool | None = None,
        all_possible_transitions: bool | None = None,
        c1: float | None = None,
        c2: float | None = None,
        max_iterations: int | None = None,
        num_memories: int | None = None,
        epsilon: float | None = None,
        period: int | None = None,
        delta: float | None = None,
        *,
        max_linesearch: int | None = None,
        calibration_eta: float | None = None,
        calibration_rate: float | None = None,
        calibration_samples: int | None = None,
        calibration_candidates: int | None = None,
        calibration_max_trials: int | None = None,
        verbose: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        dtype: Any = None,
        n_features: int | None = None,
    ) -> None:
        self.algorithm = algorithm
        self.min_freq = min_freq
        self.all_possible_states = all_possible_states
        self.all_possible_transitions = all_possible_transitions
        self.c1 = c1
        self.c2 = c2
        self.max_iterations = max_iterations
        self.num_memories = num_memories
        self.epsilon = epsilon
        self.period = period
        self.delta = delta
        self.max_linesearch = max_linesearch
        self.calibration_eta = calibration_eta
        self.calibration_rate = calibration_rate
        self.calibration_samples = calibration_samples
        self.calibration_candidates = calibration_candidates
        self.calibration_max_trials = calibration_max_trials
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.dtype = dtype
        self.n_features = n_features

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> "CRF":
        """Train a model. If this fails or is interrupted, the earlier model stays.

        Parameters
        ----------
        X : iterable of sequences, or Corpus
            A sequence is a list with a dict or list of features per token, or a
            (tokens, features) NumPy or SciPy matrix.
        y : iterable of sequences of labels
            A string or integer per token. Optional if X is a labelled corpus.
        sample_weight : (n_sequences,) array, optional
            Multiplies each sequence's loss.

        Returns
        -------
        self
        """
        settings = make_settings(self.get_params(deep=False))
        n_threads, random = thread_count(self.n_jobs), _generator(self.random_state)
        problem = Problem(as_corpus(X, y, self.n_features, n_threads), sample_weight, settings)
        with progress_bar(settings, self.verbose) as report:
            outcome = train(problem, n_threads, random, report)
        self.__dict__.update(  # in one step, so that Ctrl-C cannot leave half of it
            model_=Model(outcome.weights, self.n_jobs),
            loss_=outcome.loss,
            n_iter_=len(outcome.history),
            n_weights_=problem.weight_set.size,
            history_=outcome.history,
        )
        return self

    model_: Model

    @property
    def _scorer(self) -> Scorer:
        if not hasattr(self, "model_"):
            raise NotFittedError("this CRF is not fitted yet; call fit first")
        return self.model_._scorer

    @property
    def classes_(self) -> list[Label]:
        return list(self._scorer.weights.classes)

    def __getstate__(self) -> dict[str, Any]:
        # Not scikit-learn's: nothing here depends on its version, so there is nothing to warn of.
        return {"version": _PICKLE_VERSION, "attributes": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this CRF was pickled by a newer fastcrf; upgrade to read it")
        CRF.__init__(self)  # parameters added since then get their defaults
        self.__dict__.update(state["attributes"])


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(0 if random_state is None else random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be an integer from 0 up or a NumPy generator, not {random_state!r}"
        ) from None
