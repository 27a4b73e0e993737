"""Parquet files with a sequence per row, as Hugging Face's data sets and pandas write them."""

import json
from collections.abc import Iterator
from typing import Any

from fastcrf.core.extras import import_extra
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.readers.batch import Batch
from fastcrf.io.data.readers.json_values import Records
from fastcrf.io.data.readers.records import read_records

_BATCH_ROWS = 1024


def read(path: str, request: Request) -> Iterator[Batch]:
    """Messages call a row a line, and count from 1."""
    return read_records(_records(path, request), Layout("parquet"), request)


def _records(path: str, request: Request) -> Iterator[Records]:
    arrow = import_extra("pyarrow", "parquet")
    try:
        with import_extra("pyarrow.parquet", "parquet").ParquetFile(path) as file:
            names = {} if request.has_label_names else _class_names(file.schema_arrow.metadata)
            first = 1
            for rows in file.iter_batches(_BATCH_ROWS):
                yield [(n, _named(row, names)) for n, row in enumerate(rows.to_pylist(), first)]
                first += len(rows)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{request.name} cannot be read as Parquet: {error}") from None


def _class_names(metadata: dict[bytes, bytes] | None) -> dict[str, dict[Any, str]]:
    """Return the names of the numbers in each column of Hugging Face's ClassLabel lists."""
    try:
        features = json.loads((metadata or {})[b"huggingface"])["info"]["features"].items()
    except (KeyError, TypeError, ValueError, AttributeError):
        return {}
    found = {}
    for column, feature in features:
        match feature:
            case {"feature": {"names": list(names)}} | [{"names": list(names)}]:
                found[column] = dict(enumerate(map(str, names)))
    return found


def _named(row: dict[str, Any], names: dict[str, dict[Any, str]]) -> dict[str, Any]:
    """A number without a name becomes None, which is a flaw if it is among the labels."""
    for column in names.keys() & row.keys():
        if isinstance(row[column], list):
            row[column] = [n if isinstance(n, str) else names[column].get(n) for n in row[column]]
    return row
