"""fastcrf's model format, described in docs/file-formats.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.pairs import Pairs
from fastcrf.features.extractors.factory import FunctionsError, extractor_from_spec
from fastcrf.features.input_columns import checked_columns
from fastcrf.io.stored import container
from fastcrf.io.stored.parts import (
    checked_classes,
    columns_from,
    columns_parts,
    require,
    starts_from,
)
from fastcrf.lattice.state_spaces import Structure
from fastcrf.lattice.weights import Weights, check_weights

FORMAT = container.Format("fastcrf model file", b"fastcrfM", 2)


def encode(weights: Weights) -> bytes:
    header, arrays = columns_parts(weights.columns)
    structure = weights.structure
    header |= {
        "classes": weights.classes,
        "dtype": weights.dtype,
        "input_width": weights.input_width,
        "recipe": weights.extractor and weights.extractor.spec,
        "max_length": structure.max_length,
        "scores_segments": structure.scores_segments,
    }
    if weights.input_scheme is not None:
        header["input_scheme"] = weights.input_scheme
    if weights.input_columns is not None:
        header["input_columns"] = weights.input_columns
    version = 1  # the lowest that holds the model, so that older releases can read it too
    if structure.label_parts is not None:
        version, header["label_parts"] = 2, structure.label_parts
    arrays |= weights.extractor.arrays if weights.extractor else {}
    arrays["chain"] = _narrowest(weights.chain)
    for name, pairs in (("state", weights.states), ("edge", weights.edges)):
        if pairs is not None:
            arrays[f"{name}_counts"] = pairs.nonzeros_per_column().astype(np.int32)
            arrays[f"{name}_labels"] = pairs.labels
            arrays[f"{name}_weights"] = _narrowest(pairs.values)
    for name, array in (("fixed", structure.fixed), ("ngrams", structure.ngrams)):
        if array is not None:
            arrays[name] = array
    return container.encode(FORMAT, container.Contents(version, header, arrays))


def decode(data: bytes, source: str, functions: Sequence[Any] = ()) -> Weights:
    """Read a model, checking every array that a kernel will index with. Errors name `source`."""
    _, header, arrays = container.decode(FORMAT, data, source)
    try:
        classes = checked_classes(header["classes"])
        require(len(classes) > 0, "the number of labels")
        require(header["dtype"] in ("float32", "float64"), "dtype")
        require(isinstance(header["input_width"], int | None), "input_width")
        require(header.get("input_scheme") in (None, "IOB1", "IOE1"), "input_scheme")
        fixed, ngrams = (
            arrays[name].astype(dtype, casting="safe") if name in arrays else None
            for name, dtype in (("fixed", np.float64), ("ngrams", np.int32))
        )
        weights = Weights(
            classes,
            columns_from(header, arrays),
            _pairs(arrays, "state"),
            arrays["chain"].astype(np.float64),
            _pairs(arrays, "edge") if "edge_counts" in arrays else None,
            Structure(
                fixed,
                ngrams,
                header["max_length"],
                bool(header["scores_segments"]),
                header.get("label_parts"),
            ),
            header["dtype"],
            header["input_width"],
            extractor_from_spec(header["recipe"], arrays, functions),
            header.get("input_scheme"),
            checked_columns(header.get("input_columns")),
        )
        check_weights(weights)
    except FunctionsError as error:
        raise ValueError(f"{source} {error}") from None
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{source} is not a valid {FORMAT.name}: {error}") from None
    return weights


def _narrowest(values: Array) -> Array:
    """Return the values as float32 if that loses nothing, and otherwise as they are."""
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if np.array_equal(narrow, values) else values


def _pairs(arrays: dict[str, Array], name: str) -> Pairs:
    labels = arrays[f"{name}_labels"].astype(np.int32, casting="safe")
    starts = starts_from(arrays[f"{name}_counts"], len(labels))
    return Pairs(starts, labels, arrays[f"{name}_weights"].astype(np.float64))
