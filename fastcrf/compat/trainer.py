"""python-crfsuite's `Trainer`, over a `Fitter`."""

import operator
import os
from array import array
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from fastcrf.compat.items import ItemSequence, decoded_labels
from fastcrf.compat.messages import Narrator
from fastcrf.compat.parameters import ESTIMATOR_NAMES, defaults_of, parse
from fastcrf.compat.training_log import TrainingLog
from fastcrf.core.atomic import StrPath, check_writable, write_atomically
from fastcrf.core.errors import (
    SequenceTypeError,
)
from fastcrf.features.building import Builder
from fastcrf.features.encoded import EncodedCorpus, Shard
from fastcrf.features.labels import MAX_LABELS, Labels, check_label_count
from fastcrf.features.nul_names import with_cut_names
from fastcrf.io.stored import crfsuite_file
from fastcrf.train.fitter import Fitter
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import PARAMETERS, Parameter


class _Instances:
    """Sequences, hashed as they come, with their labels and groups."""

    def __init__(self) -> None:
        self._builder = Builder(None, None, 1)
        self._shards: list[Shard] = []
        self._numbers: dict[str, int] = {}
        self._labels, self._groups = array("i"), array("q")

    def append(self, xseq: Any, yseq: Any, group: int) -> None:
        """Add a sequence, or raise and add nothing."""
        if isinstance(xseq, ItemSequence) or not isinstance(xseq, Sized):
            xseq = list(xseq)
        labels, numbers, place = decoded_labels(yseq), self._numbers, len(self._groups)
        for position, label in enumerate(labels):
            if not isinstance(label, str):
                raise SequenceTypeError(place, position, f"the label is {label!r}; use a string")
        check_label_count(place, len(xseq), len(labels))
        groups = array("q", [group])
        self._builder.add([xseq], None)
        self._labels.extend([numbers.setdefault(label, len(numbers)) for label in labels])
        self._groups += groups

    def split(self, holdout: int) -> tuple[EncodedCorpus, EncodedCorpus | None]:
        """Return the sequences to train on, and those that are held out."""
        if not self._labels:
            raise ValueError("there is nothing to train on; call append first")
        if len(self._numbers) > MAX_LABELS:
            raise ValueError(f"there are over {MAX_LABELS:,} labels; check that they are not words")
        if (shard := self._builder.take()).n_sequences:
            self._shards.append(shard)
        labels = Labels(tuple(map(str.__str__, self._numbers)), np.array(self._labels, np.int32))
        corpus = EncodedCorpus(self._shards, self._builder.schema()).with_labels(labels)
        corpus = with_cut_names(corpus)
        if holdout < 0:
            return corpus, None
        held = np.array(self._groups) == holdout
        if held.all() or not held.any():
            raise ValueError(
                f"holdout={holdout} must name the group of some sequences, but not of all; "
                f"the groups are {sorted(set(self._groups))}"
            )
        return corpus.take(np.flatnonzero(~held)), corpus.take(np.flatnonzero(held))


class Trainer:
    """Gathers labelled sequences, trains on them, and writes a model in CRFsuite's format.

    Parameters
    ----------
    algorithm : {"lbfgs", "l2sgd", "ap", "pa", "arow"}, default "lbfgs"
    params : dict, optional
        As for `set_params`.
    verbose : bool, default True
        Call the ``on_*`` methods, which print the log.

    Attributes
    ----------
    logparser : object or None
        The last run's ``iterations``, ``last_iteration``, ``featgen_num_features`` and ``log``.
    """

    verbose = False
    logparser: Any = None
    _instances: _Instances

    def __new__(cls, *args: Any, **kwargs: Any) -> "Trainer":
        self = super().__new__(cls)  # not in __init__, which subclasses may not call
        Trainer.clear(self)
        Trainer.select(self, "lbfgs")
        return self

    def __init__(
        self,
        algorithm: str | None = None,
        params: Mapping[str, Any] | None = None,
        verbose: bool = True,
    ) -> None:
        if algorithm is not None:
            self.select(algorithm)
        self.set_params(params or {})
        self.verbose = verbose

    def append(self, xseq: Any, yseq: Any, group: int = 0) -> None:
        """Hash a sequence and keep it.

        Parameters
        ----------
        xseq : list of dicts or lists, or ItemSequence
        yseq : list of str
        group : int, default 0
            `train` can hold one group out.
        """
        self._instances.append(xseq, yseq, group)

    def clear(self) -> None:
        """Forget all sequences."""
        self._instances = _Instances()

    def select(self, algorithm: str, type: str = "crf1d") -> None:
        """Choose the algorithm, and give its parameters their defaults."""
        if type != "crf1d":
            raise ValueError(f"type must be 'crf1d', not {type!r}")
        self._defaults, self._algorithm = defaults_of(algorithm), algorithm
        self._given: dict[str, Any] = {}

    def params(self) -> list[str]:
        """Return the names of the algorithm's parameters."""
        return list(self._defaults)

    def set(self, name: str, value: Any) -> None:
        """Set a parameter to a number, or to its text. None is the default."""
        kind = self._parameter(name).kind
        if value is None:
            self._given.pop(name, None)
        else:
            self._given[name] = parse(name, value, kind)

    def get(self, name: str) -> Any:
        """Return a parameter's value."""
        return self._given.get(name, self._defaults[self._known(name)])

    def set_params(self, params: Mapping[str, Any]) -> None:
        """Set several parameters, given as ``{name: value}``."""
        for name, value in params.items():
            self.set(name, value)

    def get_params(self) -> dict[str, Any]:
        """Return all of the algorithm's parameters, as ``{name: value}``."""
        return self._defaults | self._given

    def help(self, name: str) -> str:
        """Return what a parameter does."""
        return self._parameter(name).help

    def train(self, model: StrPath, holdout: int = -1) -> None:
        """Train on the sequences, with all cores, and write the model atomically.

        Parameters
        ----------
        model : str or path
            The file to write. With "", none is.
        holdout : int, default -1
            A group to leave out, and to score after each iteration.
        """
        settings = {ESTIMATOR_NAMES[name]: value for name, value in self._given.items()}
        fitter, path = Fitter(settings | {"algorithm": self._algorithm}), os.fsdecode(model)
        if path:
            check_writable(path)
        corpus, held_out = self._instances.split(operator.index(holdout))
        self.logparser = TrainingLog()
        narrator = Narrator(self.message, self.logparser, self._defaults | self._given)

        def check(problem: Problem) -> None:
            problem.check_fits_crfsuite()
            narrator.prepared(problem)

        narrator.start(holdout, held_out)
        weights = fitter.fit(
            (corpus, None), (held_out, None), check=check, report=narrator.iteration
        ).weights
        narrator.trained()
        if path:
            write_atomically(path, crfsuite_file.encode(weights))
            narrator.stored(weights)

    def message(self, message: str) -> None:
        """Receive a line of the log, and if `verbose`, call the hook of the event that it ends."""
        log = self.logparser
        if (event := log.feed(message)) is not None and self.verbose:
            details = {"featgen_progress": [log.featgen_percent], "iteration": [log.last_iteration]}
            getattr(self, f"on_{event}")(log.last_log, *details.get(event, []))

    def on_start(self, log: str) -> None:
        """Called first. Like every hook, it prints its part of the log."""
        print(log, end="")

    def on_featgen_progress(self, log: str, percent: int) -> None:
        """Called for every second percent, once the weights have been chosen."""
        print(log, end="")

    def on_featgen_end(self, log: str) -> None:
        """Called when the number of weights is known."""
        print(log, end="")

    def on_prepared(self, log: str) -> None:
        """Called before the first iteration."""
        print(log, end="")

    def on_prepare_error(self, log: str) -> None:
        """Never called: what cannot be trained raises an exception."""

    def on_iteration(self, log: str, info: dict[str, Any]) -> None:
        """Called after each iteration. `info` is ``logparser.last_iteration``."""
        print(log, end="")

    def on_optimization_end(self, log: str) -> None:
        """Called after the last iteration."""
        print(log, end="")

    def on_end(self, log: str) -> None:
        """Called when the model has been written."""
        print(log, end="")

    def _parameter(self, name: str) -> Parameter:
        return PARAMETERS[ESTIMATOR_NAMES[self._known(name)]]

    def _known(self, name: str) -> str:
        if name not in self._defaults:
            known = ", ".join(self._defaults)
            raise ValueError(f"{self._algorithm} has no parameter {name!r}; it has {known}")
        return name
