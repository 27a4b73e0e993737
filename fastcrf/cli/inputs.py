"""Reads the files named on the command line, for training or for a model."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, split_runs, starts_of
from fastcrf.core.spans import relabel
from fastcrf.core.text_files import display_name, read_text
from fastcrf.features.building import Builder
from fastcrf.features.encoded import EncodedCorpus, Schema
from fastcrf.features.labels import Label, LabelNumbering, Labels, number_labels
from fastcrf.features.recipes.base import FileLayout, PatternRecipe, Recipe
from fastcrf.features.recipes.template import Template
from fastcrf.features.recipes.text import TextFeatures
from fastcrf.features.recipes.token_table import Table
from fastcrf.io.readers.batch import Batch, Request
from fastcrf.io.readers.detect import read_batches
from fastcrf.jit.threads import thread_count
from fastcrf.lattice.weights import Weights
from fastcrf.utils import flatten

MAX_FILE_LABELS = 2000


class Piece(NamedTuple):
    """A batch, and the file that it is from."""

    name: str
    batch: Batch

    @property
    def starts(self) -> Array:
        X = self.batch.X
        return X.starts if isinstance(X, Table) else starts_of(list(map(len, X)))

    def error(self, message: str, token: int = 0) -> ValueError:
        lines = self.batch.lines
        return ValueError(f"{self.name}, line {lines[token] if len(lines) else 1}: {message}")

    def gold(self) -> Labels:
        if self.batch.labels is None:
            raise self.error("there are no labels here; see --label-column and --format")
        return self.batch.labels

    @property
    def origin(self) -> "Origin":
        return Origin(self.name, self.starts, np.asarray(self.batch.lines))

    def blamed(self, first_sequence: int = 0) -> contextlib.AbstractContextManager[None]:
        """Turn any error into one about the file and line."""
        return _blamed(lambda: [self.origin], first_sequence, self.error)


class Origin(NamedTuple):
    """Where some sequences stand in a file."""

    name: str
    starts: Array
    lines: Array  # per token


class FileCorpus(NamedTuple):
    corpus: EncodedCorpus
    weights: list[float] | None
    origins: list[Origin]

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        """Turn an error about a sequence and token into one about the file and line."""
        return _blamed(lambda: self.origins, 0, ValueError)


@contextlib.contextmanager
def _blamed(
    origins: Callable[[], list[Origin]], first_sequence: int, otherwise: Callable[[str], Exception]
) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        place = re.match(r"sequence (\d+)(?:, token (\d+))?:? ", str(error))
        s = int(place[1]) - first_sequence if place else 0
        for name, starts, lines in origins() if place else ():
            if place and s < len(starts) - 1:
                line = lines[starts[s] + int(place[2] or 0)]
                raise ValueError(f"{name}, line {line}: {str(error)[place.end() :]}") from None
            s -= len(starts) - 1
        raise otherwise(str(error)) from None


def partly_known(labels: Labels, classes: Collection[Label] = ()) -> Labels:
    """Read ? and _ as unknown, and A|B as candidates. Text that names one of `classes` is that."""
    spelt = {str(label): label for label in classes}

    def entry(text: str) -> Any:
        if text in spelt or text in ("?", "_"):
            return spelt.get(text)
        return frozenset(spelt.get(part, part) for part in text.split("|") if part) or text

    read = number_labels(
        [entry(label) if isinstance(label, str) else label for label in labels.entries()]
    )
    return read._replace(ids=read.ids[labels.ids])


def prepared(pieces: Iterable[Piece], args: Namespace) -> Iterator[Piece]:
    """Apply --relabel and --partial."""
    if args.relabel and args.partial:
        raise ValueError("--relabel needs every label, so it cannot go with --partial")
    for piece in pieces:
        labels = piece.gold()
        if args.relabel:
            with piece.blamed():
                y = relabel(split_runs(labels.per_token(), piece.starts), args.relabel)
            labels = number_labels(flatten(y))
        piece.batch.labels = partly_known(labels) if args.partial else labels
        yield piece


def read_pieces(
    paths: Iterable[str], args: Namespace, model: Weights | Schema, labelled: bool
) -> Iterator[Piece]:
    """Read files for a model or a corpus, laid out as its training files were."""
    takes_text = isinstance(model.recipe, PatternRecipe)
    layout = model.recipe.layout if isinstance(model.recipe, PatternRecipe) else FileLayout()
    column = layout.label_column if args.label_column is None else args.label_column
    n_inputs, default = layout.n_inputs or model.input_width, "conll" if takes_text else "crfsuite"
    for path in paths:
        request = Request(display_name(path), column, labelled, n_inputs, _allows_unknown(args))
        for batch in read_batches(path, request, args.format, args.encoding, default):
            piece, X = Piece(request.name, batch), batch.X
            if not len(batch.lines):
                piece = _without_tokens(piece)
            elif isinstance(X, Table) != takes_text or not (takes_text or any(map(any, X))):
                wanted = "plain tokens" if takes_text else "attributes in CRFsuite's format"
                raise piece.error(
                    f"the model takes {wanted}, and this file is not that; see --format"
                )
            elif isinstance(X, Table) and labelled and X.width > (n_inputs or X.width):
                raise piece.error(
                    f"there are {X.width} columns beside the label, and training had {n_inputs}; "
                    "remove any that were added, as by tag"
                )
            yield piece


def _allows_unknown(args: Namespace) -> bool:
    return bool(vars(args).get("partial") or vars(args).get("known"))


def _without_tokens(piece: Piece) -> Piece:
    piece.batch.X = piece.batch.sequences()  # empty lists suit any model
    return piece


def training_pieces(args: Namespace) -> tuple[Recipe | None, Iterator[Piece]]:
    """Choose the recipe by the first batch of data, and return it with all batches."""
    template = args.template and read_text(args.template, args.encoding)
    pieces = (
        Piece(display_name(path), batch)
        for path in args.data
        for batch in read_batches(
            path,
            Request(display_name(path), args.label_column, allows_unknown=args.partial),
            args.format,
            args.encoding,
        )
        if len(batch.lines)
    )
    first = next(pieces, None)
    if first is None:
        raise ValueError(f"there are no tokens in {', '.join(map(display_name, args.data))}")
    first.gold()
    recipe: Recipe | None = None
    if isinstance(first.batch.X, Table):
        named = isinstance(args.label_column, str)
        column = args.label_column if named else first.batch.label_column
        layout = FileLayout(first.batch.X.width, column)
        recipe = (
            Template(template, args.template, layout) if args.template else TextFeatures(layout)
        )
    elif args.template:
        raise first.error("a template needs columns of text, and this file holds attributes")
    return recipe, prepared(chain([first], pieces), args)


def add_pieces(builder: Builder, pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Add labelled pieces to a builder, yielding each when it is in."""
    recipe, seen = builder.encoder.recipe, LabelNumbering()
    for piece in pieces:
        X, labels = piece.batch.X, piece.gold()
        width = recipe.layout.n_inputs if isinstance(recipe, PatternRecipe) else None
        if len(piece.batch.lines) and (X.width if isinstance(X, Table) else None) != width:
            raise piece.error("the columns here differ from those of the first training file")
        if len({*seen.numbers, *labels.classes}) > MAX_FILE_LABELS:
            raise piece.error(
                f"the label column has over {MAX_FILE_LABELS:,} distinct values, such as "
                f"{labels.classes[-1]!r}; if those are words, choose another with --label-column"
            )
        seen.merge(labels)
        with piece.blamed(builder.encoder.n_read):
            builder.add(X, labels)
        yield piece


def read_corpus(
    pieces: Iterable[Piece], recipe: Recipe | None, n_features: int | None, n_jobs: int | None
) -> FileCorpus:
    builder, weights = Builder(n_features, recipe, thread_count(n_jobs)), []
    origins = []
    for piece in add_pieces(builder, pieces):
        weights += piece.batch.sample_weight or [1.0] * (len(piece.starts) - 1)
        origins.append(piece.origin)
    return FileCorpus(builder.corpus(), weights, origins)
