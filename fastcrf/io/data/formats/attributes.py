r"""CRFsuite's data format: a label, then attributes as ``name`` or ``name:value``, between tabs.

``\:`` and ``\\`` are a colon and a backslash. ``@weight:2`` as a line weights a sequence.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from fastcrf.core.columns import Column
from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.labels import number_labels
from fastcrf.io.data.batch import Added, Batch, paragraphs, whole_sequences
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.layout.request import Layout, Request

# As in w=Ada, length:0.5 and __BOS__.
_ATTRIBUTE = re.compile(r".=.|.:-?\d*\.?\d+(e[-+]?\d+)?$|^__[BE]OS__$")
_FIELD = re.compile(r"((?:\\[\\:]|[^:])*)(?::(.*))?", re.DOTALL)
_ESCAPE = re.compile(r"\\([\\:])")


def sign(file: DataFile) -> Sign:
    fits = file.request.takes_attributes or _has_attributes(file.filled_lines[:50])
    return Sign.LIKELY if fits else Sign.NONE


def _has_attributes(lines: Sequence[str]) -> bool:
    """Say if the lines are in CRFsuite's format: a label, and then attributes, between tabs.

    Columns of a CoNLL file may look like attributes too, but its last, the label, does not.
    """
    rows = [line.rstrip("\t").split("\t") for line in lines if not line.startswith("#")]
    rows = [row for row in rows if len(row) > 1]
    if not rows:
        return False
    is_attribute = [[bool(_ATTRIBUTE.search(field)) for field in row[1:]] for row in rows]
    if 2 * sum(map(any, is_attribute)) <= len(rows):
        return False
    first, last = (Column([[row[side].strip() for row in rows]]) for side in (0, -1))
    starts_with_labels = first.has_labels or all(map(str.isupper, first.values))
    if max(map(len, rows)) == 2:
        return first.has_labels
    is_ragged = len(set(map(len, rows))) > 1
    if 2 * sum(map(sum, is_attribute)) > sum(map(len, is_attribute)) and (
        is_ragged or 2 * sum(row[-1] for row in is_attribute) > len(rows)
    ):
        return True
    return not last.has_labels and (starts_with_labels or "bias" in last.values)


def _attribute(field: str) -> tuple[str, float]:
    if ":" not in field and "\\" not in field:
        return field, 1.0
    match = _FIELD.match(field)
    assert match is not None  # every part of the pattern is optional
    try:
        value = float(match[2] or 1)
    except ValueError:
        value = math.nan
    if not abs(value) <= MAX_VALUE:
        raise ValueError(
            f"in {field[:60]!r}, what follows the colon is not a finite number, or is too large; "
            r"write a colon in a name as \:"
        )
    return _ESCAPE.sub(r"\1", match[1]), value


def _parsed(line: str, request: Request) -> tuple[str, dict[str, float]]:
    """Unless the model's were trimmed, attributes keep their spaces, as in CRFsuite."""
    label, *fields = line.split("\t")
    label = label.strip(" ")
    token: dict[str, float] = {}
    if not fields and " " in label:
        raise ValueError("the label and the attributes must have tabs between them")
    if request.labelled and not label:
        raise ValueError("the line must start with a label")
    if request.trims_attributes and " " in line:
        fields = [field.strip(" ") for field in fields]
    while fields and not fields[-1].strip(" "):
        fields.pop()
    for name, value in map(_attribute, filter(None, fields)):
        token[name] = token.get(name, 0) + value
    return _ESCAPE.sub(r"\1", label) if "\\" in label else label, token


Parser = Callable[[str, Request], tuple[str, dict[str, float]]]  # gives the label and attributes


def read(file: DataFile, parse: Parser = _parsed) -> Iterator[Batch]:
    request = file.request
    for block in whole_sequences(file.blocks(), request):
        X, weights = list[list[dict[str, float]]](), list[float]()
        lines, texts, labels = list[int](), list[str](), list[str]()  # per token
        for paragraph in paragraphs(block, request):
            parts, weight, cuts = [list[dict[str, float]]()], 1.0, file.is_one_sequence
            before = len(lines)
            for number, line in paragraph:
                try:
                    if line.startswith("@weight:"):
                        weight = _attribute(line.split("\t")[0].strip(" "))[1]
                        continue
                    label, token = parse(line, request)
                except ValueError as error:
                    request.reject(number, str(error), paragraph[0][0], cuts)
                    parts.append([])
                    continue
                parts[-1].append(token)
                lines.append(number)
                texts.append(line)
                labels.append(label)
            if len(parts) > 1 and not cuts:
                del lines[before:], texts[before:], labels[before:], parts[:]
            X += filter(None, parts)
            weights += [weight] * (len(X) - len(weights))
        if X:
            write = functools.partial(_write, texts, list(map(len, X)))
            gold = number_labels(labels) if request.labelled else None
            yield Batch(Layout(), X, gold, lines, write, sample_weight=weights)


def _write(texts: list[str], lengths: list[int], added: Added) -> bytes:
    pairs = zip(texts, added.per_token(), strict=True)
    lines = ("\t".join([text.rstrip("\t"), *more]) + "\n" for text, more in pairs)
    return "".join("".join(islice(lines, n)) + "\n" for n in lengths).encode()
