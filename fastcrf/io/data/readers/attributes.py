r"""CRFsuite's data format: a label, then attributes as ``name`` or ``name:value``, between tabs.

``\:`` and ``\\`` are a colon and a backslash. ``@weight:2`` as a line weights a sequence.
"""

import functools
import math
import re
from collections.abc import Iterable, Iterator

from fastcrf.core.text_files import Block
from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.labels import number_labels
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.readers.batch import Added, Batch, paragraphs, whole_sequences

_FIELD = re.compile(r"((?:\\[\\:]|[^:])*)(?::(.*))?", re.DOTALL)
_ESCAPE = re.compile(r"\\([\\:])")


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


def _fields(line: str, trims: bool) -> tuple[str, list[str]]:
    """Return the label and attributes. Unless `trims`, attributes keep spaces, as in CRFsuite."""
    label, *fields = line.split("\t")
    if trims and " " in line:
        fields = [field.strip(" ") for field in fields]
    while fields and not fields[-1].strip(" "):
        fields.pop()
    return label.strip(" "), fields


def read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    for block in whole_sequences(blocks, request):
        X: list[list[dict[str, float]]] = []
        labels: list[str] = []
        lines: list[int] = []
        weights: list[float] = []
        output: list[list[str]] = []  # the lines of each sequence, for `_write`
        for paragraph in paragraphs(block, request):
            tokens, weight, kept = [], 1.0, []
            before, n_flaws = len(lines), len(request.flaws)
            for number, line in paragraph:
                first, fields = _fields(line, request.trims_attributes)
                token: dict[str, float] = {}
                try:
                    if first.startswith("@weight:"):
                        weight = _attribute(first)[1]
                        continue
                    if "\t" not in line and " " in first:
                        raise ValueError("the label and the attributes must have tabs between them")
                    for name, value in map(_attribute, filter(None, fields)):
                        token[name] = token.get(name, 0) + value
                except ValueError as error:
                    request.reject(number, str(error), paragraph[0][0])
                if request.labelled and not first:
                    request.reject(number, "the line must start with a label", paragraph[0][0])
                tokens.append(token)
                labels.append(_ESCAPE.sub(r"\1", first) if "\\" in first else first)
                lines.append(number)
                kept.append(line.rstrip("\t"))
            if len(request.flaws) > n_flaws:
                del labels[before:], lines[before:]
            elif tokens:
                X.append(tokens)
                weights.append(weight)
                output.append(kept)
        if X:
            write = functools.partial(_write, output)
            gold = number_labels(labels) if request.labelled else None
            yield Batch(layout, X, gold, lines, write, sample_weight=weights)


def _write(output: list[list[str]], added: Added) -> bytes:
    rows = added.per_token()
    return "".join(
        "".join("\t".join([line, *next(rows)]) + "\n" for line in lines) + "\n" for lines in output
    ).encode()
