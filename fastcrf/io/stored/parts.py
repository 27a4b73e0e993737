"""The parts that model and corpus files share."""

from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.features.labels import MAX_LABELS, Label
from fastcrf.features.vocabulary import MAX_FEATURES, Columns, FoldedColumns, Vocabulary


def require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} is out of range")


def checked_classes(stored: Any) -> tuple[Label, ...]:
    classes = tuple(stored)
    require(len(classes) <= MAX_LABELS, "the number of labels")
    require(all(isinstance(label, (str, int)) for label in classes), "a label")
    return classes


def starts_from(sizes: Array, total: int) -> Array:
    """Turn stored sizes into CSR offsets, checking that they add up to `total`."""
    require(sizes.ndim == 1 and sizes.dtype == np.int32 and np.all(sizes >= 0), "a size")
    starts = starts_of(sizes)
    require(starts[-1] == total, "a sum of sizes")
    return starts


def columns_parts(columns: Columns) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header entries and arrays that stand for columns."""
    if isinstance(columns, FoldedColumns):
        return {"n_features": columns.size}, {}
    text, starts = columns.names
    return {"n_features": None}, {"name_sizes": np.diff(starts).astype(np.int32), "names": text}


def columns_from(header: dict[str, Any], arrays: dict[str, Array]) -> Columns:
    if (n_features := header["n_features"]) is not None:
        require(isinstance(n_features, int) and 1 <= n_features <= MAX_FEATURES, "n_features")
        return FoldedColumns(n_features)
    text = arrays["names"].astype(np.uint8, casting="no").ravel()
    return Vocabulary(text, starts_from(arrays["name_sizes"], len(text)))
