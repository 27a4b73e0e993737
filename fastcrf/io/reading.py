"""Reads a data file into Python lists."""

import warnings
from typing import Any

from fastcrf.core.arrays import split_runs, starts_of
from fastcrf.core.atomic import StrPath
from fastcrf.core.text_files import display_name
from fastcrf.features.labels import Label
from fastcrf.io.readers.batch import Request
from fastcrf.io.readers.detect import read_batches


def read(
    path: StrPath,
    *,
    format: str | None = None,
    encoding: str | None = None,
    label_column: int | str | None = None,
) -> tuple[list[list[Any]], list[list[Label]] | None]:
    """Read labelled sequences from a file, which may be gzipped.

    Parameters
    ----------
    path : str or path
    format : {"conll", "conllu", "crfsuite", "jsonl", "csv", "tsv"}, optional
        Detected by default.
    encoding : str, optional
        Needed only if the file is not UTF-8, UTF-16 or UTF-32.
    label_column : int or str, optional
        A number counted from 0, or a name. By default the last CoNLL column, UPOS in CoNLL-U, and
        the column or key with a name like "label" or "tag".

    Returns
    -------
    X : list of lists of tokens
        A token is a string, or a tuple of strings if there are several input columns. In CRFsuite's
        format it is a dict of attributes.
    y : list of lists of labels, or None if the file has none

    Raises
    ------
    ValueError
        With the line, if the file cannot be read as it is.
    """
    X: list[list[Any]] = []
    y: list[list[Label]] = []
    for batch in read_batches(path, Request(display_name(path), label_column), format, encoding):
        sequences = batch.sequences()
        X += sequences
        if batch.labels is not None:
            y += split_runs(batch.labels.per_token(), starts_of(list(map(len, sequences))))
        if y and len(y) != len(X):
            raise ValueError(
                f"{display_name(path)}, line {batch.lines[0]}: only some rows have labels"
            )
        if set(batch.sample_weight or ()) - {1}:
            warnings.warn("read leaves @weight lines out; fastcrf train uses them", stacklevel=2)
    return X, y if len(y) == len(X) else None
