"""What the scikit-learn estimators share."""

from typing import Any, TypeVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fastcrf.compat.attributes import CrfsuiteAttributes
from fastcrf.features.labels import Label
from fastcrf.model import Model
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.predict.predictor import Predictor, builder_of
from fastcrf.train.fitter import Fitter
from fastcrf.train.loop import Outcome
from fastcrf.train.problem.problem import Problem

_PICKLE_VERSION = 1

Self = TypeVar("Self", bound="Estimator")


class Estimator(Predictor, CrfsuiteAttributes, BaseEstimator):
    warm_start: bool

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
        self._adopt(fitter.fit((X, y), (X_dev, y_dev), sample_weight, earlier, self._check, client))
        return self

    @property
    def classes_(self) -> list[Label]:
        return list(self._builder.weights.classes)

    def _params(self) -> dict[str, Any]:
        return dict(self.get_params(deep=False))

    def _check(self, problem: Problem) -> None:
        """Refuse a problem before the work starts."""

    def _adopt(self, outcome: Outcome) -> None:
        recipe, fitted = outcome.weights.recipe, dict[str, Any]()
        if recipe is not None and recipe.spec["kind"] == "functions":
            fitted["function_weights_"] = outcome.parameters[: len(recipe.functions)].astype(float)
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
        return {"version": _PICKLE_VERSION, "attributes": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this estimator was pickled by a newer fastcrf; upgrade to read it")
        own_class: Any = next(kind for kind in type(self).__mro__ if Estimator in kind.__bases__)
        own_class.__init__(self)  # parameters added since then get their defaults
        self.__dict__.update(state["attributes"])
