"""Reads the files named on the command line, as the flags and the model say."""

import os
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastcrf.cli.labels import first_unnamed, named, partly_known
from fastcrf.cli.pieces import Piece
from fastcrf.core.arrays import split_runs
from fastcrf.core.spans import labels_of, scheme_name, spans_in
from fastcrf.core.spelling import spelling_with_runs
from fastcrf.core.text_files import Block, display_name
from fastcrf.features.encoded import Schema
from fastcrf.features.extractors.base import FeatureExtractor, FileLayout, layout_of
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.labels import Label, number_labels
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.io.data.layout.request import JOINER, Request
from fastcrf.io.data.paths import Source, sources_of
from fastcrf.io.data.readers.detect import read_batches
from fastcrf.io.data.retokenising import retokenised
from fastcrf.lattice.weights import Weights
from fastcrf.predict.extraction import warn_of_other_tokens
from fastcrf.utils import flatten

if TYPE_CHECKING:
    from fastcrf.io.data.survey import Survey


def sources_for(paths: Iterable[str], args: Namespace, labelled: bool = True) -> list[Source]:
    return sources_of(paths, args.format, args.encoding, labelled)


def request_for(
    source: Source, args: Namespace, extractor: FeatureExtractor | None = None
) -> Request:
    """Describe how to read a file, from the flags and the extractor's training file layout."""
    flags = vars(args)
    trained = layout_of(extractor)
    return Request(
        display_name(source.path),
        args.format,
        args.encoding,
        tuple(flags.get("columns") or ()),
        args.label_column,
        allows_unknown=bool(flags.get("partial") or flags.get("known")),
        skips_bad=args.skip_bad,
        has_template=bool(flags.get("template")),
        has_label_names=bool(args.label_names),
        tokeniser=flags.get("tokeniser"),
        retokenises=bool(
            flags.get("retokenise") or (trained and trained.retokenised_at is not None)
        ),
        trained=trained,
    )


def pieces_of(
    source: Source, request: Request, blocks: Iterable[Block] | None = None
) -> Iterator[Piece]:
    """Read a file, or some blocks of it that start with its first."""
    name = source.text or request.name
    return (Piece(name, batch) for batch in read_batches(source, request, blocks))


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
    stored = (layout_of(extractor) or FileLayout()).label_names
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


def cut_as_in_training(
    pieces: Iterable[Piece], extractor: FeatureExtractor | None
) -> Iterator[Piece]:
    """Cut the tokens anew, if the extractor is for tokens that --retokenise has made."""
    layout = layout_of(extractor) or FileLayout()
    seen = set[Label]()
    for piece in pieces:
        batch = piece.batch
        if layout.retokenised_at is not None and isinstance(batch.X, Table) and not batch.texts:
            seen.update(batch.labels.classes if batch.labels else ())
            if seen and all(str(label).isdecimal() for label in seen):
                raise piece.error(
                    "--retokenise must know which labels mark spans; name them with --label-names"
                )
            with piece.locating_errors():
                batch = retokenised(batch, layout.tokeniser, layout.retokenised_at, seen)
        yield piece._replace(batch=batch)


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
                    spans = spans_in(y, None, spelling_with_runs(seen))
                rows = (labels_of(*pair, scheme) for pair in zip(spans, map(len, y), strict=True))
                labels = number_labels(flatten(rows))
            has_parts = bool(piece.batch.layout.joined) or vars(args).get("label_parts") == JOINER
            piece.batch.labels = partly_known(labels, has_parts) if args.partial else labels
        yield piece


def read_pieces(
    paths: Iterable[str], args: Namespace, model: Weights | Schema, labelled: bool
) -> Iterator[Piece]:
    """Read files for a model or a corpus, laid out as its training files were."""
    extractor, has_warned = model.extractor, False
    for piece in cut_as_in_training(_fitting_pieces(paths, args, model, labelled), extractor):
        if not has_warned and any(not raw.has_own_tokens for raw in piece.batch.texts or ()):
            has_warned = True
            warn_of_other_tokens(layout_of(extractor) or FileLayout())
        yield piece


def _fitting_pieces(
    paths: Iterable[str], args: Namespace, model: Weights | Schema, labelled: bool
) -> Iterator[Piece]:
    takes_text = layout_of(model.extractor) is not None
    classes = model.classes if isinstance(model, Weights) else ()
    trims = not takes_text and _lacks_padded_names(model.columns)
    for source in sources_for(paths, args, labelled):
        request = request_for(source, args, model.extractor)
        n_inputs = request.n_inputs or model.input_width
        request = replace(
            request,
            labelled=labelled,
            is_live=(not labelled or "known" in args) and not os.path.isfile(source.path),
            trained=request.trained and request.trained._replace(n_inputs=n_inputs),
            classes=frozenset(map(str, classes)),
            takes_attributes=not takes_text,
            trims_attributes=trims,
        )
        for piece in pieces_of(source, request):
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
