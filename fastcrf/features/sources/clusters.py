"""Word clusters: each word has a class, or a path of bits in a tree of classes."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, starts_of, take_runs
from fastcrf.core.atomic import StrPath
from fastcrf.features.extractors.patterns import Pattern
from fastcrf.features.extractors.token_table import Distinct, Table, names_of
from fastcrf.features.sources.base import FeatureSource
from fastcrf.features.sources.rows import is_path, read_records, separator_of, table_in
from fastcrf.features.sources.word_index import keys_of, keys_of_cells, rows_of_forms, sorted_keys

_UNKNOWN = b"?"  # the class of every other word
_BITS = re.compile("[01]+")
_SAMPLE = 10_000  # of the lines, to tell the words from the classes
_FORMS = "", "-lower", "-title"
# For each form of the word and length of a path's prefix, the offsets that it is read at.
_PATH_WINDOWS = {
    (0, 6): (-1, 0, 1),
    (0, 10): (0,),
    (0, 20): (-1, 0, 1),
    (1, 20): (0,),
    (2, 20): (0,),
}
_WHOLE = 1 << 30
_CLASS_WINDOWS = {(0, _WHOLE): (-1, 0, 1), (1, _WHOLE): (0,), (2, _WHOLE): (0,)}


class Clusters(FeatureSource):
    """The arrays are the words' sorted `keys`, their `classes`, and those classes' `names`."""

    kind, least_coverage = "clusters", 0.05

    def __init__(self, settings: dict[str, Any], arrays: dict[str, Array]) -> None:
        super().__init__(settings, arrays)
        self._keys, sizes = self._array("keys", np.int64), self._array("name_sizes", np.int32)
        classes = self._array("classes", np.int32, len(self._keys))
        self._require(len(classes) and 0 <= classes.min() <= classes.max() < len(sizes))
        self._require(sizes.min() >= 0)
        names = self._array("names", np.uint8, int(sizes.sum(dtype=np.int64)))
        # The last of each is for unknown words, whose row is -1.
        self._classes = np.append(classes, len(sizes))
        self._names = np.append(names, np.frombuffer(_UNKNOWN, np.uint8))
        self._name_starts = starts_of(np.append(sizes, len(_UNKNOWN)))
        self._windows = _PATH_WINDOWS if settings["are_paths"] else _CLASS_WINDOWS

    @classmethod
    def read(cls, source: Any, encoding: str | None) -> "Clusters":
        keys, (names, ids) = _from_file(source, encoding) if is_path(source) else _given(source)
        are_paths = all(map(_BITS.fullmatch, names))
        if len(names) == len(keys) >= 10 and not are_paths:
            warnings.warn(
                f"{source if is_path(source) else 'clusters'}: no two words share a class, so the "
                "classes add nothing; if they are paths, write them as bits",
                stacklevel=1,
            )
        text, starts = names_of([name.encode() for name in names])
        keys, firsts = sorted_keys(keys)
        arrays = {"keys": keys, "classes": ids[firsts].astype(np.int32)}
        arrays |= {"names": text[: starts[-1]], "name_sizes": np.diff(starts).astype(np.int32)}
        return cls({"are_paths": are_paths}, arrays)

    def describe(self) -> str:
        kind = "paths" if self.settings["are_paths"] else "classes"
        return f"{len(self._keys):,} words with {len(self._name_starts) - 2:,} {kind}"

    def patterns(self) -> list[Pattern]:
        return [
            self._pattern(f"cluster{'' if bits == _WHOLE else bits}{_FORMS[form]}", view, offset)
            for view, ((form, bits), offsets) in enumerate(self._windows.items())
            for offset in offsets
        ]

    def views(self, table: Table, words: Distinct) -> tuple[bytes, Array]:
        classes = self._classes[rows_of_forms(self._keys, words[0])]
        used, places = np.unique(classes, return_inverse=True)
        starts, picks = take_runs(self._name_starts, used)
        forms, bits = np.array(list(self._windows)).T
        places = places.reshape(classes.shape)[:, forms]
        spans = np.stack((starts[places], np.minimum(np.diff(starts)[places], bits)), axis=-1)
        return self._names[picks].tobytes(), spans.take(words[1], axis=0)

    def covers(self, table: Table, words: Distinct) -> Array:
        return (rows_of_forms(self._keys, words[0]).max(axis=1) >= 0)[words[1]]


def _given(source: Any) -> tuple[Array, Distinct]:
    """Return the words' keys, and their classes."""
    if not isinstance(source, Mapping) or not source:
        raise TypeError("clusters must be a file, or a dict that gives some words a class each")
    for word, name in source.items():
        if not (isinstance(word, str) and isinstance(name, (str, int, np.integer))):
            raise TypeError(
                f"clusters has {word!r}: {name!r}; give each word a string or an integer"
            )
    numbers: dict[str, int] = {}
    ids = [numbers.setdefault(str(name), len(numbers)) for name in source.values()]
    return keys_of(source), (list(numbers), np.array(ids))


def _from_file(path: StrPath, encoding: str | None) -> tuple[Array, Distinct]:
    """Brown's `paths` has the class first, and most other tools the word. Words repeat less."""
    text = read_records(path, encoding)
    numbers, table = table_in(path, text, separator_of(path, text), is_pair=True)
    if not 2 <= table.width <= 3:
        raise ValueError(
            f"{path}, line {numbers[0]}: clusters have a word and its class on each line, or a "
            "path of bits, a word and its count"
        )
    sample = table._replace(spans=table.spans[:: len(numbers) // _SAMPLE + 1])
    (first, ids), (second, _) = sample.distinct(0), sample.distinct(1)
    has_paths_first = _are_bits(first)[ids].mean() > 0.5
    word_column = int(has_paths_first or len(second) > len(first))
    names, ids = table.distinct(1 - word_column)
    is_fault = table.spans[:, 1, 1] == 0
    if (is_fault := is_fault | (has_paths_first & ~_are_bits(names)[ids])).any():
        wanted = "a path of 0s and 1s, and a word" if has_paths_first else "a word and a class"
        raise ValueError(
            f"{path}, line {numbers[is_fault.argmax()]}: expected {wanted}; mend or remove the line"
        )
    return keys_of_cells(table, word_column), (names, ids)


def _are_bits(names: list[str]) -> Array:
    return np.array([bool(_BITS.fullmatch(name)) for name in names])
