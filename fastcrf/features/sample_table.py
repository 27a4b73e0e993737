"""Reads a table with a row per sample, as scikit-learn's are, into sequences of attributes."""

import numbers
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, locate
from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.numbers import FlatTable

_NUMBER = (numbers.Real, np.bool_)
_MANY_CATEGORIES = 20


class TableSchema(NamedTuple):
    """What the columns were in training. They are known by their places."""

    titles: tuple[str, ...]
    sequence_column: int | None
    categories: Mapping[int, Sequence[str]]  # for each categorical column, sorted

    @property
    def number_columns(self) -> list[int]:
        others = {self.sequence_column, *self.categories}
        return [column for column in range(len(self.titles)) if column not in others]

    def attributes(self) -> list[str | None]:
        """Return a name for each column or category. The sequence column has none."""
        names: list[str | None] = []
        for column, title in enumerate(self.titles):
            if column in self.categories:
                names += [f"{title}:{category}" for category in self.categories[column]]
            else:
                names.append(None if column == self.sequence_column else title)
        return names


def _is_frame(X: Any) -> bool:
    return hasattr(X, "iloc")


def _is_sparse(X: Any) -> bool:
    return not _is_frame(X) and not isinstance(X, np.ndarray)


def _is_none_or_nan(cells: Array) -> Array:
    return np.equal(cells, np.array(None)) | (cells != cells)


def _cells(X: Any, column: int) -> Array:
    """Return a column as numbers with NaN for a missing one, or as objects with None for that."""
    if _is_sparse(X):
        return X[:, [column]].toarray().ravel()
    if _is_frame(X):
        series = X.iloc[:, column]
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
            return series.to_numpy()
        cells, is_missing = series.to_numpy(object), series.isna().to_numpy()
    elif X.dtype.kind in "biuf":
        return X[:, column]
    else:
        cells, pandas = X[:, column].astype(object), sys.modules.get("pandas")
        is_missing = pandas.isna(cells) if pandas else _is_none_or_nan(cells)
    return np.where(is_missing, np.array(None), cells)


def _first_not(kinds: Any, cells: Array) -> int | None:
    """Return the first row whose cell is neither missing nor of these types."""
    if cells.dtype != object or all(
        issubclass(k, (kinds, type(None))) for k in set(map(type, cells))
    ):
        return None
    return next(row for row, cell in enumerate(cells) if not isinstance(cell, (kinds, type(None))))


def _category(cell: Any) -> str | None:
    """Spell a category. A missing value turns integers into floats, so 3.0 is 3."""
    if isinstance(cell, (float, np.floating)):
        return None if np.isnan(cell) else str(int(cell) if float(cell).is_integer() else cell)
    return None if cell is None else str(cell)


def _is_categorical(X: Any, column: int, title: str) -> bool:
    if _is_frame(X) and X.iloc[:, column].dtype.name == "category":
        return True
    if (row := _first_not(_NUMBER, cells := _cells(X, column))) is None:
        return False
    if (other := _first_not(str, cells)) is None:
        return True
    row = other if isinstance(cells[row], str) and not isinstance(cells[other], _NUMBER) else row
    if isinstance(cells[row], str):
        raise ValueError(
            f"row {row} of the column {title!r} is the text {cells[row]!r}, and row {other} is a "
            "number; make a missing number NaN, or make the whole column text"
        )
    raise TypeError(
        f"row {row} of the column {title!r} is a {type(cells[row]).__name__}: each argument must "
        "be a string or a number. Convert the column, or drop it"
    )


def _warn_of_numbers_as_text(title: str, categories: list[str]) -> None:
    n_decimals = sum(c.lstrip("-").replace(".", "", 1).isdecimal() and "." in c for c in categories)
    if len(categories) > _MANY_CATEGORIES and 2 * n_decimals > len(categories):
        warnings.warn(
            f"the column {title!r} holds numbers as text, such as {categories[-1]!r}, so each is "
            "taken for a category; convert it to float",
            stacklevel=4,
        )


def table_schema(X: Any, titles: Sequence[str], sequence_column: int | None) -> TableSchema:
    """Tell the categorical columns of a DataFrame, a 2-D array or a CSR matrix."""
    categories = {}
    may_have_text = _is_frame(X) or X.dtype.kind not in "biuf"
    for column, title in enumerate(titles if may_have_text else ()):
        if column != sequence_column and _is_categorical(X, column, title):
            spelt = map(_category, set(_cells(X, column).tolist()))
            categories[column] = sorted({category for category in spelt if category is not None})
            _warn_of_numbers_as_text(title, categories[column])
    return TableSchema(tuple(titles), sequence_column, categories)


def _sequence_starts(X: Any, schema: TableSchema) -> Array:
    if schema.sequence_column is None:
        return np.array([0, X.shape[0]], np.int64)
    keys, title = _cells(X, schema.sequence_column), schema.titles[schema.sequence_column]
    if (is_missing := _is_none_or_nan(keys)).any():
        raise ValueError(
            f"row {is_missing.argmax()} has no value in the sequence column {title!r}; "
            "fill it in, or drop the row"
        )
    firsts = np.append(0, np.flatnonzero(keys[1:] != keys[:-1]) + 1).astype(np.int64)
    seen: dict[Any, int] = {}
    for key, row in zip(keys[firsts].tolist(), firsts.tolist(), strict=True):
        if seen.setdefault(key, row) != row:
            warnings.warn(
                f"the value {key!r} of {title!r} comes back in row {row}, after another, so the "
                "rows were probably shuffled. Each run is taken for a sequence. Keep the rows in "
                "order, and split by group, as GroupKFold does",
                stacklevel=4,
            )
            break
    return np.append(firsts, len(keys))


def _numbers(X: Any, schema: TableSchema) -> Any:
    """Return the columns of numbers, with 0 for a missing one, which leaves it out."""
    columns = schema.number_columns
    if _is_sparse(X):  # its cells are named by their places, so those must stay
        X = X.astype(np.float64)
        X.data[np.isnan(X.data) | (X.indices == schema.sequence_column)] = 0
        return X
    if not _is_frame(X) and X.dtype.kind in "biuf":
        matrix = X if len(columns) == X.shape[1] else X.take(columns, axis=1)
    else:
        by_column = [_cells(X, column) for column in columns]
        for k, cells in enumerate(by_column):
            if (row := _first_not(_NUMBER, cells)) is not None:
                raise ValueError(
                    f"row {row} of the column {schema.titles[columns[k]]!r} is {cells[row]!r}, "
                    "and training had numbers there; convert the column"
                )
            by_column[k] = cells.astype(np.float64) if cells.dtype == object else cells
        matrix = np.array(by_column).reshape(len(columns), X.shape[0]).T
    return np.where(np.isnan(matrix), 0, matrix) if np.isnan(matrix.min(initial=0)) else matrix


def _check_sizes(matrix: Any, schema: TableSchema) -> None:
    values = matrix.data if _is_sparse(matrix) else matrix
    if max(float(values.max(initial=0)), -float(values.min(initial=0))) <= MAX_VALUE:
        return
    place = int(np.abs(values).argmax())
    if _is_sparse(matrix):
        row, column = locate(matrix.indptr, place)[0], matrix.indices[place]
    else:
        row, column = place // matrix.shape[1], schema.number_columns[place % matrix.shape[1]]
    raise ValueError(
        f"row {row} of the column {schema.titles[column]!r} is {values.flat[place]}; values must "
        f"be finite and at most {MAX_VALUE:g} in size. Replace it, or make it NaN to leave it out"
    )


def flat_table(X: Any, schema: TableSchema) -> FlatTable:
    """Cut a table with the schema's columns into sequences."""
    is_by_place = schema.titles == tuple(map(str, range(len(schema.titles))))
    if _is_sparse(X) and (schema.categories or not is_by_place):
        X = X.toarray()
    matrix = _numbers(X, schema)
    _check_sizes(matrix, schema)
    texts = {
        schema.titles[column]: list(map(_category, _cells(X, column).tolist()))
        for column in schema.categories
    }
    names = tuple(schema.titles[column].encode() for column in schema.number_columns)
    return FlatTable(_sequence_starts(X, schema), names, [matrix], False, texts)
