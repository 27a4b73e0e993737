"""Wapiti's model format.

After a header come its patterns, labels and observations, each a netstring such as ``3:abc,`` on a
line. Then each weight that is not 0 has a line, ``number=value``. The numbers run through the
observations: one that starts with u has a weight per label, with b per pair, and with * both.
"""

import math
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from fastcrf.core.arrays import Array, int64_range, split_runs, starts_of, take_runs
from fastcrf.core.pairs import Pairs
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.template import Macro, Template
from fastcrf.features.extractors.token_table import names_of
from fastcrf.features.labels import MAX_LABELS
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.io.stored.wapiti_probes import Term, Terms, same_terms, terms_for
from fastcrf.lattice.weights import Weights, check_weights, plain_chain

MAGIC = b"#mdl#"

_HEADER = re.compile(rb"#mdl#(?:(\d)#)?(\d{1,18})\r?\n#rdr#(\d{1,9})/\d+(?:/(\d))?\r?\n")
_COUNT, _SIZE = re.compile(rb"#qrk#(\d{1,18})\r?\n"), re.compile(rb"(\d{1,9}):")
_STRING_END = re.compile(rb",\r?\n")
_OTHER_KINDS = {b"0": "a maxent model", b"1": "a MEMM"}
_MOST_INFLATION = 200  # real models shrink to about a quarter
# Beside those in a model's names: Latin-1's letters and signs, dashes, quotes and the euro.
_USUAL_CHARACTERS = frozenset(map(chr, (*range(0xA0, 0x100), *range(0x2010, 0x2028), 0x20AC)))


def is_model(data: bytes) -> bool:
    """Say if a file that starts with these bytes is Wapiti's, gzipped or not."""
    try:
        return data.startswith(MAGIC) or zlib.decompressobj(31).decompress(data[:4096], 5) == MAGIC
    except zlib.error:
        return False


def decode(data: bytes, source: str) -> Weights:
    """Read a model. Nothing is allocated for a size that the file only states."""
    try:
        weights = _read(data if data.startswith(MAGIC) else _unzipped(data))
        check_weights(weights)
    except (ValueError, OverflowError, zlib.error) as error:
        raise ValueError(f"{source} cannot be opened as Wapiti's model: {error}") from None
    return weights.without_zeros()


def _unzipped(data: bytes) -> bytes:
    stream = zlib.decompressobj(31)
    text = stream.decompress(data, _MOST_INFLATION * len(data) + (1 << 20))
    if not stream.eof:
        raise ValueError("its gzip data is cut short or absurdly large; copy it again")
    return text


def _strings(data: bytes, at: int, count: int | None) -> tuple[list[bytes], int]:
    """Read netstrings, whose count stands before them unless it is given."""
    if count is None:
        if (head := _COUNT.match(data, at)) is None:
            raise _damaged(data, at)
        count, at = int(head[1]), head.end()
    strings = []
    for _ in range(count):
        size = _SIZE.match(data, at)
        if not (size and (end := _STRING_END.match(data, size.end() + int(size[1])))):
            raise _damaged(data, at)
        strings.append(data[size.end() : end.start()])
        at = end.end()
    return strings, at


def _damaged(data: bytes, at: int) -> ValueError:
    line = data.count(b"\n", 0, at) + 1
    return ValueError(f"it is cut short or damaged at line {line}; copy it again")


def _numbers(data: bytes, at: int, count: int) -> tuple[Array, Array]:
    numbers, values = list[int](), list[float]()
    for line in data[at:].split(b"\n")[:-1]:
        try:
            number, value = line.decode().split("=")
            values.append(float.fromhex(value) if "x" in value else float(value))
            numbers.append(int(number))
        except ValueError:
            break
        at += len(line) + 1
    if len(numbers) != count or data[at:].strip():
        raise _damaged(data, at)
    return np.array(numbers, np.int64), np.array(values)


def _sizes(observations: Sequence[bytes], n_labels: int) -> tuple[Array, Array]:
    """Return each observation's first number, and how many of its weights are for single labels."""
    kinds = np.array([name[:1] for name in observations], "S1")
    if not np.isin(kinds, [b"u", b"b", b"*"]).all():
        raise ValueError("an observation starts with none of u, b and *")
    n_states, n_edges = (
        (kinds != b"b") * np.int64(n_labels),
        (kinds != b"u") * np.int64(n_labels**2),
    )
    return starts_of(n_states + n_edges), n_states


def _read(data: bytes) -> Weights:
    if (header := _HEADER.match(data)) is None:
        raise _damaged(data, 0)
    if header[1] not in (None, b"2") or header[4] == b"1":
        kind = _OTHER_KINDS.get(b"0" if header[4] == b"1" else header[1], "of an unknown kind")
        raise ValueError(f"it is {kind}, and no CRF; train it again with --type crf")
    patterns, at = _strings(data, header.end(), int(header[3]))
    labels, at = _strings(data, at, None)
    names, at = _strings(data, at, None)
    n = len(labels)
    if not 1 <= n <= MAX_LABELS or len(set(names)) < len(names):
        raise ValueError(f"it has {n} labels, or an observation twice")
    (numbers, values), (starts, n_states) = _numbers(data, at, int(header[2])), _sizes(names, n)
    if np.any((numbers < 0) | (numbers >= starts[-1])) or len(np.unique(numbers)) < len(numbers):
        raise ValueError("a weight's number is repeated, or belongs to no observation")
    columns = np.searchsorted(starts, numbers, side="right") - 1
    places = numbers - starts[columns] - n_states[columns]  # negative for states
    is_edge, transitions = places >= 0, np.zeros(n * n)
    is_state = ~is_edge
    state_parts = [(columns[is_state], n + places[is_state], values[is_state])]
    # A pattern without macros is on every token, so its weights for pairs are the transitions.
    for pattern, count in Counter(p for p in patterns if b"%" not in p and p[:1] != b"u").items():
        if pattern in names:
            is_own = columns == (column := names.index(pattern))
            own, own_states = is_own & is_edge, is_own & is_state
            transitions[places[own]] += count * values[own]
            if any(b"%" in p and pattern.startswith(p.partition(b"%")[0]) for p in patterns):
                # A macro may give the same name, which then counts once more.
                copy = np.full(own_states.sum(), len(names))
                state_parts.append((copy, n + places[own_states], values[own_states]))
                names.append(b"U" + pattern)
            else:
                is_edge, names[column] = is_edge & ~own, b"U" + pattern  # as `Template` calls it
    states = Pairs.of(len(names), *map(np.concatenate, zip(*state_parts, strict=True)))
    edges = Pairs.of(len(names), columns[is_edge], places[is_edge], values[is_edge])
    text = b"\n".join(patterns).decode(errors="surrogateescape")
    template = Template(text, "its patterns", FileLayout(version=1), True) if patterns else None
    try:
        classes = tuple(label.decode() for label in labels)
        if "%m" not in text.lower():  # which may cut a character in two
            b" ".join(names).decode()
    except UnicodeError:
        raise ValueError(
            "it was not trained on UTF-8; convert its data, and train it again"
        ) from None
    vocabulary = Vocabulary(*names_of(names))
    return Weights(
        classes,
        vocabulary,
        states,
        plain_chain(transitions.reshape(n, n)),
        edges,
        dtype="float64",
        extractor=template,
    )


def check_fits(weights: Weights) -> tuple[Template, Vocabulary]:
    template, columns, labels = weights.extractor, weights.columns, list(map(str, weights.classes))
    if not isinstance(template, Template):
        reason = "it was not trained with a template"
    elif not isinstance(columns, Vocabulary):
        reason = "n_features keeps no attribute names"
    elif weights.space.slots is not None:
        reason = "it has a higher order, segments or label parts"
    elif weights.structure.fixed is not None:
        reason = "it has constraints or a fixed start"
    elif len(set(labels)) < len(labels) or not all(
        re.fullmatch(r"[^\0\t\n\r ]+", c) for c in labels
    ):
        reason = "a label is empty or holds a blank, or two are written alike"
    else:
        return template, columns
    raise _refusal(reason)


def _refusal(reason: str) -> ValueError:
    return ValueError(f"Wapiti's format cannot hold this model: {reason}")


class _Observations:
    """Wapiti's patterns and observations, and what each gets of our attributes' weights."""

    def __init__(self) -> None:
        self.patterns: dict[tuple[str, ...], str] = {}  # by their kind and probes: their prefix
        self.numbers: dict[str, int] = {}
        self.shares: list[tuple[int, int, float]] = []  # observation, attribute and factor

    def number(self, kind: str, probes: Sequence[tuple[str, str]]) -> int:
        """No cell has a blank for Wapiti, so with blanks between them the values stay apart."""
        key = kind, *(probe for probe, _ in probes)
        prefix = self.patterns.setdefault(key, f"{kind}{len(self.patterns)}:" if probes else kind)
        name = prefix + " ".join(value for _, value in probes)
        return self.numbers.setdefault(name, len(self.numbers))


def _values(name: str, parts: Sequence[str | Macro]) -> Iterator[tuple[str, ...]]:
    """Yield each way in which a line's macros may have made this name."""
    if not parts:
        yield from [()] * (not name)
    elif isinstance(parts[0], str):
        yield from _values(name[len(parts[0]) :], parts[1:]) if name.startswith(parts[0]) else ()
    else:
        following = re.escape(parts[1]) if parts[1:] and isinstance(parts[1], str) else ""
        for end in re.finditer(f"(?={following})" if parts[1:] else r"\Z", name):
            value = name[: end.start()]
            if parts[0].view[0] not in "tT" or value in ("true", "false"):
                yield from ((value, *rest) for rest in _values(name[end.start() :], parts[1:]))


def _line_terms(macros: list[Macro], seen: frozenset[str]) -> list[Terms]:
    try:
        return [terms_for(macro, seen | _USUAL_CHARACTERS) for macro in macros]
    except ValueError:
        terms = [terms_for(macro, seen) for macro in macros]
    message = "gives the same labels in Wapiti only on text with no characters beyond ASCII"
    rest = " but those that the model has seen" * bool(seen)
    warnings.warn(f"line {macros[0].line} of the template {message}{rest}", stacklevel=1)
    return terms


def _warn_of_unseen_letters(template: Template) -> None:
    """A test leaves only true and false in a model, and so no trace of the text's alphabet."""
    macros = [part for parts in template.lines for part in parts if isinstance(part, Macro)]
    whole = {macro.column for macro in macros if macro.view[0] in "xX"}
    for macro in macros:
        if macro.column not in whole and re.search(r"(?i)\\[alpuw]", macro.view[1] or ""):
            warnings.warn(
                f"line {macro.line} of the template may give other labels in Wapiti on letters "
                "beyond Latin-1; so that the model knows the text's, add a %x line for its column",
                stacklevel=1,
            )


def _translated(template: Template, names: list[str]) -> _Observations:
    found, seen = _Observations(), frozenset(c for c in set("".join(names)) if not c.isascii())
    seen |= {other for c in seen for other in c.swapcase() if not other.isascii()}
    for parts in template.lines:
        macros, start = [part for part in parts if isinstance(part, Macro)], str(parts[0])
        try:
            terms = (
                list(map(same_terms, macros)) if template.is_wapitis else _line_terms(macros, seen)
            )
            for column in (c for c, name in enumerate(names) if name.startswith(start)):
                for values in _values(names[column], parts):
                    sums: list[list[Term]] = [of(v) for of, v in zip(terms, values, strict=True)]
                    for chosen in product(*sums):
                        probes = [probe for _, own in chosen for probe in own]
                        factor = math.prod(factor for factor, _ in chosen)
                        found.shares.append(
                            (found.number(start[0].lower(), probes), column, factor)
                        )
        except ValueError as error:
            raise _refusal(f"in line {macros[0].line} of its template, {error}") from None
    return found


def encode(weights: Weights) -> bytes:
    (template, columns), n = check_fits(weights), len(weights.classes)
    text, name_starts = columns.names
    names = [
        name.decode(errors="surrogateescape") for name in split_runs(text.tobytes(), name_starts)
    ]
    found = _translated(template, names)
    if not template.is_wapitis:
        _warn_of_unseen_letters(template)
    # Each row of chain weights: the transitions, and those for the start and for the end.
    chain = [(found.number("b", ()), weights.transitions.ravel())]
    for row, offset in zip(weights.chain[n * n :].reshape(2, n), ("-1", "+1"), strict=True):
        chain += (
            [(found.number("u", [(f"%x[{offset},0]", f"_x{offset}")]), row)] if row.any() else []
        )
    observations = [name.encode(errors="surrogateescape") for name in found.numbers]
    starts, n_states = _sizes(observations, n)
    parts = [(starts[number] + int64_range(len(row)), row) for number, row in chain]
    shares = np.array(found.shares).reshape(-1, 3)
    (numbers, attributes), factors = shares[:, :2].T.astype(np.int64), shares[:, 2]
    for pairs, firsts in (weights.states, starts[:-1]), (weights.edges, starts[:-1] + n_states):
        if pairs is not None:
            runs, picks = take_runs(pairs.starts, attributes)
            own = np.repeat(int64_range(len(numbers)), np.diff(runs))
            parts.append(
                (firsts[numbers[own]] + pairs.labels[picks], factors[own] * pairs.values[picks])
            )
    places, inverse = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    values = np.bincount(inverse, np.concatenate([part[1] for part in parts]))
    patterns = [prefix + " ".join(key[1:]) for key, prefix in found.patterns.items()]
    last_column = max(map(int, re.findall(r"%\w\[[^,]*,(\d+)", " ".join(patterns))), default=0)
    lines = [
        f"#mdl#2#{np.count_nonzero(values)}",
        f"#rdr#{len(patterns)}/{last_column}/0",
        *map(_netstring, patterns),
    ]
    for strings in list(map(str, weights.classes)), list(found.numbers):
        lines += [f"#qrk#{len(strings)}", *map(_netstring, strings)]
    lines += (
        f"{k}={value.hex()}"
        for k, value in zip(places.tolist(), values.tolist(), strict=True)
        if value
    )
    return "\n".join([*lines, ""]).encode(errors="surrogateescape")


def _netstring(text: str) -> str:
    return f"{len(text.encode(errors='surrogateescape'))}:{text},"
