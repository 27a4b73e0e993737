"""fastcrf's model format, described in docs/file-formats.md."""

from typing import Any

import numpy as np

from fastcrf.features.labels import MAX_LABELS
from fastcrf.features.recipes import recipe_from_spec
from fastcrf.features.vocabulary import MAX_FEATURES, Columns, FoldedColumns, Vocabulary
from fastcrf.io import container
from fastcrf.kernels.arrays import Array, starts_of
from fastcrf.weights import Weights, check_weights

FORMAT = container.Format("fastcrf model file", b"fastcrfM", 1)


def encode(weights: Weights) -> bytes:
    columns = weights.columns
    header = {
        "classes": weights.classes,
        "n_features": columns.size if isinstance(columns, FoldedColumns) else None,
        "dtype": weights.dtype,
        "input_width": weights.input_width,
        "recipe": weights.recipe and weights.recipe.spec,
    }
    arrays = {
        "pair_counts": np.diff(weights.starts).astype(np.int32),
        "pair_labels": weights.labels,
        "pair_weights": _narrowest(weights.values),
        "transitions": _narrowest(weights.transitions),
    }
    if isinstance(columns, Vocabulary):
        arrays["name_sizes"] = np.diff(columns.names.starts).astype(np.int32)
        arrays["names"] = columns.names.text
    return container.encode(FORMAT, container.Contents(FORMAT.version, header, arrays))


def decode(data: bytes, source: str) -> Weights:
    """Read a model, checking every array that a kernel will index with. Errors name `source`."""
    _, header, arrays = container.decode(FORMAT, data, source)
    try:
        classes = tuple(header["classes"])
        _require(1 <= len(classes) <= MAX_LABELS, "the number of labels")
        _require(all(isinstance(label, (str, int)) for label in classes), "a label")
        _require(header["dtype"] in ("float32", "float64"), "dtype")
        _require(isinstance(header["input_width"], int | None), "input_width")
        weights = Weights(
            classes,
            _columns(header["n_features"], arrays),
            _starts(arrays["pair_counts"], len(arrays["pair_labels"])),
            arrays["pair_labels"].astype(np.int32, casting="safe"),
            arrays["pair_weights"].astype(np.float64),
            arrays["transitions"].astype(np.float64),
            header["dtype"],
            header["input_width"],
            recipe_from_spec(header["recipe"]),
        )
        check_weights(weights)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{source} is not a valid {FORMAT.name}: {error}") from None
    return weights


def _narrowest(values: Array) -> Array:
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if np.array_equal(narrow, values) else values


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} is out of range")


def _starts(sizes: Array, total: int) -> Array:
    _require(sizes.ndim == 1 and sizes.dtype == np.int32 and np.all(sizes >= 0), "a size")
    starts = starts_of(sizes)
    _require(starts[-1] == total, "a sum of sizes")
    return starts


def _columns(n_features: Any, arrays: dict[str, Array]) -> Columns:
    if n_features is not None:
        _require(isinstance(n_features, int) and 1 <= n_features <= MAX_FEATURES, "n_features")
        return FoldedColumns(n_features)
    text = arrays["names"].astype(np.uint8, casting="no").ravel()
    return Vocabulary(text, _starts(arrays["name_sizes"], len(text)))
