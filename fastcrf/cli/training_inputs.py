"""Reads training files: chooses the feature extractor from the first, and hashes them all."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, starmap
from typing import TYPE_CHECKING

from fastcrf.cli.inputs import (
    cut_as_in_training,
    label_names,
    pieces_of,
    prepared,
    request_for,
    sources_for,
    surveyed,
    with_names,
)
from fastcrf.cli.pieces import FileCorpus, Piece
from fastcrf.core.text_files import Block, display_name, read_text
from fastcrf.features.building import Builder
from fastcrf.features.extractors.base import FeatureExtractor, FileLayout, layout_of
from fastcrf.features.extractors.factory import read_sources
from fastcrf.features.extractors.template import Template
from fastcrf.features.extractors.text import TextExtractor
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.extractors.tokeniser import FINE, ORDINARY
from fastcrf.features.labels import Label
from fastcrf.features.sources.base import FeatureSource
from fastcrf.io.data.paths import Source
from fastcrf.io.data.retokenising import blanks_inside, with_fitting_tokeniser
from fastcrf.jit.threads import thread_count

if TYPE_CHECKING:
    from fastcrf.io.data.survey import Survey

# A label column with more distinct values is refused: it probably holds words.
MAX_FILE_LABELS = 2000


def training_pieces(
    args: Namespace, survey: "Survey"
) -> tuple[FeatureExtractor | None, Iterator[Piece]]:
    """Choose the feature extractor from the first piece with tokens. Return it and the pieces."""
    if args.retokenise and args.partial:
        raise ValueError("--retokenise needs every label, so it cannot go with --partial")
    template = args.template and read_text(args.template, args.encoding)
    template_columns = Template(template, args.template).columns_read if args.template else ()
    sources = iter(sources_for(args.data, args))
    for source in sources:
        request = replace(request_for(source, args), template_columns=template_columns)
        for first in (pieces := pieces_of(source, request)):
            if not len(first.batch.lines):
                survey.add(*first)
                continue
            extractor = _extractor_for(first, template, args)
            pieces = chain([first], pieces, _read_like(extractor, sources, args))
            if extractor and extractor.layout and extractor.layout.retokenised_at:
                survey.remarks.append("an underscore inside a token counts as a blank")
            version, pieces = with_chosen_tokeniser(pieces, args, survey)
            if extractor and extractor.layout:
                extractor = extractor.with_layout(extractor.layout._replace(tokeniser=version))
            return extractor, surveyed(_finished(pieces, extractor, args), survey, extractor)
    survey.refuse_if_all_skipped()
    raise ValueError(f"there are no tokens in {', '.join(map(display_name, args.data))}")


def with_chosen_tokeniser(
    pieces: Iterator[Piece], args: Namespace, survey: "Survey"
) -> tuple[int, Iterator[Piece]]:
    """Return the tokeniser's version, and the pieces as it cuts them."""
    if args.tokeniser is not None:
        return args.tokeniser, pieces
    version, batches = with_fitting_tokeniser(pieces)
    if version == FINE:
        survey.remarks.append(
            "spans often end inside words, so the finer tokeniser 2 cuts the text"
        )
    return version, starmap(Piece, batches)


def _extractor_for(first: Piece, template: str | None, args: Namespace) -> FeatureExtractor | None:
    """Return the extractor for data like this piece, or None if it holds attributes already.

    The extractor records the file's layout, so that later files can be read in the same way.
    """
    first.gold()  # raises if there are no labels
    X, layout = first.batch.X, first.batch.layout
    if source_paths(args) and (args.template or not isinstance(X, Table)):
        other = "--template" if args.template else "a file of attributes"
        raise ValueError(
            "--transformer, --lexicon, --clusters and --vectors add to the built-in features, "
            f"so not to {other}"
        )
    if not isinstance(X, Table):
        if args.template:
            raise first.error("a template needs columns of text, and this file holds attributes")
        if args.retokenise:
            raise first.error("--retokenise needs words, and this file holds attributes")
        return None
    if args.retokenise:  # raw text has only words
        X, layout = X.select([0]), layout._replace(inputs=layout.inputs[:1])
    label = layout.titles[layout.label] if layout.titles and layout.label is not None else None
    if layout.joined:
        label = ",".join(layout.titles[c] if layout.titles else str(c) for c in layout.joined)
    stored = FileLayout(
        X.width,
        None if args.label_column is None else label or args.label_column,
        titles=tuple(layout.titles[c] for c in layout.inputs if layout.titles),
        label_title=label,
        label_names=tuple(label_names(args, None)),
        tokeniser=args.tokeniser or ORDINARY,
        retokenised_at=blanks_inside(X) if args.retokenise else None,
        is_ragged=layout.has_label_last,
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
    return list(filter(None, [*lexicons, *map(flags.get, ("clusters", "vectors", "transformer"))]))


def _sources(args: Namespace) -> list[FeatureSource]:
    if not source_paths(args):
        return []
    if len(lexicons := dict(args.lexicon or ())) < len(args.lexicon or ()):
        raise ValueError("two --lexicon flags have the same name; give each its own")
    return read_sources(
        lexicons, args.clusters, args.vectors, args.transformer, args.encoding, args.quiet
    )


def _read_like(
    extractor: FeatureExtractor | None,
    sources: Iterable[Source],
    args: Namespace,
    blocks: Iterable[Block] | None = None,
) -> Iterator[Piece]:
    for source in sources:
        request = replace(request_for(source, args, extractor), takes_attributes=extractor is None)
        yield from pieces_of(source, request, blocks)


def _finished(
    pieces: Iterable[Piece], extractor: FeatureExtractor | None, args: Namespace
) -> Iterator[Piece]:
    """Apply the flags that change labels or tokens."""
    names = label_names(args, extractor)
    return prepared(cut_as_in_training((with_names(p, names) for p in pieces), extractor), args)


def pieces_like(
    extractor: FeatureExtractor | None,
    path: str,
    args: Namespace,
    blocks: Iterable[Block] | None = None,
) -> Iterator[Piece]:
    """Read a training file that is laid out like the first, or only these blocks of it."""
    return _finished(
        _read_like(extractor, sources_for([path], args), args, blocks), extractor, args
    )


def non_empty(pieces: Iterable[Piece]) -> Iterator[Piece]:
    return (piece for piece in pieces if len(piece.batch.lines))


def add_pieces(builder: Builder, pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Add labelled pieces to a builder, yielding each when it is in."""
    layout, seen = layout_of(builder.encoder.extractor), set[Label]()
    for piece in non_empty(pieces):
        X, labels = piece.batch.X, piece.gold()
        if (X.width if isinstance(X, Table) else None) != (layout and layout.n_inputs):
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
