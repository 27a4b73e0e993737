"""The fitted attributes of sklearn-crfsuite's estimator."""

import functools
import os
import tempfile
import weakref
from pathlib import Path
from typing import Any, NamedTuple

from fastcrf.compat import dump
from fastcrf.compat.tagger import Tagger, tagger_of
from fastcrf.compat.training_log import TrainingLog
from fastcrf.features.labels import Label
from fastcrf.io.stored import crfsuite_file, model_file
from fastcrf.lattice.weights import Weights
from fastcrf.model import Model
from fastcrf.predict.predictor import weights_of


class ModelFile(NamedTuple):
    name: str | None


class _Views:
    """A model's weights as other objects, each made once."""

    def __init__(self, weights: Weights, n_jobs: int | None) -> None:
        self.weights = weights
        self.tagger = tagger_of(Model(weights, n_jobs))
        self._path: str | None = None

    @functools.cached_property
    def names(self) -> dict[int, str]:
        return dump.attribute_names(self.weights)

    @functools.cached_property
    def state_features(self) -> dict[tuple[str, Label], float]:
        return dump.state_features(self.weights, self.names)

    @functools.cached_property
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


_views: "weakref.WeakKeyDictionary[Model, _Views]" = weakref.WeakKeyDictionary()


def views_of(model: Model) -> _Views:
    try:
        return _views[model]
    except KeyError:
        return _views.setdefault(model, _Views(weights_of(model), model.n_jobs))


class CrfsuiteAttributes:
    """The fitted attributes of ``sklearn_crfsuite.CRF``."""

    model_: Model
    history_: list[dict[str, Any]]
    n_weights_: int

    @property
    def tagger_(self) -> Tagger:
        """A `pycrfsuite.Tagger`, set to the sequence that this thread last predicted."""
        return views_of(self.model_).tagger

    @property
    def modelfile(self) -> ModelFile:
        """Its ``name`` is `model_filename`, or a temporary file in CRFsuite's format, or None."""
        if (path := getattr(self, "model_filename", None)) is not None:
            return ModelFile(os.fspath(path))
        if not hasattr(self, "model_"):
            return ModelFile(None)
        try:
            keep = getattr(self, "keep_tempfiles", False)
            return ModelFile(views_of(self.model_).temporary_file(keep))
        except ValueError as error:
            raise AttributeError(f"there is no modelfile, because {error}") from None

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
