"""From paths to finished batches: the one way in which `read` and every command read files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from fastcrf.core.atomic import StrPath
from fastcrf.core.spelling import spelling_of
from fastcrf.core.text_files import Block
from fastcrf.features.encoded import Schema
from fastcrf.features.extractors.base import layout_of
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.splitting import name_of, split_for
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.extractors.tokeniser import AT_BLANKS, FINE, ORDINARY
from fastcrf.features.labels import Label
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.data_file import Source
from fastcrf.io.data.labels import relabelled, with_names
from fastcrf.io.data.layout.request import Request
from fastcrf.io.data.opening import read_batches
from fastcrf.io.data.paths import sources_of
from fastcrf.io.data.pieces import in_pieces
from fastcrf.io.data.retokenising import blanks_inside, retokenised, with_fitting_tokeniser
from fastcrf.lattice.weights import Weights


class Reading(NamedTuple):
    """Files that are read without a model."""

    batches: Iterator[Batch]
    first: Batch | None  # that has tokens, as its reader gave it
    layout: FileLayout | None  # for a model to store. None if there are no raw tokens
    remarks: list[str]  # on what was chosen, for the summary


def read_afresh(paths: Iterable[StrPath], request: Request, are_alike: bool = True) -> Reading:
    """Settle the layout by the first file with tokens. If they `are_alike`, read the rest by it."""
    if request.retokenise and request.partial:
        raise ValueError("--retokenise needs every label, so it cannot go with --partial")
    sources, head = iter(sources_of(paths, request)), list[Batch]()
    for source in sources:
        for batch in (rest := read_batches(source, request)):
            head.append(batch)
            if len(batch.lines):
                break
        if head and len(head[-1].lines):
            break
    else:
        return Reading(iter(head), None, None, [])
    layout, remarks = _to_store(head[-1], request), []
    later = _read(sources, _like(layout, request) if are_alike else request)
    batches: Iterator[Batch] = chain(head, rest, later)
    if layout and layout.retokenised_at:
        remarks.append("an underscore inside a token counts as a blank")
    if request.split not in (None, "none") and not head[-1].texts:
        remarks.append("the file has no raw text, so --split will cut only what is tagged later")
    if layout and request.tokeniser is None:
        version, batches = with_fitting_tokeniser(batches, request.nested)
        layout = layout._replace(tokeniser=version)
        if version == FINE:
            remarks.append("spans often end inside words, so the finer tokeniser 2 cuts the text")
        elif version == AT_BLANKS:
            remarks.append("spans end at blanks, so tokeniser 3 cuts the text only there")
    return Reading(_finished(batches, _like(layout, request)), head[-1], layout, remarks)


def _to_store(first: Batch, request: Request) -> FileLayout | None:
    X, roles, label = first.X, first.layout.roles, request.label_column
    if not isinstance(X, Table):
        if request.retokenise:
            raise first.error("--retokenise needs words, and this file holds attributes")
        return None
    if request.retokenise:  # raw text has only words
        X, roles = X.select([0]), roles._replace(inputs=roles.inputs[:1])
    if label is not None and roles.titles:
        label = ",".join(map(roles.flag_for, roles.labels))
    return FileLayout(
        X.width,
        label,
        roles=roles,
        label_names=request.label_names,
        tokeniser=request.tokeniser or ORDINARY,
        retokenised_at=blanks_inside(X) if request.retokenise else None,
        split=name_of(request.split),
        is_nested=request.nested,
        is_from_texts=bool(first.texts),
        is_tokeniser_chosen=request.tokeniser is not None,
    )


def _like(layout: FileLayout | None, request: Request) -> Request:
    return replace(request, trained=layout, takes_attributes=layout is None)


def read_like(
    layout: FileLayout | None, path: str, request: Request, blocks: Iterable[Block] | None = None
) -> Iterator[Batch]:
    """Read a training file that is laid out like the first, or only these blocks of it."""
    request = _like(layout, request)
    return _finished(_read(sources_of([path], request), request, blocks), request)


def read_for(
    model: Weights | Schema, paths: Iterable[StrPath], request: Request
) -> Iterator[Batch]:
    """Read files for a model or a corpus, laid out as its training files were."""
    layout = layout_of(model.extractor)
    request = replace(
        _like(layout and layout._replace(n_inputs=layout.n_inputs or model.input_width), request),
        classes=frozenset(map(str, model.classes if isinstance(model, Weights) else ())),
        trims_attributes=layout is None and _lacks_padded_names(model.columns),
    )
    # Stacks that were made in Python leave no trace in the layout, but call for nested texts too.
    for_texts = replace(request, nested=request.nested or spelling_of(request.classes).n_layers > 1)
    batches = _read(sources_of(paths, request), for_texts)
    return _finished((_fitting(batch, request) for batch in batches), request, is_training=False)


def _read(
    sources: Iterable[Source], request: Request, blocks: Iterable[Block] | None = None
) -> Iterator[Batch]:
    for source in sources:
        yield from read_batches(source, request, blocks)


def _finished(
    batches: Iterable[Batch], request: Request, is_training: bool = True
) -> Iterator[Batch]:
    """Apply the flags that change labels or tokens, or what the model remembers of them."""
    layout = request.trained or FileLayout()
    named = (with_names(batch, request.label_names or layout.label_names) for batch in batches)
    for batch in relabelled(_cut_as_in_training(named, layout), request):
        split = split_for(layout.split, request.split) if batch.texts else None
        yield in_pieces(batch, split, spares_spans=is_training) if split else batch


def _cut_as_in_training(batches: Iterable[Batch], layout: FileLayout) -> Iterator[Batch]:
    """Cut the tokens anew, if the layout is for tokens that --retokenise has made."""
    seen = set[Label]()
    for batch in batches:
        if layout.retokenised_at is not None and isinstance(batch.X, Table) and not batch.texts:
            seen.update(batch.labels.classes if batch.labels else ())
            if seen and all(str(label).isdecimal() for label in seen):
                raise batch.error(
                    "--retokenise must know which labels mark spans; name them with --label-names"
                )
            with batch.locating_errors():
                batch = retokenised(batch, layout.tokeniser, layout.retokenised_at, seen)
        yield batch


def _fitting(batch: Batch, request: Request) -> Batch:
    """Refuse a batch that the model cannot take."""
    X, n_inputs, takes_text = batch.X, request.n_inputs, not request.takes_attributes
    if not len(batch.lines):
        batch.X = batch.sequences()  # empty lists suit any model
    elif isinstance(X, Table) != takes_text or not (takes_text or any(map(any, X))):
        wanted = "plain tokens" if takes_text else "attributes in CRFsuite's format"
        raise batch.error(f"the model takes {wanted}, and this file is not that; see --format")
    elif isinstance(X, Table) and request.labelled and X.width > (n_inputs or X.width):
        raise batch.error(
            f"there are {X.width} columns beside the label, and training had {n_inputs}; "
            "remove any that were added, as by tag, or see --columns"
        )
    elif batch.texts and (n_inputs or 1) > 1:
        raise batch.error(
            f"the model reads {n_inputs} columns, and raw text has only words; "
            "train one on the words alone, with --columns"
        )
    return batch


def _lacks_padded_names(columns: Columns) -> bool:
    """Say if no attribute starts or ends with a space, as in models whose files were trimmed."""
    if not isinstance(columns, Vocabulary):
        return False
    text, starts = columns.names
    filled = np.diff(starts) > 0
    return not np.any(text[np.append(starts[:-1][filled], starts[1:][filled] - 1)] == ord(" "))
