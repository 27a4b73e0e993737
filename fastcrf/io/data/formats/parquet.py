"""Parquet files with a sequence per row, as Hugging Face's data sets and pandas write them."""

import json
import os
from collections.abc import Iterator
from typing import Any

from fastcrf.core.extras import import_extra
from fastcrf.io.data.batch import Batch, Records
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats.records import read_records
from fastcrf.io.data.layout.request import Layout, Request

_BATCH_ROWS = 1024


def sign(file: DataFile) -> Sign:
    if file.source.path == "-" or not os.path.isfile(file.source.path):
        return Sign.NONE
    with open(file.source.path, "rb") as stream:
        return Sign.SURE if stream.read(5) == b"PAR1\x15" else Sign.NONE


def read(file: DataFile) -> Iterator[Batch]:
    """Messages call a row a line, and count from 1."""
    return read_records(_records(file.source.path, file.request), Layout(), file.request)


def _records(path: str, request: Request) -> Iterator[Records]:
    arrow = import_extra("pyarrow", "parquet")
    try:
        with import_extra("pyarrow.parquet", "parquet").ParquetFile(path) as file:
            features = {} if request.label_names else _features(file.schema_arrow.metadata)
            _check_mean_lengths(file.metadata, request)
            first = 1
            for rows in file.iter_batches(_BATCH_ROWS):
                for column in rows.columns:  # before each token becomes a Python object
                    if hasattr(column, "value_lengths"):
                        lengths = column.value_lengths().fill_null(0).to_numpy()
                        request.check_length(lengths.max(), first + lengths.argmax())
                yield [(n, _named(row, features)) for n, row in enumerate(rows.to_pylist(), first)]
                first += len(rows)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{request.name} cannot be read as Parquet: {error}") from None


def _check_mean_lengths(metadata: Any, request: Request) -> None:
    """Refuse what the file's index shows to be too long, without unpacking it."""
    first = 1
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        sizes = (group.column(c).num_values for c in range(group.num_columns))
        request.check_length(max(sizes, default=0) // max(group.num_rows, 1), first)
        first += group.num_rows


def _features(metadata: dict[bytes, bytes] | None) -> Any:
    """Return Hugging Face's description of the columns, of those that have class names."""
    try:
        features = json.loads((metadata or {})[b"huggingface"])["info"]["features"].items()
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        return {}
    return {column: feature for column, feature in features if '"names"' in json.dumps(feature)}


def _named(value: Any, feature: Any) -> Any:
    """Replace the numbers of classes by their names. One without a name becomes None, a flaw."""
    match feature, value:
        case {"names": list(names)}, int():
            return str(names[value]) if 0 <= value < len(names) else None
        case {"feature": item} | [item], list():
            return [_named(each, item) for each in value]
        case dict(), dict():
            return value | {
                key: _named(value[key], feature[key]) for key in feature if key in value
            }
    return value
