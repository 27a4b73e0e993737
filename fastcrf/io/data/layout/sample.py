"""The columns of a file's first rows or records, in one shape for every format."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from fastcrf.core.columns import TOKENS, Column, first_of, key_of
from fastcrf.features.extractors.file_layout import Field
from fastcrf.io.data.layout.request import JOINER, Choice, Option, Unsettled

_NUMBER = re.compile(r"-?\d{1,9}")


@dataclass
class Sample:
    format: str
    columns: Sequence[Column]
    ids: Sequence[int] = ()  # columns that set sequences apart, or have no cell for each token
    is_ordered: bool = True  # False if only titles tell, so that the last column is as any other
    has_further_inputs: bool = True  # False if, without a flag, the word is the only one
    usual_label: int | None = None  # the format's own choice, if no title says "label"
    word_titles: Sequence[str] = TOKENS

    def __post_init__(self) -> None:
        self.width = len(self.columns)
        is_titled = any(column.title for column in self.columns)
        self.titles = tuple(column.title for column in self.columns if is_titled)

    @property
    def word(self) -> int | None:
        """The column whose title says that it has the words."""
        keys = ["" if c in self.ids else column.key for c, column in enumerate(self.columns)]
        return first_of(self.word_titles, keys)

    def find(self, column: Choice) -> int | None:
        """Return the place of a column that is given by number or by title."""
        if column in self.titles:
            return self.titles.index(str(column))
        if _NUMBER.fullmatch(str(column)):
            return int(column) % self.width if -self.width <= int(column) < self.width else None
        return first_of([key_of(str(column)) or " "], [column.key for column in self.columns])

    def place_of(self, column: Choice) -> int:
        if (place := self.find(column)) is not None:
            return place
        known = f"; the {self.width} columns count from 0"
        known = f" among: {', '.join(self.titles)}" if self.titles else known
        raise Unsettled(f"there is no column {column!r}{known}; see --columns and --label-column")

    def fields_of(self, wanted: Choice) -> tuple[Field, ...]:
        """Read --label-column: a column, COLUMN.key, or several of those between commas."""
        if isinstance(wanted, str) and wanted not in self.titles:
            if "," in wanted:
                return tuple(f for part in wanted.split(",") for f in self.fields_of(part.strip()))
            column, _, key = wanted.partition(".")
            if key and (place := self.find(column)) is not None:
                return (Field(place, key),)
        return (Field(self.place_of(wanted)),)

    def values_of(self, field: Field) -> Column:
        column = self.columns[field.column]
        if not field.key:
            return column
        found = [[value_in(cell, field.key) for cell in run] for run in column.runs]
        return Column([list(filter(None, run)) for run in found])

    def flag_for(self, column: int) -> Choice:
        return self.columns[column].title or column

    def name_of(self, column: int) -> str:
        return repr(self.flag_for(column))

    def as_labels(self, columns: Sequence[int]) -> list[Option]:
        return [Option({"label_column": self.flag_for(column)}) for column in columns]


def value_in(cell: str, key: str) -> str:
    """Return what a cell such as ``a=1|b=2`` gives for a key, or "" if it has none."""
    pairs = (part.partition("=") for part in cell.split(JOINER))
    return next((value for name, _, value in pairs if name == key), "")
