"""A trained model, apart from how it was trained."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastcrf.core.atomic import StrPath, refuse_url
from fastcrf.features.extractors.factory import with_transformer_at
from fastcrf.features.labels import Label
from fastcrf.io.stored import crfsuite_file, model_file
from fastcrf.jit.threads import check_n_jobs
from fastcrf.lattice.weights import Weights
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.predict.predictor import Predictor, builder_of


class Model(Predictor):
    """Immutable weights and labels, with every prediction method of `CRF`.

    Get one from `load` or from a fitted estimator's ``model_``. Threads may share it.
    """

    def __init__(self, weights: Weights, n_jobs: int | None = None) -> None:
        self._lattice_builder = LatticeBuilder(weights)
        self.n_jobs = n_jobs

    @property
    def _builder(self) -> LatticeBuilder:
        return self._lattice_builder

    @property
    def classes_(self) -> list[Label]:
        """The labels, in the order of the columns of `predict_proba`."""
        return list(self._builder.weights.classes)

    def __repr__(self) -> str:
        weights = self._builder.weights
        return f"<Model with {len(weights.classes)} labels and {weights.states.size} state weights>"

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the model file, and so shares its version and its promise.
        weights = self._builder.weights
        functions = weights.extractor.functions if weights.extractor else ()
        return {"file": model_file.encode(weights), "functions": functions, "n_jobs": self.n_jobs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        weights = model_file.decode(state["file"], "the pickled model", state["functions"])
        Model.__init__(self, weights, state["n_jobs"])


def load(
    path: StrPath,
    features: Any = None,
    *,
    n_jobs: int | None = None,
    transformer: StrPath | None = None,
) -> Model:
    """Open a model saved by fastcrf, CRFsuite or Wapiti. This runs no code from the file.

    It may also be a pickled estimator of fastcrf or sklearn-crfsuite, plain or from joblib.
    The model is then read out of the pickle, which is not unpickled.

    Parameters
    ----------
    path : str or path
    features : list of callables, optional
        The feature functions that the model was trained with, or a `SemiCRF`'s segment function.
        They are checked by name.
    n_jobs : int, optional
        Threads for large batches. By default, all the cores that the process may use.
    transformer : str or path, optional
        Where the model's transformer is now, if it has moved or the hub cannot be reached.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        If the file is no model, or is truncated, altered, or from a newer release.
    """
    refuse_url(path)
    check_n_jobs(n_jobs)
    model = model_from(Path(path).read_bytes(), os.fspath(path), features, n_jobs)
    if transformer is None:
        return model
    weights = builder_of(model).weights
    moved = with_transformer_at(weights.extractor, transformer)
    return Model(replace(weights, extractor=moved), n_jobs)


def on_threads(model: Model, n_jobs: int | None) -> Model:
    """Return another model with the same weights, tables and caches."""
    twin = object.__new__(Model)
    vars(twin).update(_lattice_builder=builder_of(model), n_jobs=n_jobs)
    return twin


def model_from(data: bytes, source: str, features: Any = None, n_jobs: int | None = None) -> Model:
    """Open the contents of a file as `load` does. Errors name `source`."""
    if not data.startswith((model_file.FORMAT.magic, crfsuite_file.MAGIC)):
        from fastcrf.io.stored import pickled_estimator, wapiti_file  # late: they slow the start

        if wapiti_file.is_model(data):
            return Model(wapiti_file.decode(data, source), n_jobs)
        if pickled_estimator.looks_like_pickle(data):
            data = pickled_estimator.model_bytes(data, source)
    if data and crfsuite_file.MAGIC.startswith(data[:4]):
        return Model(crfsuite_file.decode(data, source), n_jobs)
    functions = [features] if callable(features) else list(features or ())
    return Model(model_file.decode(data, source, functions), n_jobs)
