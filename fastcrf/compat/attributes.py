"""The fitted attributes of sklearn-crfsuite's estimator."""

import contextvars
import os
import tempfile
import weakref
from pathlib import Path
from typing import Any

from fastcrf.compat import dump
from fastcrf.compat.tagger import Tagger, tagger_of
from fastcrf.compat.training_log import TrainingLog
from fastcrf.core.concurrency import cached_attribute
from fastcrf.features.labels import Label
from fastcrf.io.stored import crfsuite_file, model_file
from fastcrf.model import Model, on_threads
from fastcrf.predict.predictor import weights_of

# The attributes that are made on first use, in a time that grows with the weights.
_COSTLY = {
    "state_features_",
    "transition_features_",
    "attributes_",
    "num_attributes_",
    "size_",
    "tagger_",
    "training_log_",
}
_is_shown = contextvars.ContextVar("is_shown", default=False)


class _Views:
    """A model's weights as other objects, each made once."""

    def __init__(self, model: Model) -> None:
        self.weights = weights_of(model)
        self.tagger = tagger_of(on_threads(model, model.n_jobs))  # a twin, to make no cycle
        self._path: str | None = None

    @cached_attribute
    def names(self) -> dict[int, str]:
        return dump.attribute_names(self.weights)

    @cached_attribute
    def state_features(self) -> dict[tuple[str, Label], float]:
        return dump.state_features(self.weights, self.names)

    @cached_attribute
    def transition_features(self) -> dict[tuple[Label, Label], float]:
        return dump.transition_features(self.weights)

    def temporary_file(self, keep: bool) -> str:
        """Return a file in CRFsuite's format. Unless it is kept, it goes when the model does."""
        if self._path is None or not os.path.exists(self._path):  # users move it
            data = crfsuite_file.encode(self.weights)
            descriptor, path = tempfile.mkstemp(".crfsuite", "model")
            if not keep:
                weakref.finalize(self, Path(path).unlink, missing_ok=True)
            with open(descriptor, "wb") as stream:
                stream.write(data)
            self._path = path
        return self._path

    def remove_temporary_file(self) -> None:
        if self._path is not None:
            Path(self._path).unlink(missing_ok=True)


def views_of(model: Model) -> _Views:
    """Return the views that are kept with a model. Its pickles and twins leave them out."""
    return vars(model).get("_views") or vars(model).setdefault("_views", _Views(model))


class ModelFile:
    """An estimator's model as a file in CRFsuite's format."""

    def __init__(self, estimator: Any) -> None:
        self._path = getattr(estimator, "model_filename", None)
        self._keep = getattr(estimator, "keep_tempfiles", False)
        self._model = getattr(estimator, "model_", None) if self._path is None else None
        try:
            if self._model is not None:
                crfsuite_file.check_fits(weights_of(self._model))
        except ValueError as error:
            raise AttributeError(f"there is no modelfile, because {error}") from None

    @property
    def name(self) -> str | None:
        """`model_filename`, or a temporary file that is written now, or None before a fit."""
        if self._model is None:
            return self._path and os.fspath(self._path)
        return views_of(self._model).temporary_file(self._keep)

    def cleanup(self) -> None:
        """Remove the temporary file, unless `keep_tempfiles` is set. The model stays."""
        if self._model is not None and not self._keep:
            views_of(self._model).remove_temporary_file()


class CrfsuiteAttributes:
    """The fitted attributes of ``sklearn_crfsuite.CRF``."""

    model_: Model
    history_: list[dict[str, Any]]
    n_weights_: int

    def __dir__(self) -> list[str]:
        """scikit-learn's own reads each attribute, to see if it is there."""
        lists_costly = hasattr(self, "model_") and not _is_shown.get()
        return [
            n for n in object.__dir__(self) if (lists_costly if n in _COSTLY else hasattr(self, n))
        ]

    def _get_fitted_attr_html(self, *args: Any, **kwargs: Any) -> Any:
        """To show an estimator, scikit-learn reads all that `dir` lists."""
        token = _is_shown.set(True)
        try:
            return super()._get_fitted_attr_html(*args, **kwargs)  # type: ignore[misc]
        finally:
            _is_shown.reset(token)

    @property
    def tagger_(self) -> Tagger:
        """A `pycrfsuite.Tagger`, set to the sequence that this thread last predicted."""
        try:  # programs ask once per token, and a call would take as long as the answer
            return self.model_._views.tagger  # type: ignore[attr-defined]  # noqa: SLF001
        except AttributeError:
            return views_of(self.model_).tagger

    @property
    def modelfile(self) -> ModelFile:
        """The model as a file in CRFsuite's format, with a ``name`` and a ``cleanup()``."""
        return ModelFile(self)

    @property
    def state_features_(self) -> dict[tuple[str, Label], float]:
        """The non-zero weights, as ``{(attribute, label): weight}``."""
        return views_of(self.model_).state_features

    @property
    def transition_features_(self) -> dict[tuple[Label, Label], float]:
        """The non-zero transition weights, as ``{(from, to): weight}``."""
        return views_of(self.model_).transition_features

    @property
    def attributes_(self) -> list[str]:
        """The attributes that have a non-zero weight."""
        return list(views_of(self.model_).names.values())

    @property
    def num_attributes_(self) -> int:
        """The length of `attributes_`."""
        return len(views_of(self.model_).names)

    @property
    def size_(self) -> int:
        """The size in bytes of the file that `save` writes."""
        return len(model_file.encode(weights_of(self.model_)))

    @property
    def training_log_(self) -> TrainingLog | None:
        """The history, with ``iterations`` and ``last_iteration``; None before a fit."""
        if not hasattr(self, "history_"):
            return None
        return TrainingLog(self.history_, self.n_weights_, self.model_.classes_)
