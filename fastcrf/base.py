"""What the scikit-learn estimators share."""

import inspect
from typing import Any, TypeVar

from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from fastcrf import pycrfsuite
from fastcrf.compat.attributes import CrfsuiteAttributes
from fastcrf.compat.eli5_weights import Eli5Support
from fastcrf.compat.overrides import Overridable
from fastcrf.compat.parameters import with_numbers_parsed
from fastcrf.compat.unpickling import complete_alias, translated
from fastcrf.distributed.connection import cluster_of
from fastcrf.features.labels import Label
from fastcrf.model import Model
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.predict.predictor import builder_of
from fastcrf.text_features import TextFeatures, features_like
from fastcrf.train.fitter import Fitter
from fastcrf.train.loop import Outcome
from fastcrf.train.problem.problem import Problem

_PICKLE_VERSION = 1

Self = TypeVar("Self", bound="Estimator")


class Estimator(Overridable, CrfsuiteAttributes, Eli5Support, BaseEstimator):
    """The base of `CRF`, `SemiCRF` and `CRFCV`: fitting, parameters and pickling."""

    warm_start: bool

    def __new__(cls: type[Self], *args: Any, **kwargs: Any) -> Self:
        # Unpickling makes the estimator before it looks for the classes of its attributes.
        complete_alias(pycrfsuite)
        return super().__new__(cls)

    def fit(
        self: Self,
        X: Any,
        y: Any = None,
        X_dev: Any = None,
        y_dev: Any = None,
        *,
        sample_weight: Any = None,
        client: Any = None,
    ) -> Self:
        """Train a model. If this fails or is interrupted, the earlier model stays.

        Parameters
        ----------
        X : iterable of sequences, or Corpus
            A sequence is a list with a dict or list of features per token, or a
            (tokens, features) NumPy or SciPy matrix.
        y : iterable of sequences of labels
            A string or integer per token. Optional if X is a labelled corpus. None, or a set of
            candidates, stands for a label that is not known.
        X_dev, y_dev : optional
            Held-out data, scored after each iteration.
        sample_weight : (n_sequences,) array, optional
            Multiplies each sequence's loss.
        client : dask.distributed.Client, optional
            Spread the data over this cluster's workers.

        Returns
        -------
        self
        """
        fitter = Fitter(self._params())
        earlier = (
            self._builder.weights if self.warm_start and self.__sklearn_is_fitted__() else None
        )
        data, dev, cluster = (X, y), (X_dev, y_dev), cluster_of(client)
        self._adopt(fitter.fit(data, dev, sample_weight, earlier, self._check, cluster))
        return self

    @property
    def classes_(self) -> list[Label]:
        return list(self._builder.weights.classes)

    def set_params(self: Self, **params: Any) -> Self:
        """Set parameters, also those that a subclass leaves out of its signature."""
        for name in self._unlisted().keys() & params.keys():
            setattr(self, name, params.pop(name))
        return super().set_params(**params)

    def __sklearn_clone__(self: Self) -> Self:
        twin = super().__sklearn_clone__()
        vars(twin).update(clone(self._unlisted(), safe=False))
        return twin

    @classmethod
    def _package_class(cls) -> Any:
        """Return the class of this package that `cls` is or extends."""
        return next(kind for kind in cls.__mro__ if Estimator in kind.__bases__)

    def _all_params(self) -> dict[str, Any]:
        """Return every parameter of fastcrf's class, whatever a subclass's signature has."""
        _, *parameters = inspect.signature(self._package_class().__init__).parameters.values()
        return {p.name: getattr(self, p.name, p.default) for p in parameters}

    def _unlisted(self) -> dict[str, Any]:
        """Return the parameters that scikit-learn cannot see in a subclass's signature."""
        listed = self._get_param_names()
        return {name: value for name, value in self._all_params().items() if name not in listed}

    def _params(self) -> dict[str, Any]:
        return with_numbers_parsed(self._all_params())

    def _check(self, problem: Problem) -> None:
        """Refuse a problem before the work starts."""

    def _adopt(self, outcome: Outcome) -> None:
        """Set the fitted attributes from a finished fit."""
        extractor, fitted = outcome.weights.extractor, dict[str, Any]()
        if extractor is not None and extractor.spec["kind"] == "functions":
            fitted["function_weights_"] = outcome.parameters[: len(extractor.functions)].astype(
                float
            )
        self.__dict__.update(  # in one step, so that Ctrl-C cannot leave half of it
            fitted,
            model_=Model(outcome.weights, self.n_jobs),
            loss_=outcome.loss,
            n_iter_=len(outcome.history),
            best_iteration_=outcome.best_iteration,
            n_weights_=len(outcome.parameters),
            history_=outcome.history,
        )
        if not fitted:
            self.__dict__.pop("function_weights_", None)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    @property
    def _builder(self) -> LatticeBuilder:
        try:
            return builder_of(self.model_)
        except AttributeError:
            path = getattr(self, "model_filename", None)
            missing = f", and {path} does not exist" if path else ""
            raise NotFittedError(
                f"this {type(self).__name__} is not fitted yet{missing}; call fit first"
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        # Not scikit-learn's: nothing here depends on its version, so there is nothing to warn of.
        state = {"version": _PICKLE_VERSION, "attributes": (attributes := dict(vars(self)))}
        features = attributes.get("features")
        is_fitted = isinstance(features, TextFeatures) and self.__sklearn_is_fitted__()
        if is_fitted and features == features_like(self._builder.weights.extractor):
            attributes["features"], state["has_text_features"] = "text", True  # the model has them
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "modelfile" in state:  # sklearn-crfsuite's
            state = {"version": _PICKLE_VERSION, "attributes": translated(state)}
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this estimator was pickled by a newer fastcrf; upgrade to read it")
        self._package_class().__init__(self)  # parameters added since then get their defaults
        self.__dict__.update(state["attributes"])
        if state.get("has_text_features"):
            self.features = features_like(self._builder.weights.extractor)
