"""Wapiti's input without a template: any number of attributes between blanks, and then the label.

Each attribute starts with u, b or *, as a template's lines do.
"""

from collections import Counter
from collections.abc import Iterator

from fastcrf.io.data.batch import Batch
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats import attributes
from fastcrf.io.data.layout.request import Request
from fastcrf.io.data.layout.rows import words_of

_KINDS = ("u", "b", "*")
_ON_PAIRS = (
    "attributes that start with b or * are on pairs of labels only with --edge-features b '*'"
)


def sign(file: DataFile) -> Sign:
    request, rows = file.request, list(map(words_of, file.filled_lines))
    cells = [cell for row in rows for cell in row[:-1] or row]
    is_columns = request.columns or request.template_columns is not None or request.trained
    if is_columns or len(rows) < 2 or not all(cell.startswith(_KINDS) for cell in cells):
        return Sign.NONE
    return Sign.SURE if 2 * sum(":" in c or "=" in c for c in cells) > len(cells) else Sign.NONE


def _parsed(line: str, request: Request) -> tuple[str, dict[str, float]]:
    cells = words_of(line)
    has_label = request.labelled or cells[-1] in request.classes or not cells[-1].startswith(_KINDS)
    label = cells.pop() if has_label else ""
    if odd := next((cell for cell in cells if not cell.startswith(_KINDS)), None):
        raise ValueError(f"the attribute {odd[:40]!r} must start with u, b or *")
    if label.startswith(("u:", "b:", "*:")):
        raise ValueError("the line must end in a label")
    return label, {name: float(count) for name, count in Counter(cells).items()}


def read(file: DataFile) -> Iterator[Batch]:
    has_pairs = any(cell[0] != "u" for line in file.lines for cell in words_of(line)[:-1])
    doubts = (_ON_PAIRS,) * (has_pairs and not file.request.classes)
    for batch in attributes.read(file, _parsed):
        batch.layout = batch.layout._replace(doubts=doubts)
        yield batch
