"""CRFsuite's model format.

A header is followed by the features, the string tables of labels and of attributes, and two
indexes that list the features of each label and of each attribute. Reading needs no index.
"""

import struct
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range, round_up, split_runs, starts_of
from fastcrf.core.pairs import Pairs
from fastcrf.features.labels import MAX_LABELS
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.io.stored import cqdb
from fastcrf.kernels.text.hashing import Names
from fastcrf.lattice.weights import Weights, check_weights, plain_chain

MAGIC = b"lCRF"

# Magic, size, type, version; counts of features (unused), labels, attributes; five offsets.
HEADER = struct.Struct("<4sI4s9I")
_SECTION = struct.Struct("<4sII")  # name, size, count
_TYPE, _VERSION = b"FOMC", 100
_FEATURE = np.dtype([("type", "<u4"), ("source", "<u4"), ("label", "<u4"), ("weight", "<f8")])
_STATE, _TRANSITION = 0, 1


def decode(data: bytes, source: str) -> Weights:
    """Read a model, checking every offset and count that is used. Errors name `source`."""
    size = HEADER.unpack_from(data)[1] if len(data) >= HEADER.size else HEADER.size
    if len(data) < size:
        raise ValueError(
            f"{source} is truncated: it has {len(data)} of {size} bytes; copy it again"
        )
    try:
        weights = _read(memoryview(data))
        check_weights(weights)
    except ValueError as error:
        raise ValueError(f"{source} is an altered or unknown CRFsuite model: {error}") from None
    return weights


def _read(data: memoryview) -> Weights:
    _, size, kind, version, _, n_labels, n_columns, *offsets = HEADER.unpack_from(data)
    if (kind, version) != (_TYPE, _VERSION):
        raise ValueError(f"it has type {kind!r} and version {version}")
    if size != len(data) or max(offsets) + _SECTION.size > size:
        raise ValueError("its size or an offset is out of range")
    if not 1 <= n_labels <= MAX_LABELS:
        raise ValueError(f"it has {n_labels} labels")
    name, _, n_features = _SECTION.unpack_from(data, offsets[0])
    first = offsets[0] + _SECTION.size
    if name != b"FEAT" or first + n_features * _FEATURE.itemsize > size:
        raise ValueError("its features lie outside the file")
    features = np.frombuffer(data, _FEATURE, n_features, first)
    text, starts = cqdb.decode(data[offsets[1] :], n_labels)
    classes = tuple(label.decode() for label in split_runs(text.tobytes(), starts))
    columns = Vocabulary(*cqdb.decode(data[offsets[2] :], n_columns))

    is_state = features["type"] == _STATE
    if np.any(
        (features["type"] > _TRANSITION)
        | (features["source"] >= np.where(is_state, n_columns, n_labels))
        | (features["label"] >= n_labels)
    ):
        raise ValueError("a feature's type, attribute or label is out of range")
    states, steps = features[is_state], features[~is_state]
    transitions = np.zeros((n_labels, n_labels))
    transitions[steps["source"], steps["label"]] = steps["weight"]
    pairs = Pairs.of(n_columns, states["source"], states["label"], states["weight"])
    return Weights(classes, columns, pairs, plain_chain(transitions))


def check_fits(weights: Weights) -> Vocabulary:
    """Raise ValueError if the format cannot hold this model, and return its attribute names."""
    columns = weights.columns
    reasons: list[tuple[Any, str]] = [
        (weights.extractor, "it makes its own features; train on feature dicts or lists"),
        (weights.edges, "its transitions depend on the input"),
        (weights.structure.label_parts is not None, "the parts of its labels have weights"),
        (weights.space.slots is not None, "it is not a first-order chain"),
        (weights.structure.fixed is not None, "it has constraints or a fixed start"),
        (weights.chain[len(weights.classes) ** 2 :].any(), "it has start and end weights"),
        (
            any(not isinstance(label, str) for label in weights.classes),
            "its labels are not all strings",
        ),
        (any(isinstance(c, str) and "\0" in c for c in weights.classes), "a label holds a NUL"),
    ]
    if not isinstance(columns, Vocabulary):
        reason = "n_features keeps no attribute names"
    elif not columns.names.text.all():
        reason = "an attribute's name holds a NUL; fit with model_filename, which cuts it there"
    elif not (reason := next((text for applies, text in reasons if applies), "")):
        return columns
    raise ValueError(f"CRFsuite's format cannot hold this model: {reason}")


def encode(weights: Weights) -> bytes:
    names = check_fits(weights).names
    n_labels, n_states = len(weights.classes), len(weights.states.values)
    sources, targets = np.nonzero(weights.transitions)
    features = np.zeros(n_states + len(sources), _FEATURE)
    features["type"][n_states:] = _TRANSITION
    features["source"] = np.concatenate((weights.states.columns(), sources))
    features["label"] = np.concatenate((weights.states.labels, targets))
    features["weight"] = np.concatenate(
        (weights.states.values, weights.transitions[sources, targets])
    )
    # The format's offsets have 32 bits, so estimate the file's size before writing it.
    if (
        features.nbytes + 4 * len(features) + len(names.text) + 40 * len(names.starts)
        >= 2**32 - 2**24
    ):
        raise ValueError("CRFsuite's format cannot hold this model: it would pass 4 GB")
    labels = [label.encode() for label in weights.classes if isinstance(label, str)]
    label_names = Names(
        np.frombuffer(b"".join(labels), np.uint8), starts_of(list(map(len, labels)))
    )

    data, offsets = bytearray(HEADER.size), []

    def add(section: bytes) -> None:
        offsets.append(len(data))
        data.extend(section.ljust(round_up(len(section), 4), b"\0"))

    add(_SECTION.pack(b"FEAT", _SECTION.size + features.nbytes, len(features)) + features.tobytes())
    add(cqdb.encode(label_names))
    add(cqdb.encode(names))
    add(_index(b"LFRF", len(data), n_states + starts_of(np.bincount(sources, minlength=n_labels))))
    add(_index(b"AFRF", len(data), weights.states.starts))
    counts = len(features), n_labels, weights.columns.size
    HEADER.pack_into(data, 0, MAGIC, len(data), _TYPE, _VERSION, *counts, *offsets)
    return bytes(data)


def _index(name: bytes, position: int, starts: Array) -> bytes:
    """Return an index section that will stand at byte `position` of the file.

    Item k, a label or an attribute, has the features ``starts[k]:starts[k + 1]``. The section holds
    the file offset of each item's list, and then the lists: a count, followed by the features'
    numbers.
    """
    count, firsts = len(starts) - 1, starts[:-1] - starts[0]
    lists = np.insert(int64_range(starts[0], starts[-1]), firsts, np.diff(starts))
    offsets = position + _SECTION.size + 4 * (count + firsts + int64_range(count))
    body = np.concatenate((offsets, lists)).astype("<u4").tobytes()
    return _SECTION.pack(name, _SECTION.size + len(body), count) + body
