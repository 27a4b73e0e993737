"""What is known before a file is opened, and the layout that is settled from its first lines."""

from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, NamedTuple

from fastcrf.features.extractors.file_layout import FileLayout, Roles
from fastcrf.features.extractors.splitting import Split
from fastcrf.features.extractors.tokeniser import ORDINARY

MAX_SEQUENCE_TOKENS = 2_000_000
MAX_SEQUENCE_BYTES = 256 << 20
MAX_COLUMNS = 1000

JOINER = "|"  # between the cells of a label that is made of several columns

RAW_TEXT_HINT = "if this is raw text, pass --format text"

MOST_FLAWS_SHOWN = 50

Choice = int | str  # of a column: a number from 0, or a title


class Flaw(NamedTuple):
    """What is wrong with one sequence, in a file that can be read on."""

    message: str  # with the file and line
    line: int
    sequence: Any  # the same for all flaws of one sequence, such as its first line
    is_one_row: bool = False  # is the rest of the sequence kept?


@dataclass(frozen=True)
class Request:
    """What the user's flags and the model say about how to read files."""

    # Those with the name of a flag hold its value.
    format: str | None = None
    encoding: str | None = None
    columns: tuple[Choice, ...] = ()
    label_column: Choice | None = None
    span_keys: tuple[str, ...] = ()
    label_names: tuple[str, ...] = ()
    skip_bad: bool = False
    tokeniser: int | None = None
    retokenise: bool = False
    nested: bool = False
    split: Split | None = None
    relabel: str | None = None
    partial: bool = False
    label_parts: str | None = None
    template_columns: tuple[int, ...] | None = None  # that a template reads, if there is one
    labelled: bool = True  # False: labels may be there, and are not wanted
    allows_unknown: bool = False  # is "_" a label that is not known, rather than none?
    answers_at_once: bool = False  # may whoever writes to a pipe be waiting for an answer?
    # Of the model or corpus that the files are read for:
    trained: FileLayout | None = None
    classes: frozenset[str] = frozenset()  # its labels, as text
    takes_attributes: bool = False  # does it need ready-made attributes, and not raw tokens?
    trims_attributes: bool = False  # should spaces around the names of attributes be removed?
    # Of the file that is being read:
    name: str = ""  # for messages
    is_live: bool = False  # is it a pipe that needs answers at once?
    flaws: list[Flaw] = field(default_factory=list)  # found since the last batch

    @property
    def suffix(self) -> str:
        return PurePath(self.name.lower().removesuffix(".gz")).suffix

    @property
    def n_inputs(self) -> int | None:
        return self.trained.n_inputs if self.trained else None

    @property
    def stored(self) -> Roles:
        return self.trained.roles if self.trained else Roles()

    @property
    def stored_titles(self) -> list[str]:
        """Those of the model's inputs."""
        stored = self.stored
        return [stored.titles[column] for column in stored.inputs if stored.titles]

    @property
    def tokeniser_version(self) -> int:
        return self.trained.tokeniser if self.trained else self.tokeniser or ORDINARY

    @property
    def cuts_anew(self) -> bool:
        """Say if even texts that come with their own tokens go through the tokeniser."""
        return self.retokenise or bool(self.trained and self.trained.retokenised_at is not None)

    @property
    def keeps_nested(self) -> bool:
        return self.nested or bool(self.trained and self.trained.is_nested)

    def reject(self, line: Any, message: str, sequence: Any = None, cuts: bool = False) -> None:
        """Note a flaw. The reader then leaves its sequence out, or if it `cuts`, its row.

        Unless `skip_bad`, the file is refused with the next batch, which shows if the flaw is one
        among good sequences. A pipe, or a file with nothing but flaws, does not wait for that.
        """
        if cuts:
            message += ". With no blank line, the file is one sequence, which --skip-bad cuts here"
        sequence = line if sequence is None or cuts else sequence
        self.flaws.append(Flaw(str(self.error(line, message)), int(line), sequence, cuts))
        if not self.skip_bad and (self.is_live or len(self.flaws) > 20 * MOST_FLAWS_SHOWN):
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
    """How a file is read: the roles, and what else there is to tell the user."""

    roles: Roles = Roles()
    kind: str = ""  # in words, if the format's own description does not say it
    details: tuple[str, ...] = ()  # such as the delimiter
    ids: tuple[int, ...] = ()  # the columns that set sequences apart
    left_out: tuple[tuple[int, str], ...] = ()  # columns that are no features, and what they hold
    constants: tuple[tuple[int, str], ...] = ()  # those with one value in the sample, and it
    doubts: tuple[str, ...] = ()  # guesses that the user should know of
    absent_label: str = "O"  # for a cell that lacks the key of a label's field
    is_one_text: bool = False  # is the whole file one raw text?

    def column_name(self, column: int) -> str:
        if not self.roles.titles:
            return f"column {column}"
        has_places = self.roles.format in ("conll", "conllu", "csv") and not self.kind
        return repr(self.roles.titles[column]) + (f" (column {column})" if has_places else "")


class Option(NamedTuple):
    """Flags that may settle a doubt."""

    flags: dict[str, Any]  # as fields of `Request`
    case: str = ""  # when they are the right ones


class Unsettled(ValueError):
    """The sample does not settle how to read the file. Options are tried before they are given."""

    def __init__(self, reason: str, *options: Option, line: int | None = None) -> None:
        super().__init__(reason)
        self.options, self.line = options, line
