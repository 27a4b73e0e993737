"""A list of names, whose matches in the text are marked. `kernels/text/names.py` finds them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.core.atomic import StrPath
from fastcrf.features.extractors.patterns import Pattern
from fastcrf.features.extractors.token_table import Distinct, Table, names_of, spans_of
from fastcrf.features.extractors.tokeniser import FINE, symbols_of
from fastcrf.features.sources.base import FeatureSource
from fastcrf.features.sources.rows import is_path, read_records, separator_of, table_in
from fastcrf.features.sources.word_index import composed
from fastcrf.kernels.text.expansion import ABSENT
from fastcrf.kernels.text.names import (
    BLANK,
    DIGIT,
    LETTER,
    MARK,
    OTHER,
    Characters,
    NameTable,
    enter_names,
    mark_names,
)

_CASES = "spelt", "caseless"
_PLACES = "SBEI"  # single, begin, end, inside: as `mark_names` numbers them
_MOST_KINDS = 250
_MOST_FILTER_BYTES = 4 << 20

# A character's role in matching, by its symbol in the tokeniser.
_ROLES = np.full(128, OTHER, np.int8)
_ROLES[list(b" Aadmj")] = BLANK, LETTER, LETTER, DIGIT, MARK, MARK


class Lexicon(FeatureSource):
    """For the names as spelt and without case, the arrays are sorted `keys`, `kinds` and `filter`.

    The settings are the list's `name`, and the names of the `kinds`. One that is listed under
    several kinds has their names joined.
    """

    kind, least_coverage, reads_neighbours = "lexicon", 0.0005, True

    def __init__(self, settings: dict[str, Any], arrays: dict[str, Array]) -> None:
        super().__init__(settings, arrays)
        kinds, self._tables, self._kinds = settings["kinds"], [], []
        self._require(kinds and all(isinstance(text, str) for text in (settings["name"], *kinds)))
        for case in _CASES:
            keys, bits = self._array(f"{case}_keys", np.int64), self._array(f"{case}_filter", "u1")
            numbers = self._array(f"{case}_kinds", _number_type(len(kinds)), len(keys))
            self._require(len(keys) and len(bits).bit_count() == 1)
            self._require(0 <= numbers.min() <= numbers.max() < len(kinds))
            self._tables.append(NameTable(keys, bits))
            self._kinds.append(numbers)
        marks = [*_PLACES, *(f"{place}-{kind}" for kind in kinds for place in _PLACES)]
        text, starts = names_of([mark.encode() for mark in marks])
        # The last span is for tokens in no name, whose place is -1.
        self._text, self._spans = text.tobytes(), np.vstack((spans_of(starts), (0, ABSENT)))

    @classmethod
    def read(cls, name: str, source: Any, encoding: str | None) -> "Lexicon":
        where = str(source) if is_path(source) else f"the lexicon {name!r}"
        names, kinds = _from_file(source, encoding) if is_path(source) else _given(source, where)
        if not any(map(str.strip, names)):
            raise ValueError(f"{where} holds no names")
        known = {kind: number for number, kind in enumerate(sorted(set(kinds)))}
        if len(known) > min(_MOST_KINDS, max(len(set(names)) if len(known) > 1 else 0, 10)):
            raise ValueError(
                f"{where} has {len(known):,} kinds, such as {kinds[0]!r}; the name comes first and "
                "then its kind, so remove a column of numbers or descriptions"
            )
        numbers, arrays = np.array(list(map(known.__getitem__, kinds)), np.int64), {}
        for case, characters in zip(_CASES, _in_both_cases(names), strict=True):
            keys, arrays[f"{case}_filter"] = _keys_and_filter(characters)
            arrays[f"{case}_keys"], arrays[f"{case}_kinds"] = _kinds_by_key(keys, numbers, known)
        for case in _CASES:
            arrays[f"{case}_kinds"] = arrays[f"{case}_kinds"].astype(_number_type(len(known)))
        return cls({"name": name, "kinds": list(known)}, arrays)

    @property
    def title(self) -> str:
        return f"lexicon {self.settings['name']}"

    def describe(self) -> str:
        kinds = [kind for kind in self.settings["kinds"] if kind and "|" not in kind]
        shown = ", ".join(kinds[:5]) + ", ..." * (len(kinds) > 5)
        return f"{len(self._tables[0].keys):,} names" + f" of the kinds {shown}" * bool(kinds)

    def patterns(self) -> list[Pattern]:
        """Each case has two views: the token's place in its name, and that with the name's kind."""
        has_kinds, patterns = self.settings["kinds"] != [""], []
        for number, case in enumerate(_CASES):
            name = f"{self.settings['name']}:{case}"
            patterns += [self._pattern(name, 2 * number + has_kinds, at) for at in (-1, 0, 1)]
            patterns += [self._pattern(name, 2 * number, 0)] * has_kinds
        return patterns

    def views(self, table: Table, words: Distinct) -> tuple[bytes, Array]:
        marks = []
        for (found, places), kinds in zip(self._matches(table, words), self._kinds, strict=True):
            with_kinds = len(_PLACES) * (1 + kinds[found].astype(np.int64)) + places
            marks += [places, np.where(places < 0, -1, with_kinds)]
        return self._text, self._spans[np.column_stack(marks)]

    def covers(self, table: Table, words: Distinct) -> Array:
        return np.max([places for _, places in self._matches(table, words)], axis=0) >= 0

    def _matches(self, table: Table, words: Distinct) -> list[Array]:
        """Return, for each case, every token's name and its place in that name."""
        matches, ids = [], words[1].astype(np.int64)
        for characters, names in zip(_in_both_cases(words[0]), self._tables, strict=True):
            matches.append(np.full((2, len(ids)), -1, np.int64))
            mark_names(characters, ids, table.starts, names, *matches[-1])
        return matches


def _number_type(n_kinds: int) -> type:
    return np.uint8 if n_kinds <= 256 else np.int32


def _in_both_cases(strings: list[str]) -> Iterable[Characters]:
    spelt = list(map(composed, strings))
    for forms in (spelt, list(map(composed, map(str.casefold, spelt)))):
        text = "".join(forms)
        codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)
        roles = _ROLES[np.frombuffer(symbols_of(text, FINE).encode(), np.uint8)]
        yield Characters(codes, roles, starts_of(list(map(len, forms))))


def _keys_and_filter(names: Characters) -> tuple[Array, Array]:
    n_bytes = min(1 << (len(names.codes) // 4).bit_length(), _MOST_FILTER_BYTES)
    table = NameTable(np.empty(len(names.starts) - 1, np.int64), np.zeros(n_bytes, np.uint8))
    enter_names(names, table)
    return table


def _kinds_by_key(keys: Array, numbers: Array, known: dict[str, int]) -> tuple[Array, Array]:
    """Return the distinct keys and each one's kind. Joined kinds are added to `known`."""
    order = np.lexsort((numbers, keys)) if numbers.any() else np.argsort(keys)
    keys, numbers, names = keys[order], numbers[order], list(known)
    firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    ends, kinds = np.append(firsts[1:], len(keys)), numbers[firsts]
    for k in np.flatnonzero(kinds != numbers[ends - 1]).tolist():
        listed = sorted(set(numbers[firsts[k] : ends[k]].tolist()))
        kinds[k] = known.setdefault("|".join(filter(None, (names[n] for n in listed))), len(known))
    return keys[firsts], kinds


def _given(source: Any, where: str) -> tuple[list[str], list[str]]:
    if isinstance(source, bytes) or hasattr(source, "columns") or not isinstance(source, Iterable):
        raise TypeError(
            f"{where} is a {type(source).__name__}; give a file, a list of names, or a dict of "
            "names and their kinds"
        )
    names = list(source)
    kinds = list(source.values()) if isinstance(source, Mapping) else [""] * len(names)
    for items in (names, kinds):
        if not all(issubclass(kind, str) for kind in set(map(type, items))):
            number = next(n for n, item in enumerate(items) if not isinstance(item, str))
            raise TypeError(
                f"{where}, item {number}: {items[number]!r} is no string; write a name's words "
                "with blanks between them, and give kinds as a dict of names and kinds"
            )
    return names, kinds


def _from_file(path: StrPath, encoding: str | None) -> tuple[list[str], list[str]]:
    text = read_records(path, encoding)
    if (separator := separator_of(path, text)) is None:
        names = [line for line in text.split("\n") if line.strip()]
        return names, [""] * len(names)
    table = table_in(path, text, separator)[1]
    names, *kinds = (
        np.array(values, object)[ids].tolist()
        for values, ids in map(table.distinct, range(min(table.width, 2)))
    )
    return names, kinds[0] if kinds else [""] * len(names)
