"""python-crfsuite's `Tagger`, over a `Model`."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.compat import recent_models
from fastcrf.compat.current_sequence import CurrentSequence, ScoredSequence, UnreadSequence
from fastcrf.compat.dump import Info, info_of, text_of
from fastcrf.compat.items import ItemSequence, decoded_labels
from fastcrf.core.arrays import Array
from fastcrf.core.atomic import StrPath, refuse_url, write_atomically
from fastcrf.core.concurrency import cached_attribute
from fastcrf.features.labels import Label
from fastcrf.io.stored import crfsuite_file
from fastcrf.model import Model
from fastcrf.predict.predictor import builder_of, corpus_for, weights_of
from fastcrf.predict.quick_tagger import QuickTagger


class _MisuseError(ValueError, RuntimeError):
    """Both at once, since python-crfsuite raises either of them for the same mistake."""


class _Current(threading.local):
    """The sequence that one thread's questions are about."""

    sequence: CurrentSequence | None = None  # None stands for an empty one
    # Once they are asked for: the marginals as a memoryview, which gives an item sooner than NumPy
    # does, and each label's column.
    marginals: tuple[Any, dict[Label, int]] | None = None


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
        refuse_url(name)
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
        model, xseq = self._opened(), kept(xseq)
        if _score(self, xseq) is None:
            _make_current(self, UnreadSequence(model, corpus_for(model, [xseq])))

    def tag(self, xseq: Any = None) -> list[Label]:
        """Return the most probable labels of `xseq`, and make it current; or of the current one."""
        if xseq is None:
            return self._sequence().labels()
        if (labels := _score(self, xseq)) is not None:
            return labels
        if type(xseq) is list:  # callers reuse their dicts and lists
            xseq = [token.copy() if hasattr(token, "copy") else token for token in xseq]
        return _tag_unread(self, xseq)

    def probability(self, yseq: Any) -> float:
        """Return the probability of these labels for the current sequence."""
        sequence, labels = self._current.sequence or self._sequence(), list(yseq)
        try:
            return sequence.probability(labels)
        except ValueError:
            for label in decoded_labels(labels):
                if isinstance(label, (str, int)):
                    self._check_label(label)
            raise

    def marginal(self, y: Any, pos: int) -> float:
        """Return the probability of label `y` at position `pos` of the current sequence."""
        marginals, columns = self._current.marginals or self._find_marginals()
        if not 0 <= pos < len(marginals):
            raise ValueError(f"there is no position {pos} in a sequence of {len(marginals)} tokens")
        try:
            return marginals[pos, columns[y]]
        except KeyError:
            (y,) = decoded_labels([y])
            self._check_label(y)
            return marginals[pos, columns[y]]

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
        return {
            name: value for name, value in vars(self).items() if name not in ("_current", "_quick")
        }

    def _open(self, data: bytes, source: str) -> "contextlib.closing[Tagger]":
        is_crfsuite = data.startswith(crfsuite_file.MAGIC)
        header = data[: crfsuite_file.HEADER.size] if is_crfsuite else None
        self._use(recent_models.opened(data, source), header)
        return contextlib.closing(self)

    def _use(self, model: Model | None, header: bytes | None = None) -> None:
        self._model, self._header, self._current = model, header, _Current()
        vars(self).pop("_quick", None)

    @cached_attribute
    def _quick(self) -> QuickTagger:
        return builder_of(self._opened()).quick

    def _find_marginals(self) -> tuple[Any, dict[Label, int]]:
        found = self._sequence().marginals().data, builder_of(self._opened()).answers.numbers
        self._current.marginals = found
        return found

    def _opened(self) -> Model:
        if self._model is None:
            raise _MisuseError("the tagger has no model; call open first")
        return self._model

    def _sequence(self) -> CurrentSequence:
        return self._current.sequence or UnreadSequence(self._opened(), [()])

    def _check_label(self, label: Any) -> None:
        labels = self.labels()
        if label not in labels:
            if isinstance(labels[0], str) and not isinstance(label, str):
                raise TypeError(f"a label must be a string, not {label!r}") from None
            raise _MisuseError(f"the model has no label {label!r}; see labels()") from None


def _make_current(tagger: Tagger, sequence: CurrentSequence) -> None:
    current = tagger._current  # noqa: SLF001
    current.sequence, current.marginals = sequence, None


def _score(tagger: Tagger, xseq: Any) -> list[Label] | None:
    """If the quick tagger takes a sequence, make that current and return its labels."""
    quick = tagger._quick  # noqa: SLF001
    if (tagged := quick.tag_one(xseq)) is None:
        return None
    _make_current(tagger, ScoredSequence(quick, *tagged))
    return tagged[0].copy()


def _tag_unread(tagger: Tagger, xseq: Any) -> list[Label]:
    """Tag a sequence in the general way. It is hashed again only if a question follows."""
    sequence = UnreadSequence(tagger._opened(), [kept(xseq)])  # noqa: SLF001
    labels = sequence.labels()
    _make_current(tagger, sequence)
    return labels


# For the estimators. As methods, these would be public.


def tagger_of(model: Model) -> Tagger:
    tagger = Tagger()
    tagger._use(model)  # noqa: SLF001
    return tagger


def kept(xseq: Any) -> Any:
    """Return a sequence that can be read again, whatever becomes of the caller's list."""
    return list(xseq) if isinstance(xseq, (list, ItemSequence, Iterator)) else xseq


def tag_with(tagger: Tagger, xseq: Any) -> list[Label]:
    """Tag a sequence and make it current."""
    labels = _score(tagger, xseq)
    return _tag_unread(tagger, xseq) if labels is None else labels


def marginals_with(tagger: Tagger, xseq: Any) -> Array:
    """Return a sequence's marginals and make it current."""
    if _score(tagger, xseq) is None:
        _make_current(tagger, UnreadSequence(tagger._opened(), [kept(xseq)]))  # noqa: SLF001
    return tagger._sequence().marginals()  # noqa: SLF001


def remember_last(tagger: Tagger, X: Any) -> None:
    """Make the last sequence of X current, if it can be had again once X has been read."""
    last = None
    if isinstance(X, (list, tuple, np.ndarray)) or hasattr(X, "iloc"):
        last = [kept(x) for x in getattr(X, "iloc", X)[-1:] if not isinstance(x, Iterator)]
    _make_current(tagger, UnreadSequence(tagger._opened(), last or None))  # noqa: SLF001
