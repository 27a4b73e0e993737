"""Saves a fit as it goes, and takes it up again."""

import contextlib
import hashlib
import signal
import time
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.atomic import StrPath, atomic_file, check_writable
from fastcrf.core.interrupts import DeferredSignal, deferring_signals
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.io.stored import container
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import LEAST_PROMISED_LIMIT, State
from fastcrf.train.solvers.table import solver_of

FORMAT = container.Format("fastcrf checkpoint", b"fastcrfK", 4)

_WORK_PER_SAVE = 20  # train for this many times as long as a save takes
_SHORTEST_INTERVAL = 1.0
_START = "the start"
# Settings that are no part of a fit's identity: they follow from the others, or have no effect.
_NOT_IDENTIFYING = (
    "stops_on_bound",
    "has_chosen_limit",
    "has_chosen_epsilon",
    "epsilon_factor",
    "linesearch",
    "needs_dense_transitions",
)


class Progress(NamedTuple):
    """A fit so far."""

    best: Array  # the weights that it would end with
    loss: float  # theirs
    best_iteration: int
    history: list[dict[str, Any]]
    state: State | None = None  # None before the first iteration, and after the end
    finished: bool = False  # by itself, not by `max_iterations`
    is_exact: bool = False  # `loss` is no running estimate
    support: Array | None = None  # of `best`, if its iteration gave one. It is not saved

    @property
    def spent(self) -> float:
        return (self.state and self.state.spent) or 0

    def is_at(self, limit: int) -> bool:
        """Say if this `max_iterations` ends the fit here."""
        return 0 < limit <= len(self.history) or LEAST_PROMISED_LIMIT <= limit <= self.spent


def _digest(corpus: EncodedCorpus, *more: Array) -> str:
    """Digest the data, whatever its shards."""
    columns, labels = corpus.schema.columns, corpus.labels
    assert labels is not None
    digest = hashlib.sha256(repr((labels.classes, labels.sets, columns.size)).encode())
    hashes = [columns.hashes] if isinstance(columns, Vocabulary) else []
    for array in (corpus.starts, labels.ids, *hashes, *more):
        digest.update(np.ascontiguousarray(array).data)
    fields, n_entries = [hashlib.sha256() for _ in range(4)], 0
    for tokens, _ in corpus.shards:
        if tokens.dense is not None:
            digest.update(tokens.dense.values.reshape(-1).data)
        real = np.flatnonzero((tokens.values != 0) & (tokens.values != 1))
        arrays = np.diff(tokens.token_starts), tokens.columns, real + n_entries, tokens.values[real]
        for field, array in zip(fields, arrays, strict=True):
            field.update(array.data)
        n_entries += len(tokens.columns)
    digest.update(b"".join(field.digest() for field in fields))
    return f"{len(corpus):,} sequences with the digest {digest.hexdigest()[:16]}"


def predates_blocks(path: StrPath) -> bool:
    """Say if a fit was begun with all its numbers read by name, which orders its weights."""
    try:
        return not container.header_of(FORMAT, Path(path)).get("uses_block", False)
    except (OSError, ValueError):  # it is not there yet, or `Checkpoint` will say what is wrong
        return False


def _shown(value: Any) -> str:
    """Return a setting as text that is the same in every process."""
    if isinstance(value, (set, frozenset, dict)):
        return repr(sorted(value.items() if isinstance(value, dict) else value, key=repr))
    return repr(value)


class Checkpoint:
    def __init__(
        self,
        path: StrPath,
        problem: Problem,
        dev: EncodedCorpus | None,
        seed: int,
        uses_block: bool,
    ) -> None:
        check_writable(path)
        self._path = Path(path)
        defaults = asdict(Settings())  # left out, so that a setting added later is no difference
        self._identity = {
            name: _shown(value)
            for name, value in vars(problem.settings).items()
            if _shown(value) != _shown(defaults[name]) and name not in _NOT_IDENTIFYING
        }
        self._identity["data"] = _digest(problem.corpus, *(part.weights for part in problem.parts))
        self._identity["held-out data"] = "none" if dev is None else _digest(dev)
        self._identity["random_state"] = str(seed)
        self._uses_block = uses_block  # see `predates_blocks`
        self._solver = solver_of(problem.settings)
        self._limit = problem.settings.max_iterations * problem.settings.has_chosen_limit
        self._due = self._last_seconds = 0.0
        self._deferred: DeferredSignal | None = None
        self._failure, self._is_current = "", True

    def load(self, start: Array) -> Progress | None:
        """Return the progress of the fit that starts from these weights, if it has any."""
        digest = hashlib.sha256(start.data).hexdigest()[:16]
        self._identity[_START] = f"weights with the digest {digest}" if start.any() else "zero"
        if not self._path.exists():
            return None
        progress, saved = self._read()
        saved.setdefault(_START, self._identity[_START])  # version 1 did not keep it
        differences = {
            name: f"{name} was {saved.get(name, 'the default')} and is "
            f"{self._identity.get(name, 'the default')}"
            for name in sorted({*saved, *self._identity})
            if saved.get(name) != self._identity.get(name)
        }
        is_extensible = not 0 < self._limit < len(progress.history)
        if is_extensible:
            differences.pop("max_iterations", None)
        has_ended = progress.finished or progress.is_at(int(saved.get("max_iterations", 0)))
        is_result = start.any() and np.array_equal(progress.best.astype(start.dtype), start)
        if has_ended and is_result and differences.keys() <= {_START, "max_iterations"}:
            return None  # a warm start from that fit's result, so nothing is lost with its file
        if differences or progress.best.shape != start.shape:
            raise ValueError(
                f"{self._path} is the checkpoint of another fit: "
                f"{'; '.join(differences.values()) or 'its size differs'}. "
                "Repeat that fit, or remove the file to start afresh"
            )
        return progress

    def _read(self) -> tuple[Progress, dict[str, str]]:
        """Return the progress, and the identity of its fit."""
        version, header, arrays = container.decode(FORMAT, self._path.read_bytes(), str(self._path))
        try:
            saved, history = dict(header["identity"]), header["history"]
            finished = header["finished"]
            if version == 1 and saved.get("max_iterations") == str(len(history)):
                finished = False  # it only met its limit: go on from its weights, with no state
            best = arrays.pop("best")
            figures = header["loss"], header["best_iteration"]
            state = self._state_from(version, header, arrays) if arrays else None
            is_exact = header.get("is_exact", False)
            return Progress(best, *figures, history, state, finished, is_exact), saved
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self._path} is not a valid {FORMAT.name}: {error}") from None

    def _state_from(self, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> State:
        if version < 3:
            state = self._solver.upgraded(arrays)
        else:
            state = State(header["phase"], arrays, header.get("spent"))
        if missing := set(self._solver.state_arrays[state.phase]) - state.arrays.keys():
            raise ValueError(f"its solver's state lacks {sorted(missing)}")
        return state

    def save(self, progress: Progress) -> None:
        """A failure does not end the fit: the next save may work, and the model matters more."""
        began, header = time.monotonic(), progress._asdict() | {"identity": self._identity}
        state = progress.state or State("", {})
        del header["state"], header["support"]
        header |= {"phase": state.phase, "spent": state.spent, "uses_block": self._uses_block}
        arrays = {"best": header.pop("best"), **state.arrays}
        contents = container.Contents(
            FORMAT.version, header, {k: np.asarray(v) for k, v in arrays.items()}
        )
        try:
            with atomic_file(self._path) as stream:
                container.write(stream, FORMAT, contents)
        except OSError as error:
            self._failure, self._is_current = str(error), False
        else:
            self._is_current = True
        now = time.monotonic()
        # The quicker of two, or one stall of the disk would leave a long stretch unsaved.
        seconds, self._last_seconds = min(now - began, self._last_seconds), now - began
        self._due = now + max(_WORK_PER_SAVE * seconds, _SHORTEST_INTERVAL)

    def report_failure(self) -> None:
        if self._failure:
            sequel = "A later save worked" if self._is_current else "The file lacks the result"
            warnings.warn(
                f"the checkpoint could not be written: {self._failure}. Training went on, and the "
                f"model is whole. {sequel}",
                stacklevel=2,
            )

    def offer(self, progress: Progress) -> None:
        """Save if it is time to. After a signal, save and stop."""
        is_stopping = self._deferred is not None and self._deferred.received is not None
        if is_stopping or time.monotonic() >= self._due:
            self.save(progress)
        if is_stopping:
            raise _Stopped

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Put Ctrl-C and SIGTERM off until the iteration is saved. A second one acts at once."""
        signals = signal.SIGINT, signal.SIGTERM
        with deferring_signals(signals, only_the_first=True) as self._deferred:
            with contextlib.suppress(_Stopped):
                yield
            if self._deferred.received and not self._is_current:
                warnings.warn(f"the progress could not be saved: {self._failure}", stacklevel=2)
        if self._deferred.received:  # and the program's own handler has returned
            verb = "holds" if self._is_current else "lacks"
            raise KeyboardInterrupt(f"stopped by a signal; {self._path} {verb} the progress")


class _Stopped(Exception):
    pass
