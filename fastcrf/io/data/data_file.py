"""An open data file, whose start can be read again until its layout is settled."""

import copy
import functools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import IntEnum
from itertools import count
from typing import Any, NamedTuple

from fastcrf.core.text_files import Block, read_blocks
from fastcrf.io.data.layout.header import Header, find_header
from fastcrf.io.data.layout.request import Request
from fastcrf.io.data.layout.rows import BLANKS, DOCUMENT_MARKS

_SAMPLE_LINES = 400
_SAMPLE_LINE_BYTES = 1 << 16  # of each
_STRING = r'"(?:[^"\\\t\n]|\\.)*"'
_JSON = re.compile(rf"\s*(?:(?:\[\s*)?(?:\{{\s*{_STRING}\s*:|\[\s*{_STRING}\s*,)|\[\s*\]\s*\Z)")
_BLANK_LINE = re.compile(rb"\n[ \t,;]*\n")
_OPENING_MARK = re.compile(rb"\A\s*-DOCSTART-.*")  # the blank line after it parts no sequences


class Source(NamedTuple):
    """A data file, and the other file that it needs if its format has two."""

    path: str
    text: str | None = None  # if `path` is brat's annotations, the text that they are about
    labels: str | None = None  # if `path` has lines of words, the file of their labels


class Sign(IntEnum):
    """How well a file fits a format."""

    NONE = 0
    LIKELY = 1  # a suffix counts for more
    SURE = 2


class DataFile:
    def __init__(self, source: Source, request: Request, blocks: Iterable[Block] | None) -> None:
        self.source, self.request = source, request
        self._unread = iter(blocks or read_blocks(source.path, request.encoding))
        self._kept: list[Block] = []
        self.is_settled = False  # from then on, blocks are no longer kept
        self._has_break = request.is_live
        self._end = b""  # of what has been read: its last character that is not blank, and the rest

    def with_flags(self, **flags: Any) -> "DataFile":
        """Return the same file, to be read in another way. Both read from one stream."""
        other = copy.copy(self)
        other.request = replace(self.request, flaws=[], skip_bad=True, **flags)
        vars(other).pop("header", None)
        return other

    def blocks(self) -> Iterator[Block]:
        for number in count():
            block = self._kept[number] if number < len(self._kept) else next(self._unread, None)
            if block is None:
                return
            if number == len(self._kept) and not self.is_settled:
                self._kept.append(block)
            if not self._has_break:
                text = self._end * bool(number) + block.data
                text = text if number else _OPENING_MARK.sub(b"", text)
                self._has_break = bool(_BLANK_LINE.search(text.strip()))
                self._end = text[max(len(text.rstrip()) - 1, 0) :][:99]
            yield block

    @property
    def is_one_sequence(self) -> bool:
        """Say if no blank line stands between the rows that have been read."""
        return not self._has_break

    @functools.cached_property
    def lines(self) -> list[str]:
        """The first lines, from which the layout is settled.

        Blank lines do not count towards _SAMPLE_LINES. Nor do comments, within ten times that.
        """
        lines, n_rows = list[str](), 0
        for data, _ in self.blocks():
            at = 0
            while at < len(data) and n_rows < _SAMPLE_LINES:
                end = data.index(b"\n", at)
                lines.append(data[at : min(end, at + _SAMPLE_LINE_BYTES)].decode(errors="ignore"))
                at = end + 1
                is_comment = (
                    lines[-1].startswith(("# ", *DOCUMENT_MARKS))
                    and len(lines) < 10 * _SAMPLE_LINES
                )
                n_rows += bool(lines[-1].strip()) and not is_comment
            # No further than one sequence or record, if a pipe may be waiting for the answer.
            is_whole = (
                self.request.is_live and n_rows and (not lines[-1].strip() or starts_json(lines))
            )
            if n_rows == _SAMPLE_LINES or is_whole:
                break
        return lines

    @property
    def filled_lines(self) -> list[str]:
        return [line for line in self.lines if line.strip(BLANKS)]

    @functools.cached_property
    def header(self) -> Header | None:
        return find_header(self.lines, self.request, is_table=False)


def starts_json(lines: list[str]) -> bool:
    text = "\n".join(line[:100_000] for line in lines[:50])
    return bool(_JSON.match(text)) and text.split() != ["[", "]"]
