"""What every reader takes and gives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.text_files import Block
from fastcrf.features.labels import Labels
from fastcrf.features.recipes.token_table import Table

MAX_SEQUENCE_TOKENS = 2_000_000
MAX_SEQUENCE_BYTES = 256 << 20
MAX_COLUMNS = 1000


@dataclass(frozen=True)
class Request:
    """How to read a file."""

    name: str  # for messages
    label_column: int | str | None = None  # by default the format's own
    labelled: bool = True  # False: labels may be there, and are not wanted
    n_inputs: int | None = None  # if known, the number of columns that the model was trained on
    allows_unknown: bool = False  # is "_" a label that is not known, rather than none?

    def error(self, line: Any, message: str) -> ValueError:
        return ValueError(f"{self.name}, line {line}: {message}")

    def label_index(self, width: int, line: int) -> int | None:
        """Return which of so many columns holds the labels, or None if they are all inputs."""
        has_labels = width > 1 if self.labelled else width > (self.n_inputs or width)
        if not has_labels:
            return None
        column = -1 if self.label_column is None else self.label_column
        if not isinstance(column, int) or not -width <= column < width:
            raise self.error(
                line,
                f"there is no column {column!r} for the labels; the {width} columns count from 0",
            )
        return column % width

    def check_length(self, n_tokens: int, line: Any, n_bytes: int = 0) -> None:
        if n_tokens > MAX_SEQUENCE_TOKENS or n_bytes > MAX_SEQUENCE_BYTES:
            raise self.error(
                line,
                f"the sequence that starts here is over {MAX_SEQUENCE_TOKENS:,} tokens or "
                f"{MAX_SEQUENCE_BYTES >> 20} MB; check that sequences are set apart",
            )


class Added(NamedTuple):
    """Columns for a batch's output: token t gets ``rows[ids[t]]``."""

    titles: list[str]
    rows: list[list[str]]
    ids: Array

    def per_token(self) -> Iterator[list[str]]:
        return map(self.rows.__getitem__, self.ids.tolist())


@dataclass
class Batch:
    """Some whole sequences of a file."""

    X: Table | list[Any]  # raw tokens, or features
    labels: Labels | None
    lines: Sequence[int] | Array  # per token
    write: Callable[[Added], bytes] | None  # gives the input back with more columns, unless JSON
    label_column: int | str | None = None  # a number only if templates count it among the inputs
    records: list[dict[str, Any]] | None = None  # if the input was JSON
    sample_weight: list[float] | None = None

    def sequences(self) -> list[list[Any]]:
        return self.X.tokens() if isinstance(self.X, Table) else self.X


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
        if end := _last_break(data):
            yield Block(b"".join([*held, data[:end]]), line)
            held, line = [], first_line + data.count(b"\n", 0, end)
        held.append(data[end:])
        request.check_length(first_line - line, line, sum(map(len, held)))
    if any(held):
        yield Block(b"".join([*held, b"\n"]), line)


def paragraphs(block: Block) -> Iterator[list[tuple[int, str]]]:
    """Yield the runs of numbered lines between blank lines."""
    run: list[tuple[int, str]] = []
    for number, line in block.lines():
        if line.strip(" \t\f\v"):
            run.append((number, line))
        elif run:
            yield run
            run = []
