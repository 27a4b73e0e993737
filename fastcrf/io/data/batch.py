"""What every reader gives, and how blocks of lines are cut into sequences."""

import contextlib
import functools
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.core.errors import SequenceError
from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.labels import Labels, number_labels
from fastcrf.io.data.layout.request import JOINER, Flaw, Layout, Request
from fastcrf.io.data.layout.rows import BLANKS
from fastcrf.io.data.layout.sample import value_in

BATCH_TOKENS = 16384

Records = list[tuple[int, Any]]  # values of JSON, each with the line that it starts on


class Added(NamedTuple):
    """Columns for a batch's output: token t gets ``rows[ids[t]]``."""

    titles: list[str]
    rows: list[list[str]]
    ids: Array

    def per_token(self) -> Iterator[list[str]]:
        return map(self.rows.__getitem__, self.ids.tolist())


class RawText(NamedTuple):
    """The text that a sequence was cut from. All bounds count characters."""

    text: str
    bounds: list[tuple[int, int]]  # per token
    spans: list[tuple[int, int, str]]  # as annotated, whether or not labels can hold them
    line: int  # that its record starts on
    has_own_tokens: bool = False  # False if the tokeniser cut it
    is_continued: bool = False  # is this a later piece of the text of the sequence before?
    spared_cuts: Sequence[int] = ()  # where tagging would split it, inside annotated spans

    def token_spans(self) -> list[tuple[int, int, str]]:
        """Return the spans in tokens, with negative bounds for one that tagging could not find."""
        firsts = {start: t for t, (start, _) in enumerate(self.bounds)}
        ends = {end: t + 1 for t, (_, end) in enumerate(self.bounds)}
        n_cuts_before = functools.partial(bisect_left, self.spared_cuts)
        return [
            (firsts.get(a, -1 - a), ends.get(b, -1 - b), kind)
            if n_cuts_before(a + 1) >= n_cuts_before(b)
            else (-1 - a, -1 - b, kind)
            for a, b, kind in self.spans
        ]


class Words(NamedTuple):
    """Tokens that have been cut into pieces: token t became pieces ``firsts[t]:firsts[t + 1]``."""

    table: Table
    firsts: Array

    def per_sequence(self) -> Iterator[Array]:
        """Yield each sequence's `firsts`, counted from its own first piece."""
        for start, end in pairwise(self.table.starts.tolist()):
            yield self.firsts[start : end + 1] - self.firsts[start]


class Notes(defaultdict[str, list[int]]):
    """What a reader left out or changed: each message, and the line numbers that it is about."""

    def __init__(self) -> None:
        super().__init__(list)


@dataclass
class Batch:
    """Some whole sequences of a file."""

    layout: Layout
    X: Table | list[Any]  # raw tokens, or features
    labels: Labels | None
    lines: Sequence[int] | Array  # each token's line number
    # Returns the input in its format, with columns added. None if the output must be JSON.
    write: Callable[[Added], bytes] | None
    records: list[dict[str, Any]] | None = None  # if the input was JSON
    texts: list[RawText] | None = None  # if the input was raw text
    sample_weight: list[float] | None = None
    notes: Notes = field(default_factory=Notes)
    flaws: Sequence[Flaw] = ()  # of the sequences that were left out
    words: "Words | None" = None  # the file's own tokens, if X holds the pieces of those
    name: str = ""  # of the file, for messages

    @property
    def starts(self) -> Array:
        return self.X.starts if isinstance(self.X, Table) else starts_of(list(map(len, self.X)))

    def sequences(self) -> list[list[Any]]:
        return self.X.tokens() if isinstance(self.X, Table) else self.X

    def place(self, token: int = 0) -> str:
        """Return the file and line of a token, for messages."""
        return f"{self.name}, line {self.lines[token] if len(self.lines) else 1}"

    def error(self, message: str, token: int = 0) -> ValueError:
        return ValueError(f"{self.place(token)}: {message}")

    def gold(self) -> Labels:
        if self.labels is None and len(self.lines):
            raise self.error("there are no labels here; see --label-column and --format")
        return self.labels or number_labels([])

    @property
    def origin(self) -> "Origin":
        return Origin(self.name, self.starts, np.asarray(self.lines))

    def locating_errors(self, first_sequence: int = 0) -> contextlib.AbstractContextManager[None]:
        """Return a context that adds the file and line to a TypeError or ValueError.

        `first_sequence` is the number that errors give to the first sequence of this batch.
        """
        return locating_errors(lambda: [self.origin], first_sequence, self.error)


class Origin(NamedTuple):
    """Where some sequences stand in a file."""

    name: str
    starts: Array  # of sequences, in tokens
    lines: Array  # per token


@contextlib.contextmanager
def locating_errors(
    origins: Callable[[], list[Origin]], first_sequence: int, otherwise: Callable[[str], Exception]
) -> Iterator[None]:
    """Replace the sequence and token numbers in an error by the file and line.

    An error that cannot be located is raised as ``otherwise(message)``.
    """
    try:
        yield
    except SequenceError as error:
        s = error.sequence - first_sequence
        for name, starts, lines in origins():
            if s < len(starts) - 1:
                line = lines[starts[s] + (error.token or 0)]
                raise ValueError(f"{name}, line {line}: {error.problem}") from None
            s -= len(starts) - 1
        raise otherwise(str(error)) from None
    except (TypeError, ValueError) as error:
        raise otherwise(str(error)) from None


def cells_in(rows: Sequence[Sequence[str]], column: int) -> list[str]:
    return [row[column] for row in rows]


def labels_in(
    cells_of: Callable[[int], Sequence[Any]], lines: Any, layout: Layout, request: Request
) -> Labels | None:
    """Return the label of each row if they are wanted, given a function for a column's cells."""
    fields = layout.roles.labels
    if not (fields and request.labelled):
        return None
    columns = [
        [value_in(str(cell), key) or layout.absent_label for cell in cells_of(c)]
        if key
        else cells_of(c)
        for c, key in fields
    ]
    if len(fields) == 1:
        return number_labels(columns[0])
    columns = [list(map(str, cells)) for cells in columns]
    for (column, _), cells in zip(fields[:-1], columns, strict=False):
        if (row := next((k for k, cell in enumerate(cells) if JOINER in cell), None)) is not None:
            raise request.error(
                lines[row],
                f"{layout.column_name(column)} has a {JOINER}, so the joined label could not be "
                "taken apart again; name it last in --label-column",
            )
    rows: Iterable[Sequence[str]] = zip(*columns, strict=True)
    if request.allows_unknown:
        rows = (("?",) if "?" in row or set(row) == {"_"} else row for row in rows)
    return number_labels(list(map(JOINER.join, rows)))


def note_varying_constants(notes: Notes, layout: Layout, table: Table, lines: Any) -> None:
    """Note where a column that was left out for having one value in the sample has another."""
    for column, constant in layout.constants:
        values, ids = table.distinct(column)
        if others := [number for number, value in enumerate(values) if value != constant]:
            note = (
                f"{layout.column_name(column)} was left out for having one value at first, "
                "but has others later; if it is a feature, name the inputs with --columns"
            )
            notes[note] += np.asarray(lines)[np.isin(ids, others)].tolist()


def _last_break(data: bytes) -> int:
    """Return where the last blank line ends, or 0."""
    end, floor = len(data), data.rfind(b"\n\n") + 1
    while end > floor:
        start = data.rfind(b"\n", 0, end - 1) + 1
        if not data[start:end].strip():
            return end
        end = start
    return 0


def whole_sequences(blocks: Iterable[Block], request: Request) -> Iterator[Block]:
    """Cut blocks anew, so that each ends with a blank line."""
    held: list[bytes] = []
    line = 1
    for data, first_line in blocks:
        line = line if any(held) else first_line  # blocks may skip whole sequences
        if end := _last_break(data):
            yield Block(b"".join([*held, data[:end]]), line)
            held, line = [], first_line + data.count(b"\n", 0, end)
        held.append(data[end:])
        request.check_length(first_line - line, line, sum(map(len, held)))
    if any(held):
        yield Block(b"".join([*held, b"\n"]), line)


def paragraphs(block: Block, request: Request) -> Iterator[list[tuple[int, str]]]:
    """Yield the runs of numbered lines between blank lines."""
    run: list[tuple[int, str]] = []
    for number, line in block.lines():
        if line.strip(BLANKS):
            run.append((number, line))
        elif run:
            request.check_length(len(run), run[0][0])
            yield run
            run = []
