"""Routes an estimator's predictions as sklearn-crfsuite does, which subclasses rely on.

There, `score` calls `predict`, which calls `predict_single`, which sets the tagger's sequence.
Here a batch takes that slow way only if a subclass has overridden one of those methods.
"""

import contextvars
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

from fastcrf.compat.attributes import views_of
from fastcrf.compat.tagger import marginals_with, remember_last, tag_with
from fastcrf.core.arrays import starts_of
from fastcrf.features.encoded import EncodedCorpus, unwrapped
from fastcrf.features.labels import Label, encode_labels
from fastcrf.model import Model, on_threads
from fastcrf.predict.predictor import Predictor, accuracy, builder_of, weights_of
from fastcrf.results import PerSequence, Row

Method = TypeVar("Method", bound=Callable[..., Any])

# The overrides that a batch is being run through. One of them may call the batch method itself.
_running: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("running", default=())


def _documented(method: Method) -> Method:
    """Give a method the docstring of `Predictor`'s method of the same name."""
    method.__doc__ = getattr(Predictor, method.__name__).__doc__
    return method


def _on_one_model(method: Method) -> Method:
    """Make a method of `Predictor` keep to one model, though another thread may replace it."""

    @functools.wraps(method)
    def forwarded(self: "Overridable", *args: Any, **kwargs: Any) -> Any:
        return method(self._batch_model(), *args, **kwargs)

    return cast(Method, forwarded)


class Overridable(Predictor):
    model_: Model

    predict_proba = _on_one_model(Predictor.predict_proba)
    predict_pairwise = _on_one_model(Predictor.predict_pairwise)
    predict_nbest = _on_one_model(Predictor.predict_nbest)
    predict_spans = _on_one_model(Predictor.predict_spans)
    extract = _on_one_model(Predictor.extract)
    entropy = _on_one_model(Predictor.entropy)
    sample = _on_one_model(Predictor.sample)
    explain = _on_one_model(Predictor.explain)
    log_likelihood = _on_one_model(Predictor.log_likelihood)

    @_documented
    def predict(self, X: Any, known: Any = None, *, decoding: str = "viterbi") -> list[list[Label]]:
        if self._must_call("predict_single", X, known is None and decoding == "viterbi"):
            return _one_by_one(self.predict_single, X)
        return self._having_read(X, self._batch_model().predict(X, known, decoding=decoding))

    @_documented
    def predict_marginals(self, X: Any, known: Any = None) -> list[list[dict[Label, float]]]:
        if self._must_call("predict_marginals_single", X, known is None):
            return _one_by_one(self.predict_marginals_single, X)
        return self._having_read(X, self._batch_model().predict_marginals(X, known))

    @_documented
    def predict_single(self, xseq: Any) -> list[Label]:
        return tag_with(views_of(self._model()).tagger, xseq)

    @_documented
    def predict_marginals_single(self, xseq: Any) -> list[dict[Label, float]]:
        model = self._model()
        return builder_of(model).answers.dicts(marginals_with(views_of(model).tagger, xseq))

    @_documented
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        if not (self._must_call("predict", X) or self._must_call("predict_single", X)):
            return self._having_read(X, self._batch_model().score(X, y, sample_weight))
        rows = self.predict(X)
        starts = starts_of(list(map(len, rows)))
        predicted, gold = encode_labels(rows, starts, name="predict(X)"), encode_labels(y, starts)
        return accuracy(weights_of(self), gold, predicted, starts, sample_weight)

    def _model(self) -> Model:
        try:
            return self.model_
        except AttributeError:
            builder_of(self)  # raises a clearer error if the estimator is not fitted
            raise

    def _batch_model(self) -> Model:
        """Return the model, with the estimator's present `n_jobs`."""
        model = self._model()
        return model if model.n_jobs == self.n_jobs else on_threads(model, self.n_jobs)

    def _must_call(self, name: str, X: Any, is_plain_call: bool = True) -> bool:
        """Say if the method `name` is overridden, and X must go through it. Warn if X cannot."""
        method = getattr(self, name)
        if getattr(method, "__func__", None) is getattr(Overridable, name):
            return False
        if method in _running.get():
            return False
        if is_plain_call and not isinstance(unwrapped(X), EncodedCorpus):
            return True
        warnings.warn(
            f"{type(self).__name__}.{name} is bypassed for a Corpus, known labels and posterior "
            "decoding",
            stacklevel=3,
        )
        return False

    def _having_read(self, X: Any, result: Any) -> Any:
        """Make the last sequence of X the tagger's current one, and return `result`."""
        remember_last(views_of(self.model_).tagger, X)
        return result


def _one_by_one(method: Callable[[Any], Any], X: Any) -> PerSequence:
    token = _running.set((*_running.get(), method))
    try:
        return PerSequence(Row(row) if type(row) is list else row for row in map(method, X))
    finally:
        _running.reset(token)
