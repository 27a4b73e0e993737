"""Reads the files named on the command line, for training or for a model."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastcrf.cli.labels import first_unnamed, named, partly_known
from fastcrf.core.arrays import Array, split_runs
from fastcrf.core.errors import (
    SequenceError,
)
from fastcrf.core.spans import labels_of, scheme_name, spans_in
from fastcrf.core.spelling import spelling_of
from fastcrf.core.text_files import Block, display_name, read_blocks, read_text
from fastcrf.features.building import Builder
from fastcrf.features.encoded import EncodedCorpus, Schema
from fastcrf.features.extractors.base import FeatureExtractor, FileLayout, PatternExtractor
from fastcrf.features.extractors.factory import read_sources
from fastcrf.features.extractors.template import Template
from fastcrf.features.extractors.text import TextExtractor
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.labels import Label, Labels, number_labels
from fastcrf.features.sources.base import FeatureSource
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.io.data.layout.request import Request
from fastcrf.io.data.readers.batch import Batch
from fastcrf.io.data.readers.detect import batches_of
from fastcrf.jit.threads import thread_count
from fastcrf.lattice.weights import Weights
from fastcrf.utils import flatten

if TYPE_CHECKING:
    from fastcrf.io.data.survey import Survey

# A label column with more distinct values is refused: it probably holds words.
MAX_FILE_LABELS = 2000


class Piece(NamedTuple):
    """A batch, and the file that it is from."""

    name: str
    batch: Batch

    @property
    def starts(self) -> Array:
        return self.batch.starts

    def place(self, token: int = 0) -> str:
        """Return the file and line of a token, for messages."""
        lines = self.batch.lines
        return f"{self.name}, line {lines[token] if len(lines) else 1}"

    def error(self, message: str, token: int = 0) -> ValueError:
        return ValueError(f"{self.place(token)}: {message}")

    def gold(self) -> Labels:
        if self.batch.labels is None and len(self.batch.lines):
            raise self.error("there are no labels here; see --label-column and --format")
        return self.batch.labels or number_labels([])

    @property
    def origin(self) -> "Origin":
        return Origin(self.name, self.starts, np.asarray(self.batch.lines))

    def locating_errors(self, first_sequence: int = 0) -> contextlib.AbstractContextManager[None]:
        """Return a context that adds the file and line to a TypeError or ValueError.

        `first_sequence` is the number that errors give to the first sequence of this piece.
        """
        return _locating_errors(lambda: [self.origin], first_sequence, self.error)


class Origin(NamedTuple):
    """Where some sequences stand in a file."""

    name: str
    starts: Array  # of sequences, in tokens
    lines: Array  # per token


class FileCorpus(NamedTuple):
    """An encoded corpus, and where its sequences stand in the files that it was read from."""

    corpus: EncodedCorpus
    weights: list[float] | None  # per sequence
    origins: list[Origin]

    def locating_errors(self) -> contextlib.AbstractContextManager[None]:
        """Turn an error about a sequence and token into one about the file and line."""
        return _locating_errors(lambda: self.origins, 0, ValueError)


@contextlib.contextmanager
def _locating_errors(
    origins: Callable[[], list[Origin]], first_sequence: int, otherwise: Callable[[str], Exception]
) -> Iterator[None]:
    """Replace the sequence and token numbers in an error by the file and line.

    An error that cannot be located is raised as ``otherwise(message)``.
    """
    try:
        yield
    except SequenceError as error:
        s = error.sequence - first_sequence
        for name, starts, lines in origins():
            if s < len(starts) - 1:
                line = lines[starts[s] + (error.token or 0)]
                raise ValueError(f"{name}, line {line}: {error.problem}") from None
            s -= len(starts) - 1
        raise otherwise(str(error)) from None
    except (TypeError, ValueError) as error:
        raise otherwise(str(error)) from None


def request_for(path: str, args: Namespace, extractor: FeatureExtractor | None = None) -> Request:
    """Describe how to read a file, from the flags and the extractor's training file layout."""
    flags = vars(args)
    return Request(
        display_name(path),
        args.format,
        args.encoding,
        tuple(flags.get("columns") or ()),
        args.label_column,
        allows_unknown=bool(flags.get("partial") or flags.get("known")),
        trained=extractor.layout if isinstance(extractor, PatternExtractor) else None,
    )


def pieces_of(
    path: str, request: Request, blocks: Iterable[Block] | None = None
) -> Iterator[Piece]:
    """Read a file, or some blocks of it that start with its first."""
    blocks = read_blocks(path, request.encoding) if blocks is None else blocks
    return (Piece(request.name, batch) for batch in batches_of(blocks, request))


def surveyed(
    pieces: Iterable[Piece], survey: "Survey", extractor: FeatureExtractor | None = None
) -> Iterator[Piece]:
    """Pass the pieces on, adding each to the survey, with what the extractor's sources cover."""
    for piece in pieces:
        survey.add(*piece)
        if isinstance(piece.batch.X, Table):
            survey.coverage.add(extractor, piece.batch.X)
        yield piece


def label_names(args: Namespace, extractor: FeatureExtractor | None) -> Sequence[str]:
    """Return the names of integer labels: from --label-names, or else stored in the extractor."""
    stored = extractor.layout.label_names if isinstance(extractor, PatternExtractor) else ()
    return vars(args).get("label_names") or stored


def with_names(piece: Piece, names: Sequence[str]) -> Piece:
    """Replace a piece's integer labels by their names, in place. Refuse one that has no name."""
    if names and piece.batch.labels is not None:
        labels = piece.batch.labels = named(piece.batch.labels, names)
        if (token := first_unnamed(labels, names)) is not None:
            raise piece.error(
                f"the label {labels.classes[labels.ids[token]]} has no name; --label-names has "
                f"{len(names)}, for the labels from 0 up",
                token,
            )
    return piece


def prepared(
    pieces: Iterable[Piece], args: Namespace, needs_labels: bool = True
) -> Iterator[Piece]:
    """Apply --relabel and --partial."""
    if args.relabel and args.partial:
        raise ValueError("--relabel needs every label, so it cannot go with --partial")
    scheme, seen = args.relabel and scheme_name(args.relabel), set[Label]()
    for piece in pieces:
        if piece.batch.labels is not None or (needs_labels and len(piece.batch.lines)):
            labels = piece.gold()
            if scheme:
                seen.update(labels.classes)
                with piece.locating_errors():
                    y = split_runs(labels.per_token(), piece.starts)
                    spans = spans_in(y, None, spelling_of(seen))
                rows = (labels_of(*pair, scheme) for pair in zip(spans, map(len, y), strict=True))
                labels = number_labels(flatten(rows))
            piece.batch.labels = partly_known(labels) if args.partial else labels
        yield piece


def read_pieces(
    paths: Iterable[str], args: Namespace, model: Weights | Schema, labelled: bool
) -> Iterator[Piece]:
    """Read files for a model or a corpus, laid out as its training files were."""
    takes_text = isinstance(model.extractor, PatternExtractor)
    classes = model.classes if isinstance(model, Weights) else ()
    trims = not takes_text and _lacks_padded_names(model.columns)
    for path in paths:
        request = request_for(path, args, model.extractor)
        n_inputs = request.n_inputs or model.input_width
        request = replace(
            request,
            labelled=labelled,
            is_live=(not labelled or "known" in args) and not os.path.isfile(path),
            trained=request.trained and request.trained._replace(n_inputs=n_inputs),
            classes=frozenset(map(str, classes)),
            takes_attributes=not takes_text,
            trims_attributes=trims,
        )
        for piece in pieces_of(path, request):
            X = piece.batch.X
            if not len(piece.batch.lines):
                piece.batch.X = piece.batch.sequences()  # empty lists suit any model
            elif isinstance(X, Table) != takes_text or not (takes_text or any(map(any, X))):
                wanted = "plain tokens" if takes_text else "attributes in CRFsuite's format"
                raise piece.error(
                    f"the model takes {wanted}, and this file is not that; see --format"
                )
            elif isinstance(X, Table) and labelled and X.width > (n_inputs or X.width):
                raise piece.error(
                    f"there are {X.width} columns beside the label, and training had {n_inputs}; "
                    "remove any that were added, as by tag, or see --columns"
                )
            elif piece.batch.texts and (n_inputs or 1) > 1:
                raise piece.error(
                    f"the model reads {n_inputs} columns, and raw text has only words; "
                    "train one on the words alone, with --columns"
                )
            yield with_names(piece, label_names(args, model.extractor))


def _lacks_padded_names(columns: Columns) -> bool:
    """Say if no attribute starts or ends with a space, as in models whose files were trimmed."""
    if not isinstance(columns, Vocabulary):
        return False
    text, starts = columns.names
    filled = np.diff(starts) > 0
    return not np.any(text[np.append(starts[:-1][filled], starts[1:][filled] - 1)] == ord(" "))


def training_pieces(
    args: Namespace, survey: "Survey | None" = None
) -> tuple[FeatureExtractor | None, Iterator[Piece]]:
    """Choose the feature extractor from the first piece with tokens. Return it and the pieces."""
    template = args.template and read_text(args.template, args.encoding)
    template_columns = Template(template, args.template).columns_read if args.template else ()
    paths, empty = iter(args.data), list[Piece]()
    for path in paths:
        pieces = pieces_of(
            path, replace(request_for(path, args), template_columns=template_columns)
        )
        for first in pieces:
            if not len(first.batch.lines):
                empty.append(first)
                continue
            extractor = _extractor_for(first, template, args)
            names = label_names(args, extractor)
            first_file = (with_names(piece, names) for piece in chain(empty, [first], pieces))
            all_files = chain(prepared(first_file, args), _pieces_like(extractor, paths, args))
            return extractor, _non_empty(
                surveyed(all_files, survey, extractor) if survey else all_files
            )
    raise ValueError(f"there are no tokens in {', '.join(map(display_name, args.data))}")


def _extractor_for(first: Piece, template: str | None, args: Namespace) -> FeatureExtractor | None:
    """Return the extractor for data like this piece, or None if it holds attributes already.

    The extractor records the file's layout, so that later files can be read in the same way.
    """
    first.gold()  # raises if there are no labels
    X, layout = first.batch.X, first.batch.layout
    if source_paths(args) and (args.template or not isinstance(X, Table)):
        other = "--template" if args.template else "a file of attributes"
        raise ValueError(
            f"--lexicon, --clusters and --vectors add to the built-in features, so not to {other}"
        )
    if not isinstance(X, Table):
        if args.template:
            raise first.error("a template needs columns of text, and this file holds attributes")
        return None
    label = layout.titles[layout.label] if layout.titles and layout.label is not None else None
    stored = FileLayout(
        X.width,
        None if args.label_column is None else label or args.label_column,
        titles=tuple(layout.titles[c] for c in layout.inputs if layout.titles),
        label_title=label,
        label_names=tuple(label_names(args, None)),
    )
    if len(stored.titles) != X.width:  # JSON's rows of columns have one title for all
        stored = stored._replace(titles=())
    if layout.format == "conll":
        stored = stored._replace(
            label_column=None if layout.label == layout.width - 1 else layout.label,
            width=layout.width,
            columns=layout.inputs,
            is_numbered=layout.is_numbered,
        )
    if template is not None:
        return Template(template, args.template, stored)
    return TextExtractor(stored, _sources(args))


def source_paths(args: Namespace) -> list[str]:
    """Return the files that --lexicon, --clusters and --vectors name."""
    flags = vars(args)
    lexicons = [path for _, path in flags.get("lexicon") or ()]
    return list(filter(None, [*lexicons, flags.get("clusters"), flags.get("vectors")]))


def _sources(args: Namespace) -> list[FeatureSource]:
    if not source_paths(args):
        return []
    if len(lexicons := dict(args.lexicon or ())) < len(args.lexicon or ()):
        raise ValueError("two --lexicon flags have the same name; give each its own")
    return read_sources(lexicons, args.clusters, args.vectors, args.encoding, args.quiet)


def _non_empty(pieces: Iterable[Piece]) -> Iterator[Piece]:
    return (piece for piece in pieces if len(piece.batch.lines))


def _pieces_like(
    extractor: FeatureExtractor | None,
    paths: Iterable[str],
    args: Namespace,
    blocks: Iterable[Block] | None = None,
) -> Iterator[Piece]:
    names = label_names(args, extractor)
    for path in paths:
        request = replace(request_for(path, args, extractor), takes_attributes=extractor is None)
        yield from prepared((with_names(p, names) for p in pieces_of(path, request, blocks)), args)


def pieces_like(
    extractor: FeatureExtractor | None,
    paths: Iterable[str],
    args: Namespace,
    blocks: Iterable[Block] | None = None,
) -> Iterator[Piece]:
    """Read more training files, laid out like the first.

    If `blocks` are given, there must be one path, and they are read in place of its contents.
    """
    return _non_empty(_pieces_like(extractor, paths, args, blocks))


def add_pieces(builder: Builder, pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Add labelled pieces to a builder, yielding each when it is in."""
    extractor, seen = builder.encoder.extractor, set[Label]()
    for piece in _non_empty(pieces):
        X, labels = piece.batch.X, piece.gold()
        width = extractor.layout.n_inputs if isinstance(extractor, PatternExtractor) else None
        if (X.width if isinstance(X, Table) else None) != width:
            raise piece.error("the columns here differ from those of the first training file")
        new = [number for number, label in enumerate(labels.classes) if label not in seen]
        if len(seen) + len(new) > MAX_FILE_LABELS:
            too_many = new[MAX_FILE_LABELS - len(seen)]
            raise piece.error(
                f"the label column has over {MAX_FILE_LABELS:,} distinct values, such as "
                f"{labels.classes[too_many]!r}; if those are words, choose another with "
                "--label-column",
                int((labels.ids == too_many).argmax()),
            )
        seen.update(labels.classes)
        with piece.locating_errors(builder.encoder.n_read):
            builder.add(X, labels)
        yield piece


def read_corpus(
    pieces: Iterable[Piece],
    extractor: FeatureExtractor | None,
    n_features: int | None,
    n_jobs: int | None,
) -> FileCorpus:
    builder, weights = Builder(n_features, extractor, thread_count(n_jobs)), []
    origins = []
    for piece in add_pieces(builder, pieces):
        weights += piece.batch.sample_weight or [1.0] * (len(piece.starts) - 1)
        origins.append(piece.origin)
    return FileCorpus(builder.corpus(), weights, origins)
