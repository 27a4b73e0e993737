"""Finds words in a table that keeps only their hashes, which take 8 bytes each."""

import functools
import unicodedata
from collections.abc import Iterable
from itertools import repeat

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.features.extractors.token_table import Table, names_of
from fastcrf.features.vocabulary import hashes_of
from fastcrf.kernels.text.hashing import Names

composed = functools.partial(unicodedata.normalize, "NFC")


def keys_of(words: Iterable[str]) -> Array:
    encoded = list(map(str.encode, map(composed, words), repeat("utf-8"), repeat("surrogatepass")))
    return hashes_of(names_of(encoded)).view(np.int64)


def keys_of_cells(table: Table, column: int) -> Array:
    """Return the keys of words that are composed already, without making a string of each."""
    spans = table.spans[:, column]
    bounds = np.column_stack((spans[:, 0], spans.sum(axis=1))).ravel()
    return hashes_of(Names(table.text, bounds)).view(np.int64)[::2]  # less the gaps between them


def sorted_keys(keys: Array) -> tuple[Array, Array]:
    """Return the distinct keys in order, and where each first stood."""
    order = np.argsort(keys)  # np.unique would sort stably, which takes four times as long
    runs = np.flatnonzero(np.append(True, np.diff(keys[order]) != 0))
    return keys[order[runs]], np.minimum.reduceat(order, runs)


def rows_of_forms(keys: Array, words: list[str]) -> Array:
    """Return each word's place among the sorted keys, or -1.

    The three columns are for the word as it is, in lower case and in title case.
    """
    wanted = keys_of([*words, *map(str.lower, words), *map(str.title, words)])
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1).reshape(3, -1).T
