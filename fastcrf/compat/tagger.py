"""python-crfsuite's `Tagger`, over a `Model`."""

import contextlib
import itertools
import math
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.compat.dump import Info, info_of, text_of
from fastcrf.compat.items import ItemSequence, decoded_labels
from fastcrf.core.atomic import StrPath, write_atomically
from fastcrf.features.labels import Label
from fastcrf.io.stored import crfsuite_file
from fastcrf.lattice.lattice import Lattice
from fastcrf.model import Model, model_from
from fastcrf.predict.predictor import builder_of, corpus_for, weights_of


class _MisuseError(ValueError, RuntimeError):
    """Both at once, since python-crfsuite raises either of them for the same mistake."""


class _Current(threading.local):
    """The sequence that one thread's questions are about."""

    X: Any = ((),)  # an X of just that sequence, or None if it cannot be read again
    marginals: list[dict[Label, float]] | None = None


class Tagger:
    """Labels sequences with a model, and answers questions about the last one.

    Threads may share it: each has its own current sequence.
    """

    _model: Model | None
    _header: bytes | None  # of the CRFsuite file that was opened
    _current: _Current

    def __new__(cls, *args: Any, **kwargs: Any) -> "Tagger":
        self = super().__new__(cls)  # not in __init__, which subclasses do not call
        self._use(None)
        return self

    def open(self, name: StrPath) -> "contextlib.closing[Tagger]":
        """Open a model file: CRFsuite's, or any other that `fastcrf.load` takes.

        Returns
        -------
        A context manager that gives this tagger, and closes it.
        """
        return self._open(Path(os.fsdecode(name)).read_bytes(), os.fsdecode(name))

    def open_inmemory(self, value: bytes) -> "contextlib.closing[Tagger]":
        """Open a model from the contents of its file, as `open` does."""
        return self._open(bytes(memoryview(value)), "the model in memory")

    def close(self) -> None:
        """Let go of the model."""
        self._use(None)

    def labels(self) -> list[Label]:
        """Return the model's labels."""
        return self._opened().classes_

    def set(self, xseq: Any) -> None:
        """Set the sequence that `tag`, `probability` and `marginal` are about."""
        self._remember(corpus_for(self._opened(), [kept(xseq)]))

    def tag(self, xseq: Any = None) -> list[Label]:
        """Return the most probable labels of `xseq`, and make it current; or of the current one."""
        if xseq is None:
            return self._opened().predict(self._sequence())[0]
        if type(xseq) is list:
            try:  # callers reuse their dicts and lists
                xseq = [token.copy() for token in xseq]
            except AttributeError:
                xseq = [token.copy() if hasattr(token, "copy") else token for token in xseq]
        return tag_with(self._opened(), self, xseq)

    def probability(self, yseq: Any) -> float:
        """Return the probability of these labels for the current sequence."""
        model, labels = self._opened(), decoded_labels(yseq)
        if (probability := _path_probability(model, self._sequence(), labels)) is not None:
            return probability
        try:
            return math.exp(model.log_likelihood(self._sequence(), [labels])[0])
        except ValueError:
            for label in labels:
                if isinstance(label, (str, int)):
                    self._check_label(label)
            raise

    def marginal(self, y: Any, pos: int) -> float:
        """Return the probability of label `y` at position `pos` of the current sequence."""
        current = self._current
        if (rows := current.marginals) is None:
            rows = current.marginals = self._opened().predict_marginals(self._sequence())[0]
        if not 0 <= pos < len(rows):
            raise ValueError(f"there is no position {pos} in a sequence of {len(rows)} tokens")
        if y not in (row := rows[pos]):
            (y,) = decoded_labels([y])
            self._check_label(y)
        return row[y]

    def info(self) -> Info:
        """Return the model's contents.

        Returns
        -------
        An object with the dicts ``header``, ``labels``, ``attributes``, ``transitions`` and
        ``state_features``.
        """
        return info_of(weights_of(self._opened()), self._header)

    def dump(self, filename: StrPath | None = None) -> None:
        """Write the model as text, in CRFsuite's layout, to a file or to stdout."""
        text = text_of(self.info())
        if filename is None:
            sys.stdout.write(text)
        else:
            write_atomically(filename, text.encode())

    def __enter__(self) -> "Tagger":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_current"}

    def _open(self, data: bytes, source: str) -> "contextlib.closing[Tagger]":
        is_crfsuite = data.startswith(crfsuite_file.MAGIC)
        header = data[: crfsuite_file.HEADER.size] if is_crfsuite else None
        self._use(model_from(data, source), header)
        return contextlib.closing(self)

    def _use(self, model: Model | None, header: bytes | None = None) -> None:
        self._model, self._header, self._current = model, header, _Current()

    def _opened(self) -> Model:
        if self._model is None:
            raise _MisuseError("the tagger has no model; call open first")
        return self._model

    def _remember(self, X: Any) -> None:
        current = self._current
        current.X, current.marginals = X, None

    def _sequence(self) -> Any:
        """Return the current sequence as an X."""
        if (X := self._current.X) is None:
            raise ValueError("the last prediction left no sequence to ask about; call set with one")
        return X

    def _check_label(self, label: Any) -> None:
        labels = self.labels()
        if label not in labels:
            if isinstance(labels[0], str) and not isinstance(label, str):
                raise TypeError(f"a label must be a string, not {label!r}") from None
            raise _MisuseError(f"the model has no label {label!r}; see labels()") from None


def _path_probability(model: Model, X: Any, labels: list[Any]) -> float | None:
    """Return exp(score - log Z) in a plain chain, or else None.

    `log_likelihood` also takes partial labels, and is several times as slow on one sentence.
    """
    builder = builder_of(model)
    weights = builder.weights
    if weights.space.slots is not None or weights.structure.fixed is not None or weights.edges:
        return None
    numbers = dict(zip(weights.classes, itertools.count()))
    try:
        path = np.array([numbers[label] for label in labels], np.int32)
    except (KeyError, TypeError):
        return None

    def infer(lattice: Any, _: Any) -> list[float | None]:
        if not isinstance(lattice, Lattice) or len(lattice.scores) != len(path):
            return [None]
        states = lattice.scores[np.arange(len(path)), path]
        transition_scores = lattice.transition_scores[
            0, lattice.topology.cells_of(path[:-1], path[1:])
        ]
        score = math.fsum(states.tolist() + transition_scores.tolist())
        return [math.exp(min(score - lattice.log_z()[0], 0))]

    return builder.run(X, infer, 1)[0]


# For the estimators. As methods, these would be public.


def tagger_of(model: Model) -> Tagger:
    tagger = Tagger()
    tagger._use(model)  # noqa: SLF001
    return tagger


def kept(xseq: Any) -> Any:
    """Return a sequence that can be read again, whatever becomes of the caller's list."""
    return list(xseq) if isinstance(xseq, (list, ItemSequence, Iterator)) else xseq


def tag_with(model: Model, tagger: Tagger, xseq: Any) -> list[Label]:
    """Tag a sequence and make it current. It is hashed again only if a question follows."""
    xseq = xseq.copy() if type(xseq) is list else kept(xseq)
    labels = model.predict_single(xseq)
    current = tagger._current  # noqa: SLF001
    current.X, current.marginals = [xseq], None
    return labels


def remember_last(tagger: Tagger, X: Any) -> None:
    """Make the last sequence of X current, if it can be had again once X has been read."""
    last = None
    if isinstance(X, (list, tuple, np.ndarray)) or hasattr(X, "iloc"):
        last = [kept(x) for x in getattr(X, "iloc", X)[-1:] if not isinstance(x, Iterator)]
    tagger._remember(last or None)  # noqa: SLF001
