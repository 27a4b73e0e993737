"""Reads a data file into Python lists."""

import operator
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from fastcrf.core.arrays import split_runs
from fastcrf.core.atomic import StrPath
from fastcrf.features.extractors.agreement import CutTokens
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.splitting import check_split
from fastcrf.features.extractors.tokeniser import ORDINARY, VERSIONS
from fastcrf.features.labels import Label
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.formats.table import BY_NAME
from fastcrf.io.data.layout.request import Choice, Request
from fastcrf.io.data.pipeline import read_afresh
from fastcrf.io.data.survey import Survey


def read(
    path: StrPath,
    *,
    format: str | None = None,
    encoding: str | None = None,
    label_column: int | str | None = None,
    columns: Iterable[int | str] | int | str | None = None,
    skip_bad: bool = False,
    tokeniser: int | None = None,
    span_keys: Iterable[int | str] | str | None = None,
    nested: bool = False,
    split: str | Callable[[str], Any] | None = None,
) -> tuple[list[list[Any]], list[list[Label]] | None]:
    """Read labelled sequences from a file, which may be gzipped.

    The layout is settled from the file's first lines. ``fastcrf check`` shows it, and this function
    warns of what that finds suspect.

    Parameters
    ----------
    path : str or path
        Also a folder of brat's files.
    format : str, optional
        One of "conll", "conllu", "crfsuite", "jsonl", "json", "csv", "tsv", "inline", "parallel",
        "brat", "pubtator", "parquet", "wapiti" and "xml", which are detected by default, or "text",
        which is raw text with a sequence per line.
    encoding : str, optional
        Needed only if the file is not UTF-8, UTF-16 or UTF-32.
    label_column : int or str, optional
        A number counted from 0, or a name. By default the column that looks like labels, or has a
        name like "label" or "tag", and UPOS in CoNLL-U. Several between commas, as in "UPOS,FEATS",
        are joined with "|". "MISC.name" is what a cell such as ``a=1|name=O`` gives for that key.
    columns : list of int or str, optional
        The inputs, by number or name, the word first.
    skip_bad : bool, default=False
        Leave out each sequence with a flaw, and warn of how many, in place of refusing the file.
    tokeniser : {1, 2, 3}, optional
        What cuts raw text. By default 1, or the finer 2 if spans often end inside 1's tokens.
        3 cuts only at blanks.
    span_keys : tuple, optional
        The keys or places of a span's start, end and label, such as ``("from", "to", "kind")`` or
        ``(2, 3, 1)``. Add "tokens" if they count tokens, and "inclusive" if the end is inside.
    nested : bool, default=False
        Keep spans that lie inside others, in stacked labels such as ``B-LOC|I-ORG``.
    split : {"lines", "paragraphs", "sentences", "none"} or callable, optional
        Cut each text into sequences, but never inside a span. A function returns a text's pieces,
        or their ``(start, end)``. A model that is fitted on the result remembers the choice.

    Returns
    -------
    X : list of lists of tokens
        A token is a string, or a tuple of strings if there are several input columns. In CRFsuite's
        format it is a dict of attributes.
    y : list of lists of labels, or None if the file has none

    Raises
    ------
    ValueError
        With the line, if the file cannot be read as it is, or its layout is in doubt.
    """
    X: list[list[Any]] = []
    y: list[list[Label]] = []
    if format not in (None, *BY_NAME):
        raise ValueError(f"format must be one of {', '.join(BY_NAME)}, not {format!r}")
    if tokeniser not in (None, *VERSIONS):
        raise ValueError(f"tokeniser must be 1, 2 or 3, not {tokeniser!r}")
    check_split(split)
    keys = span_keys.split(",") if isinstance(span_keys, str) else map(str, span_keys or ())
    request = Request(
        format,
        encoding,
        _chosen(columns),
        label_column,
        tuple(keys),
        skip_bad=skip_bad,
        tokeniser=tokeniser,
        nested=nested,
        split=split,
    )
    (batches, _, layout, _), survey = read_afresh([path], request), Survey()
    for batch in batches:
        survey.add(batch)
        X += _sequences(batch, layout, request, len(X))
        if batch.labels is not None:
            y += split_runs(batch.labels.per_token(), batch.starts)
        if y and len(y) != len(X) and len(batch.lines):
            raise batch.error("only some rows have labels")
        if set(batch.sample_weight or ()) - {1}:
            warnings.warn("read leaves @weight lines out; fastcrf train uses them", stacklevel=2)
    survey.refuse_if_all_skipped()
    survey.warn(stacklevel=2)
    return X, y if len(y) == len(X) else None


def _remembered(layout: FileLayout, request: Request) -> dict[str, Any]:
    """Return what the arguments say of labels and texts. The inputs are the user's to change."""
    fields: dict[str, Any] = {"split": layout.split} if layout.split else {}
    if request.label_column is not None or request.span_keys or request.nested:
        roles = layout.roles._replace(width=0, inputs=(), format="")
        title = layout.label_column if roles.titles else None
        fields |= {"roles": roles, "label_column": title, "is_nested": layout.is_nested}
    return fields


def _sequences(batch: Batch, layout: FileLayout | None, request: Request, first: int) -> list[Any]:
    """Return plain lists, unless a model that is fitted on them must know how they were read."""
    if layout is None:
        return batch.sequences()
    remembered = _remembered(layout, request)
    tokeniser = layout.tokeniser if batch.texts else request.tokeniser
    if not (remembered or request.tokeniser or (batch.texts and tokeniser != ORDINARY)):
        return batch.sequences()
    marked, number = list[Any](), first
    for s, tokens in enumerate(map(CutTokens, batch.sequences())):
        number = number if batch.texts and batch.texts[s].is_continued else first + s
        tokens.remembered, tokens.tokeniser = remembered, tokeniser
        tokens.document = (batch.name, number) if layout.split else None
        marked.append(tokens)
    return marked


def _chosen(columns: Any) -> tuple[Choice, ...]:
    if columns is None:
        return ()
    listed = (
        columns if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    )
    try:
        chosen = tuple(c if isinstance(c, str) else operator.index(c) for c in listed)
    except TypeError:
        raise TypeError(f"columns must be a list of numbers or names, not {columns!r}") from None
    if not chosen:
        raise ValueError("columns is empty; name at least the column of the words")
    return chosen
