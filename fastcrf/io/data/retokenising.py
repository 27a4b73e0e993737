"""Brings training data and the tokeniser together: chooses its version, or cuts the tokens anew."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, chain
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, split_runs, starts_of
from fastcrf.core.spans import TokenSpan, find_spans, labels_of, spans_in
from fastcrf.core.spelling import mostly_span_labels, spelling_of
from fastcrf.features.extractors.token_table import Table, table_of
from fastcrf.features.extractors.tokeniser import AT_BLANKS, FINE, ORDINARY, token_bounds
from fastcrf.features.labels import number_labels
from fastcrf.io.data.batch import Batch, RawText, Words
from fastcrf.io.data.formats.offsets import cut_again

_SAMPLE_SPANS, _SAMPLE_TOKENS = 2000, 200_000  # the sample ends at either
_LEAST_GAIN = 0.03  # the share of the spans that only the fine tokeniser must fit
_LEAST_JOINED = 0.03  # the share of the tokens that must have an underscore
_JOINED = re.compile(r"[^\W\d_]_[^\W\d_]")  # two letters with an underscore between


def with_fitting_tokeniser(batches: Iterable[Batch], nested: bool) -> tuple[int, Iterator[Batch]]:
    """Choose the fine tokeniser if the first spans often end inside the ordinary one's tokens.

    Fields in XML are cut at blanks, as such data usually is, if their bounds allow it.
    Return the version, and all batches as it cuts them.
    """
    batches, head, n_spans, n_tokens, gain = iter(batches), [], 0, 0, 0
    for batch in batches:
        head.append(batch)
        for raw in batch.texts or ():
            n_spans += len(raw.spans)
            if not raw.has_own_tokens and (n_missed := _n_missed(raw, raw.bounds)):
                gain += n_missed - _n_missed(raw, list(token_bounds(raw.text, FINE)))
        n_tokens += len(batch.lines)
        if n_spans >= _SAMPLE_SPANS or n_tokens >= _SAMPLE_TOKENS or (n_tokens and not batch.texts):
            break
    version = FINE if gain > _LEAST_GAIN * n_spans else ORDINARY
    fields = [
        raw for batch in head if batch.layout.roles.format == "xml" for raw in batch.texts or ()
    ]
    if fields and _fit_blanks(fields):
        version = AT_BLANKS
    if version == ORDINARY:
        return version, chain(head, batches)
    return version, (
        cut_again(batch, version, nested) if batch.texts else batch
        for batch in chain(head, batches)
    )


def _fit_blanks(texts: list[RawText]) -> bool:
    """Say if spans end at blanks, and most pieces between blanks are no whole sentences."""
    cut = [list(token_bounds(raw.text, AT_BLANKS)) for raw in texts]
    n_missed = sum(map(_n_missed, texts, cut))
    is_spaced = 3 * sum(map(len, cut)) > sum(len(raw.bounds) for raw in texts)
    return is_spaced and n_missed <= _LEAST_GAIN * sum(len(raw.spans) for raw in texts)


def _n_missed(raw: RawText, bounds: list[tuple[int, int]]) -> int:
    """Count the spans that start or end inside a token."""
    starts, ends = ({bound[side] for bound in bounds} for side in (0, 1))
    return sum(start not in starts or end not in ends for start, end, _ in raw.spans)


def blanks_inside(table: Table) -> str:
    """Return what stands for a blank inside words: "_" if many are like Hà_Nội, or else nothing.

    Identifiers such as max_size keep theirs: those seldom have letters beyond ASCII.
    """
    words, ids = table.distinct(0)
    counts = np.bincount(ids).tolist()
    joined = [(word, n) for word, n in zip(words, counts, strict=True) if _JOINED.search(word)]
    n_joined, n_ascii = sum(n for _, n in joined), sum(n for word, n in joined if word.isascii())
    return "_" if n_joined > _LEAST_JOINED * len(ids) and 2 * n_ascii < n_joined else ""


def retokenised(batch: Batch, version: int, blanks: str, classes: Iterable[Any]) -> Batch:
    """Cut a batch's words as raw text would be, and carry their labels over.

    If `classes` are span labels, the pieces get the same spans in BIO. Otherwise each piece gets
    its word's label.
    """
    assert isinstance(batch.X, Table)
    table, as_blanks = batch.X.select([0]), dict.fromkeys(map(ord, blanks), " ")
    cells, sizes = list[bytes](), []
    for words in table.tokens():
        text = " ".join(words).translate(as_blanks)
        word_starts = starts_of([len(word) + 1 for word in words]).tolist()
        n_pieces = [0] * len(words)
        for start, end in token_bounds(text, version):
            cells.append(text[start:end].encode())
            n_pieces[bisect_right(word_starts, start) - 1] += 1
        sizes += n_pieces
    firsts = starts_of(sizes)
    pieces, labels = table_of(cells, 1, np.diff(firsts[table.starts]).tolist()), batch.labels
    if labels is not None and mostly_span_labels(classes):
        y = split_runs(labels.per_token(), table.starts)
        moved = map(
            _spread, spans_in(y, None, spelling_of(classes)), split_runs(sizes, table.starts)
        )
        labels = number_labels(list(chain.from_iterable(moved)))
    elif labels is not None:
        labels = number_labels(np.repeat(np.array(labels.per_token(), object), sizes).tolist())
    layout = batch.layout._replace(
        roles=batch.layout.roles._replace(inputs=batch.layout.roles.inputs[:1])
    )
    lines, whole = np.repeat(batch.lines, sizes), Words(batch.X, firsts)
    return replace(batch, layout=layout, X=pieces, labels=labels, lines=lines, words=whole)


def _spread(spans: list[TokenSpan], n_pieces: list[int]) -> list[str]:
    firsts = list(accumulate(n_pieces, initial=0))
    moved = [(firsts[start], firsts[end], kind) for start, end, kind in spans]
    return labels_of([span for span in moved if span[0] < span[1]], firsts[-1], "IOB2")


def labels_of_words(labels: list[Any], firsts: Array, classes: Sequence[Any]) -> list[Any]:
    """Carry one sequence's labels back from its pieces: a word goes by its first piece.

    Word t has pieces ``firsts[t]:firsts[t + 1]``, and none if it is blank.
    """
    if not mostly_span_labels(classes):
        return [labels[min(k, len(labels) - 1)] if labels else classes[0] for k in firsts[:-1]]
    filled, spans = np.flatnonzero(np.diff(firsts)), []
    heads = firsts[filled]
    for start, end, kind in find_spans(labels, None, spelling_of(classes)):
        if len(inside := filled[slice(*np.searchsorted(heads, (start, end)))]):
            spans.append((inside[0], inside[-1] + 1, kind))
    return labels_of(spans, len(firsts) - 1, "IOB2")
