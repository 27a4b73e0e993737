"""Feature templates in the syntax of CRF++ and Wapiti."""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

from fastcrf.features.extractors.base import PatternExtractor
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.patterns import Column, Pattern, Patterns, Read
from fastcrf.features.extractors.wapiti_regex import bytewise_search, compile_regex
from fastcrf.kernels.text.expansion import FROM_END, FROM_START, FROM_TOKEN

WAPITI_REACH = 5  # from this distance on, its markers outside a sequence are _x-# and _x+#
_MACRO = re.compile(
    r"%(?P<command>[xXtTmM])\[\s*(?P<absolute>@?)(?P<offset>[-+]?\d{1,9})\s*,\s*(?P<column>\d{1,9})"
    r'\s*(?:,"(?P<regex>(?:\\.|[^"\\])*)")?\]'
)
# Wapiti ends a line at any #, and CRF++ at none. One that joins two macros is kept.
_COMMENT = re.compile(r'"(?:\\.|[^"\\])*"|(?P<comment>(?:\s#|(?<=\])#(?!\S*%\w\[)).*)')


class Macro(NamedTuple):
    line: int
    column: int  # among the inputs
    view: tuple[str, str | None]  # the command and its regular expression
    offset: int
    origin: int
    place: str  # the row and the column as they are written


def _without_comment(line: str) -> str:
    line = line.strip()
    comment = next((match for match in _COMMENT.finditer(line) if match["comment"]), None)
    if line.startswith("#") or comment is None:
        return "" if line.startswith("#") else line
    if _MACRO.search(comment[0]):
        raise ValueError(
            "a macro follows #, which starts a comment for Wapiti and not for CRF++; "
            "give the comment its own line, or take the blanks from around the #"
        )
    return line[: comment.start()].rstrip()


def _view(command: str, regex: str | None) -> Callable[[str], str]:
    """Return what a macro does to a cell.

    %x copies it, %t tests if the regular expression matches, and %m takes the match. %X and %M also
    put the result in lower case.
    """
    search = compile_regex(regex or "").search

    def view(cell: str) -> str:
        if command in "tT":
            return "true" if search(cell) else "false"
        if command in "mM":
            cell = match[0] if (match := search(cell)) else ""
        return cell.lower() if command.isupper() else cell

    return view


def _wapitis_view(command: str, regex: str | None) -> Callable[[str], str]:
    """Do as `_view` does, but on bytes. Part of a character becomes surrogates, and later bytes."""
    search = bytewise_search(regex or "")

    def view(cell: str) -> str:
        data = cell.encode()
        found = data if regex is None else search(data)
        if command in "tT":
            return "false" if found is None else "true"
        found = (found or b"").lower() if command.isupper() else found or b""
        return found.decode(errors="surrogateescape")

    return view


class Template(PatternExtractor):
    """A feature extractor defined by a template, with lines such as ``U00:%x[-1,0]``.

    U lines make features of one label, B lines of a pair of labels, and * lines both. Column
    numbers are those of the training file, in which the label has a column too.

    With `is_wapitis`, the lines are from one of Wapiti's models, and are applied as it does.
    """

    edge_prefixes: tuple[str, ...] = ("B", "b", "*")
    stateless_prefixes = ("B", "b")

    def __init__(
        self,
        text: str,
        source: str = "template",
        layout: FileLayout | None = None,
        is_wapitis: bool = False,
    ) -> None:
        self._source, self.layout = source, layout or FileLayout()
        self._label_column = self.layout.label_place
        self.has_transitions, self.is_wapitis = False, is_wapitis
        lines: list[list[str | Macro]] = []
        kept = []
        for number, raw in enumerate(re.split(r"\r\n?|\n", text.lstrip("\ufeff")), 1):
            if raw.lstrip().startswith("%"):
                message = "a line that starts with % is left out, as in CRF++; start it with U or B"
                warnings.warn(f"{source}, line {number}: {message}", stacklevel=1)
                raw = ""
            try:
                kept.append(line := raw if is_wapitis else _without_comment(raw))
                parts = self._parse(line, number)
            except ValueError as error:
                raise ValueError(f"{source}, line {number}: {error}") from None
            is_constant = all(isinstance(part, str) for part in parts)
            if line.startswith(self.edge_prefixes) and is_constant:
                self.has_transitions = True  # a constant on label pairs is the transition matrix
                parts = ["U" + line] if line[0] == "*" else []
            if parts:
                lines.append(parts)
        if not lines and not self.has_transitions:
            raise ValueError(f"{source} has no patterns; write lines such as U00:%x[0,0]")
        self.lines = lines
        self._macros = [part for parts in lines for part in parts if isinstance(part, Macro)]
        self._patterns = Patterns(self._compile(lines))
        if not any(str(parts[0]).startswith(self.edge_prefixes) for parts in lines):
            self.edge_prefixes = ()
        clean = "\n".join(kept).rstrip()
        self.spec = {"kind": "template", "version": 1, "text": clean, **self.layout.spec}
        if is_wapitis:
            self.spec |= {"kind": "wapiti", "text": "\n".join(kept)}

    @property
    def columns_read(self) -> tuple[int, ...]:
        """The inputs that macros read."""
        return tuple(sorted({macro.column for macro in self._macros}))

    def patterns(self, width: int, check_width: Callable[[int], None]) -> Patterns:
        for macro in self._macros:
            if macro.column >= width:
                label = self._label_column
                written = macro.column + (label is not None and macro.column >= label)
                raise ValueError(
                    f"{self._source}, line {macro.line}: column {written} is missing: the data has "
                    f"only {width} input column{'s' * (width != 1)}, and they count from 0"
                )
        return self._patterns

    def _parse(self, line: str, number: int) -> list[str | Macro]:
        if line and line[0] not in "UuBb*":
            raise ValueError(f"{line[:40]!r} must start with U, B, * or #")
        parts: list[str | Macro] = []
        while line:
            literal, percent, _ = line.partition("%")
            if literal:
                parts.append(literal)
            if not percent:
                break
            macro = _MACRO.match(line, len(literal))
            if macro is None or (macro["command"] in "xX") != (macro["regex"] is None):
                raise ValueError(
                    f"cannot read {line[len(literal) :][:40]!r}; "
                    'macros are %x[row,column], %t[row,column,"regex"] and %m[row,column,"regex"]'
                )
            parts.append(self._macro(macro, number))
            line = line[macro.end() :]
        return parts

    def _macro(self, macro: re.Match[str], number: int) -> Macro:
        column, offset, origin = int(macro["column"]), int(macro["offset"]), FROM_TOKEN
        place = f"{macro['absolute']}{offset},{column}"
        if column == self._label_column:
            raise ValueError(f"column {column} is the label column, which features must not read")
        if places := self.layout.template_columns:
            if column not in places:
                known = ", ".join(map(str, places))
                raise ValueError(
                    f"column {column} is missing: the inputs are in {known}, counted from 0; "
                    "see --columns"
                )
            column = places.index(column)
        elif self._label_column is not None and column > self._label_column:
            column -= 1
        if macro["absolute"]:  # @1 is the first token, @-1 the last
            origin, offset = (FROM_END, offset) if offset < 0 else (FROM_START, offset - 1)
        compile_regex(macro["regex"] or "")  # raises now, while the line number is known
        return Macro(number, column, (macro["command"], macro["regex"]), offset, origin, place)

    def _compile(self, lines: list[list[str | Macro]]) -> list[Pattern]:
        reads: dict[tuple[int, tuple[str, str | None]], tuple[Column, int]] = {}
        for index in {macro.column for macro in self._macros}:
            plain = (
                Column(index, marker="_x", reach=WAPITI_REACH) if self.is_wapitis else Column(index)
            )
            reads[index, ("x", None)] = plain, 0
            wanted = (m.view for m in self._macros if m.column == index and m.view[0] != "x")
            views = {view: (_wapitis_view if self.is_wapitis else _view)(*view) for view in wanted}
            column = Column(
                index, _all_of(list(views.values())), "_x", view_markers=True, reach=plain.reach
            )
            reads |= {(index, view): (column, number) for number, view in enumerate(views)}
        return [
            [
                part
                if isinstance(part, str)
                else Read(*reads[part.column, part.view], part.offset, part.origin)
                for part in parts
            ]
            for parts in lines
        ]


def _all_of(views: list[Callable[[str], str]]) -> Callable[[str], list[str]]:
    return lambda cell: [view(cell) for view in views]
