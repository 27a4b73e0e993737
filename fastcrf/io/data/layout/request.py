"""What is known before a file is opened, and the layout that is settled from its first lines."""

from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, NamedTuple

from fastcrf.features.extractors.base import FileLayout
from fastcrf.features.extractors.tokeniser import ORDINARY

MAX_SEQUENCE_TOKENS = 2_000_000
MAX_SEQUENCE_BYTES = 256 << 20
MAX_COLUMNS = 1000

JOINER = "|"  # between the cells of a label that is made of several columns

RAW_TEXT_HINT = "if this is raw text, pass --format text"

MOST_FLAWS_SHOWN = 50

Column = int | str  # a number from 0, or a title


class Flaw(NamedTuple):
    """What is wrong with one sequence, in a file that can be read on."""

    message: str  # with the file and line
    line: int
    sequence: Any  # the same for all flaws of one sequence, such as its first line


@dataclass(frozen=True)
class Request:
    """What the user's flags and the model say about how to read a file."""

    name: str  # for messages
    format: str | None = None
    encoding: str | None = None
    columns: tuple[Column, ...] = ()  # the inputs, if the user chose them
    label_column: Column | None = None
    labelled: bool = True  # False: labels may be there, and are not wanted
    allows_unknown: bool = False  # is "_" a label that is not known, rather than none?
    is_live: bool = False  # may whoever writes the file be waiting for an answer?
    template_columns: tuple[int, ...] = ()  # read by a template, so inputs too in a CoNLL file
    skips_bad: bool = False  # leave out a sequence with a flaw, and not refuse the file?
    has_template: bool = False  # if so, the template chooses among the columns
    has_label_names: bool = False  # does the user name the integer labels?
    tokeniser: int | None = None  # its version, if the user chose one
    retokenises: bool = False  # cut even those texts that come with their own tokens?
    flaws: list[Flaw] = field(default_factory=list)  # found since the last batch
    # Of the model or corpus that the file is read for:
    trained: FileLayout | None = None
    classes: frozenset[str] = frozenset()  # its labels, as text
    takes_attributes: bool = False  # does it need ready-made attributes, and not raw tokens?
    trims_attributes: bool = False  # should spaces around the names of attributes be removed?

    @property
    def suffix(self) -> str:
        return PurePath(self.name.lower().removesuffix(".gz")).suffix

    @property
    def n_inputs(self) -> int | None:
        return self.trained.n_inputs if self.trained else None

    @property
    def has_positional_roles(self) -> bool:
        """Say if columns get their roles by position alone, whatever they hold.

        That is so for a model whose stored `FileLayout` has version 1.
        """
        return self.trained is not None and self.trained.version == 1

    @property
    def wanted_label(self) -> Column | None:
        """The label column that the user chose, now or in training on a file with titles."""
        if self.label_column is None and self.trained and not self.trained.width:
            return self.trained.label_column
        return self.label_column

    @property
    def tokeniser_version(self) -> int:
        return self.trained.tokeniser if self.trained else self.tokeniser or ORDINARY

    def reject(self, line: Any, message: str, sequence: Any = None) -> None:
        """Note a flaw. The reader then leaves its sequence out, and goes on.

        Unless `skips_bad`, the file is refused with the next batch, which shows if the flaw is one
        among good sequences. A pipe, or a file with nothing but flaws, does not wait for that.
        """
        error = self.error(line, message)
        self.flaws.append(Flaw(str(error), int(line), line if sequence is None else sequence))
        if not self.skips_bad and (self.is_live or len(self.flaws) > 20 * MOST_FLAWS_SHOWN):
            raise ValueError(self.flaws[0].message)

    def error(self, line: Any, message: str) -> ValueError:
        return ValueError(f"{self.name}, line {line}: {message}")

    def check_length(self, n_tokens: int, line: Any, n_bytes: int = 0) -> None:
        if n_tokens > MAX_SEQUENCE_TOKENS or n_bytes > MAX_SEQUENCE_BYTES:
            raise self.error(
                line,
                f"the sequence that starts here is over {MAX_SEQUENCE_TOKENS:,} tokens or "
                f"{MAX_SEQUENCE_BYTES >> 20} MB; check that sequences are set apart",
            )


class Layout(NamedTuple):
    """How a file is to be read: its format, and the role of each column."""

    format: str
    delimiter: str = ""  # between cells; "" is any run of blanks
    header: int = 0  # its line, counted from 1; it and all above it are skipped
    titles: tuple[str, ...] = ()
    width: int = 0
    inputs: tuple[int, ...] = ()  # the word's column first
    label: int | None = None
    joined: tuple[int, ...] = ()  # if the label is several columns: all of them, from `label` on
    sequence_ids: tuple[int, ...] = ()  # if there are none, blank lines end sequences
    is_numbered: bool = False  # does the first column count rows or sequences?
    is_ragged: bool = False  # may rows have further cells?
    has_label_last: bool = False  # if they may, do those stand before the label?
    left_out: tuple[tuple[int, str], ...] = ()  # columns that are no features, and what they hold
    constants: tuple[
        tuple[int, str], ...
    ] = ()  # those of them with one value in the sample, and it
    has_comments: bool = False  # in the sample
    labels_seen: frozenset[str] = frozenset()  # in the sample

    def column_name(self, column: int) -> str:
        if not self.titles:
            return f"column {column}"
        has_places = self.format in ("conll", "conllu", "csv")
        return repr(self.titles[column]) + (f" (column {column})" if has_places else "")


class Unsettled(Exception):
    """The sample does not settle the layout. The message names the flag that does."""
