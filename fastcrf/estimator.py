"""The linear-chain estimator. Pickles refer to this module by name: do not move it."""

import contextlib
import importlib
import os
import sys
import warnings
import weakref
from pathlib import Path
from typing import Any

from sklearn.exceptions import NotFittedError

from fastcrf.base import Estimator
from fastcrf.compat import recent_models
from fastcrf.compat.parameters import check_parameters
from fastcrf.core.atomic import StrPath, check_writable, refuse_url
from fastcrf.core.concurrency import PerProcessLock
from fastcrf.model import Model, on_threads
from fastcrf.predict.predictor import weights_of
from fastcrf.train.fitter import Fitter
from fastcrf.train.loop import Outcome
from fastcrf.train.problem.problem import Problem
from fastcrf.train.stream import Stream

# Not attributes, because scikit-learn requires that predicting leave an estimator's as they were.
_locks: "weakref.WeakKeyDictionary[CRF, PerProcessLock]" = weakref.WeakKeyDictionary()


class _MadeOnFirstUse:
    """`CRF.model_`, where `fit` has not set it.

    The model is stored under the lock, or it could replace that of a later `partial_fit`.
    """

    def __get__(self, crf: Any, _: type | None = None) -> Any:
        if crf is None:
            return self
        with crf._lock():  # noqa: SLF001
            if "model_" not in vars(crf):
                crf.model_ = crf._make_model()  # noqa: SLF001
            return vars(crf)["model_"]


class CRF(Estimator):
    """A linear-chain conditional random field.

    Training minimises ``sum(-log p(y | x)) + c1 * |w|_1 + c2 * |w|_2^2``. Parameters have the
    names and meanings of sklearn-crfsuite's, and None stands for the default.

    Parameters
    ----------
    algorithm : {"lbfgs", "l2sgd", "ap", "pa", "arow"}, default "lbfgs"
        L-BFGS, stochastic gradient descent, averaged perceptron, passive-aggressive, or adaptive
        regularisation of weights. The last three have losses of their own, and no penalties.
    min_freq : float, default 0
        Leave out a weight whose feature's values sum to less than this in size.
    all_possible_states : bool, default False
        Give every attribute a weight for every label, not only for those it was seen with.
    all_possible_transitions : bool, default False
        Give every pair of labels a weight, not only those seen.
    c1 : float, default 0
        The L1 penalty (lbfgs, l2sgd).
    c2 : float, default 1
        The L2 penalty (lbfgs, l2sgd).
    max_iterations : int
        By default no limit for lbfgs, 1000 for l2sgd, and 100 for the others. From 20 on, lbfgs
        does the work that it takes to end no worse than CRFsuite would in so many iterations.
    num_memories : int
        The number of past steps that lbfgs keeps. By default 6 to 24, more when they are cheap.
    epsilon : float, default 1e-5
        lbfgs stops when ``|gradient| <= epsilon * max(1, |w|)``. ap, pa and arow stop when the
        mean loss per sequence is below it; for them the default is 0.
    period, delta : int and float, default 10 and 1e-5 (1e-6 for l2sgd)
        Stop when the loss fell by less than `delta`, relatively, over `period` steps or passes.
        With c2 > 0 and none of `epsilon`, `period` and `delta` given, lbfgs also stops as soon as
        the gradient shows that it is at the optimum.
    max_linesearch : int, default 20
        The most evaluations in one lbfgs step; three times as many on ill-scaled values.
    calibration_eta, calibration_rate : float, default 0.1 and 2
        The first step size that l2sgd tries, and the factor between tries.
    calibration_samples, calibration_candidates, calibration_max_trials : int, default 1000, 10, 20
        The sequences in a try, the most useful tries in each direction, and the most tries.
    pa_type, c : int and float, default 1 and 1
        The variant of pa (0, 1 or 2), and how aggressive the variants 1 and 2 are.
    error_sensitive, averaging : bool, default True
        Whether pa's margin is the root of the number of mistakes, and whether it averages.
    variance, gamma : float, default 1
        arow's initial variance, and its price for changing weights.
    verbose : bool, default False
        Show a progress bar on stderr.
    model_filename : str or path, optional
        `fit` and `partial_fit` write the model there in CRFsuite's format, and warn if that fails.
        Before a fit, it is read from there.
    keep_tempfiles : bool, default False
        Leave the file that ``modelfile.name`` makes when the model is gone.
    linesearch
        Accepted, and without meaning here.
    trainer_cls : None
    n_jobs : int, optional
        Threads. By default, all the cores that the process may use; -2 is all but one.
    random_state : int, Generator or RandomState, optional
        Seeds the order of sequences in the online trainers. None is the seed 0.
    dtype : {"float32", "float64"}, default "float32"
        "float64" does all work in log space, at many times the cost.
    n_features : int, optional
        Fold attributes into this many columns by their hash, and keep no names.
    features : "text", TextFeatures or list of callables, optional
        With "text", the built-in features: a token is a word, or a tuple of columns.
        `TextFeatures` adds name lists, word clusters or word vectors to those.
        With functions ``f(y_prev, y, x, t) -> float``, one weight for each and no others.
    template : str or path, optional
        Use a CRF++ or Wapiti template, given as its text or its file, on such tokens.
    warm_start : bool, default False
        Start from the present model's weights.
    early_stopping : bool or int, default False
        Stop when neither accuracy nor loss on `X_dev` has improved for this many iterations (True
        is 10), and keep the weights with the best accuracy.
    class_weight : dict or "balanced", optional
        Train so that each label's odds are multiplied by its weight.
    edge_features : bool or list of str, optional
        Give all attributes, or those whose names start with one of these, a weight per label pair.
    start_end_weights : bool, default False
        Learn a weight for starting, and for ending, in each label.
    constraints : {"BIO", "IOBES", "BILOU"} or list of (from, to), optional
        Allow only these transitions, in training and in all prediction. In a pair, None stands for
        the start or the end of the sequence; if no pair has one, any label may be there.
    initial : label or {label: probability}, optional
        Fix the first token's label, or its prior.
    order : int, default 1
        How many labels before it a label depends on.
    label_parts : str, optional
        The sign between the parts of a label, as "|" in "NOUN|Case=Gen". Each part then gets
        weights that all its labels share, beside those of the whole label.
    checkpoint : str or path, optional
        Save progress to this file, and go on from it if it is there. A higher `max_iterations`
        extends the fit.
    hogwild : bool, default False
        Run l2sgd on `n_jobs` threads that share the weights. Results then vary from run to run.

    Attributes
    ----------
    model_ : Model
    classes_ : list of labels, in order of first appearance
    loss_ : float
        The penalised loss of the final weights.
    n_iter_, best_iteration_ : int
        The number of iterations, and the one whose weights were kept.
    n_weights_ : int
        The number of weights trained, with those that ended at 0.
    function_weights_ : array
        With feature functions, the weight of each.
    history_ : list of dicts
        Per iteration: "iteration", "loss", "evaluations", "weight_norm", "active_weights",
        "sequences", and "seconds" since the start. With lbfgs, "solver" says what made the
        iteration: "dual", "lbfgs" or "careful". The loss of a "dual" one is mostly an estimate.
        With `X_dev`, also "dev_loss", "dev_accuracy", "dev_sequence_accuracy" and
        "dev_counts": per label in `classes_`, [right, predicted, true].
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
        linesearch: str | None = None,
        max_linesearch: int | None = None,
        calibration_eta: float | None = None,
        calibration_rate: float | None = None,
        calibration_samples: int | None = None,
        calibration_candidates: int | None = None,
        calibration_max_trials: int | None = None,
        pa_type: int | None = None,
        c: float | None = None,
        error_sensitive: bool | None = None,
        averaging: bool | None = None,
        variance: float | None = None,
        gamma: float | None = None,
        verbose: bool = False,
        model_filename: StrPath | None = None,
        keep_tempfiles: bool = False,
        trainer_cls: None = None,
        *,
        n_jobs: int | None = None,
        random_state: Any = None,
        dtype: Any = None,
        n_features: int | None = None,
        features: Any = None,
        template: Any = None,
        warm_start: bool = False,
        early_stopping: bool | int = False,
        class_weight: Any = None,
        edge_features: Any = None,
        start_end_weights: bool = False,
        constraints: Any = None,
        initial: Any = None,
        order: int = 1,
        label_parts: str | None = None,
        checkpoint: StrPath | None = None,
        hogwild: bool = False,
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
        self.linesearch = linesearch
        self.max_linesearch = max_linesearch
        self.calibration_eta = calibration_eta
        self.calibration_rate = calibration_rate
        self.calibration_samples = calibration_samples
        self.calibration_candidates = calibration_candidates
        self.calibration_max_trials = calibration_max_trials
        self.pa_type = pa_type
        self.c = c
        self.error_sensitive = error_sensitive
        self.averaging = averaging
        self.variance = variance
        self.gamma = gamma
        self.verbose = verbose
        self.model_filename = model_filename
        self.keep_tempfiles = keep_tempfiles
        self.trainer_cls = trainer_cls
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.dtype = dtype
        self.n_features = n_features
        self.features = features
        self.template = template
        self.warm_start = warm_start
        self.early_stopping = early_stopping
        self.class_weight = class_weight
        self.hogwild = hogwild
        self.edge_features = edge_features
        self.start_end_weights = start_end_weights
        self.constraints = constraints
        self.initial = initial
        self.order = order
        self.label_parts = label_parts
        self.checkpoint = checkpoint

    def partial_fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> "CRF":
        """Learn from one more batch of any size, by one pass over it, whatever `algorithm` says.

        A batch may bring new attributes and labels. With `n_features`, memory stays bounded.
        There is no learning rate: a weight moves less the more it has been moved, and `c2` limits
        its first steps. `loss_` is the loss met on this batch, without the penalties.
        The arguments are those of `fit`.

        After an error or Ctrl-C, the model has learnt the whole batch or none of it. Other threads
        may predict meanwhile, or call this too.

        Returns
        -------
        self
        """
        fitter = Fitter(self._params() | {"algorithm": "l2sgd"})
        batch = fitter.corpus(X, y)
        with self._lock():
            stream, history = self._current_stream(), vars(self).get("history_", [])
            if stream is None:
                earlier = self._builder.weights if self.__sklearn_is_fitted__() else None
                stream = Stream(earlier, history[-1].get("sequences") if history else None)
            stream, record = fitter.fit_batch(stream, batch, sample_weight, history, self._check)
            attributes = vars(self) | {
                "_stream": stream,
                "n_weights_": stream.n_weights,
                "loss_": record["loss"],
                "history_": [*history, record],
                "n_iter_": len(history) + 1,
                "best_iteration_": len(history) + 1,
            }
            attributes.pop("model_", None)  # it is made when it is next used
            self.__dict__ = attributes  # in one step, so that Ctrl-C cannot leave half of it
            self._write_model_file()
        return self

    def _lock(self) -> contextlib.AbstractContextManager[Any]:
        """Return the lock that is held while the stream is read or replaced."""
        return (_locks.get(self) or _locks.setdefault(self, PerProcessLock()))()

    def _current_stream(self) -> Stream | None:
        """Return what `partial_fit` has learnt, unless another model has taken its place."""
        stream, model = vars(self).get("_stream"), vars(self).get("model_")
        is_replaced = stream and model and weights_of(model) is not stream.weights_if_made
        return None if is_replaced else stream

    model_ = _MadeOnFirstUse()

    def _make_model(self) -> Model:
        if (stream := self._current_stream()) is not None:
            return Model(stream.weights(), self.n_jobs)
        path = self.model_filename
        if path is None or not os.path.exists(path):
            refuse_url(path or "")
            raise NotFittedError("this CRF is not fitted yet; call fit first")
        model = recent_models.opened(Path(path).read_bytes(), os.fspath(path))
        return on_threads(model, self.n_jobs)

    def __sklearn_is_fitted__(self) -> bool:
        return "_stream" in vars(self) or super().__sklearn_is_fitted__()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock():
            stream, state = self._current_stream(), super().__getstate__()
            state["attributes"].pop("_stream", None)
            if stream is not None:
                state["attributes"]["model_"], state["stream"] = self.model_, stream.state()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "stream" in state:
            self._stream = Stream(self._builder.weights)
            self._stream.restore(state["stream"])

    def _params(self) -> dict[str, Any]:
        check_parameters(params := super()._params())
        return params

    def _check(self, problem: Problem) -> None:
        if self.model_filename is not None:
            check_writable(self.model_filename)
            problem.check_fits_crfsuite()

    def _adopt(self, outcome: Outcome) -> None:
        with self._lock():
            super()._adopt(outcome)
            self.__dict__.pop("_stream", None)
        self._write_model_file()

    def _write_model_file(self) -> None:
        """Only warn of a failure: an error would lose the model in ``crf = CRF().fit(X, y)``."""
        try:
            if self.model_filename is not None:
                self.model_.to_crfsuite(self.model_filename)
        except OSError as error:
            warnings.warn(
                f"model_filename could not be written: {error}. The estimator has the new model, "
                "and the file does not: write it with to_crfsuite or save",
                stacklevel=4,
            )


if __name__ != "fastcrf.estimator":
    # With fastcrf aliased as sklearn_crfsuite, unpickling runs this file under that name too.
    # Hand it the real module, or there would be two classes named CRF.
    sys.modules[__name__] = importlib.import_module("fastcrf.estimator")
