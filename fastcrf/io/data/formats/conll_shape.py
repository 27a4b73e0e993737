"""Settles how a CoNLL file's lines are cut into cells, and which of them are comments."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from fastcrf.core.columns import FILLERS, Column, columns_of, has_span_kind, is_tag
from fastcrf.features.extractors.file_layout import Field, Roles
from fastcrf.io.data.layout.header import Header
from fastcrf.io.data.layout.request import RAW_TEXT_HINT, Layout, Option, Request, Unsettled
from fastcrf.io.data.layout.roles import choose_roles
from fastcrf.io.data.layout.rows import (
    BLANKS,
    DOCUMENT_MARKS,
    Row,
    conll_cells,
    is_mark,
    usual_width,
    words_of,
)
from fastcrf.io.data.layout.sample import Sample

# As in "# text = Hello" and "# sent_id 3".
_METADATA = re.compile(r"# ?[\w.:-]+( id)? += +\S|# (id|sent_id|newdoc|newpar)\b")
# As in "# a remark", "#key=value" and "###".
_PROSE = re.compile(r"#+[ \t]+\S|#[\w.:-]+=|##+\s*$")
# The first cell of a comment that has a tab in it, as in "## columns : WORD".
_REMARK = re.compile("#+ ")


class Shape(NamedTuple):
    layout: Layout
    delimiter: str = ""  # a tab, or "" for any run of blanks
    header: int = 0  # its line, counted from 1; it and all above it are skipped
    is_ragged: bool = False  # may rows have further cells?
    has_comments: bool = False  # that start with #, in the sample
    has_semicolon_comments: bool = False
    labels_seen: frozenset[str] = frozenset()  # in the sample


def shape_of(lines: Sequence[str], header: Header | None, request: Request) -> Shape:
    def is_row(line: str) -> bool:
        return bool(line.strip(BLANKS)) and not is_mark(line)

    shape = Shape(Layout(Roles(width=1, inputs=(0,))), header=header.line if header else 0)
    paragraphs = [list(run) for kept, run in groupby(lines[shape.header :], is_row) if kept]
    if 2 * sum(map(_starts_with_semicolon_comment, paragraphs)) > len(paragraphs):
        shape = shape._replace(has_semicolon_comments=True)
        paragraphs = [run[run[0].startswith("; ") :] for run in paragraphs]
    # Lines that start with # before a sequence are judged last, by what the others show.
    n_hash_lines = [
        next((k for k, line in enumerate(run) if line.lstrip(BLANKS)[0] != "#"), len(run))
        for run in paragraphs
    ]
    sure_rows = [run[n:] for run, n in zip(paragraphs, n_hash_lines, strict=True)]
    if not any(sure_rows):
        sure_rows = [run[-1:] for run in paragraphs if not _METADATA.match(run[-1])]
    if not any(sure_rows):
        return shape._replace(has_comments=True)
    flat = [line for run in sure_rows for line in run]
    delimiter = "\t" if _is_tab_separated(flat, request) else ""
    split = [[conll_cells(line, delimiter) for line in run] for run in sure_rows]
    rows = [row for run in split for row in run]
    is_ragged = lines[0].startswith(DOCUMENT_MARKS[1]) and _is_like_ontonotes(split)
    shape = shape._replace(delimiter=delimiter, is_ragged=is_ragged)
    if not is_ragged and (roles := _ragged_roles(rows, delimiter, request)):
        return shape._replace(layout=Layout(roles), is_ragged=True)
    width = min(map(len, rows)) if is_ragged else _width(flat, rows)
    if delimiter and any(len(row) < width for row in rows):
        split = [[conll_cells(line, delimiter, width) for line in run] for run in sure_rows]
    whole = [[row for row in run if len(row) == width or is_ragged] for run in split]
    if not any(whole) or (not delimiter and 2 * sum(map(len, whole)) <= len(rows)):
        # The reader names the first row that differs.
        return shape._replace(layout=Layout(Roles(width=width, inputs=(0,))))
    titles = header.titles if header and len(header.titles) == width else ()
    sample = Sample("conll", columns_of(whole, width, titles))
    is_chosen = str(request.label_column).isdecimal() or request.trained is not None
    if is_ragged and request.labelled and not is_chosen:
        raise Unsettled("the rows differ in length; pass --label-column, counted from the left")
    layout = _with_template_columns(choose_roles(sample, request), request)
    _refuse_raw_text(layout.roles, sample.columns, bool(delimiter), request)
    doubtful = [
        line.lstrip(BLANKS)
        for run, n in zip(paragraphs, n_hash_lines, strict=True)
        for line in run[:n]
    ]
    return _with_comments(shape._replace(layout=layout), doubtful, sample.columns, request)


def _starts_with_semicolon_comment(lines: Sequence[str]) -> bool:
    first, *others = map(words_of, lines[:2])
    is_unlike = bool(others) and len(first) != len(others[0])
    return (
        lines[0].startswith("; ")
        and (is_unlike or "\t" in "".join(lines[1:2]))
        and "\t" not in lines[0]
    )


def _width(lines: Sequence[str], rows: Sequence[Row]) -> int:
    """A space that stands before the first tab is a token, in a row that is short without it."""
    width = usual_width(rows)
    spaced = {line.rstrip().count("\t") for line in lines if line.startswith(" \t")}
    return width + (width in spaced and (width == 1 or any(len(row) == width + 1 for row in rows)))


def _is_like_ontonotes(runs: Sequence[Sequence[Row]]) -> bool:
    """Say if these are like CoNLL-2012's, which have a column for each predicate."""
    widths = [set(map(len, run)) for run in runs if run]
    return all(len(run_widths) == 1 for run_widths in widths) and min(map(min, widths)) > 10


def _is_tab_separated(lines: Sequence[str], request: Request) -> bool:
    """Say if only tabs separate the cells, so that tokens may hold spaces."""
    lines = [line.rstrip(BLANKS) for line in lines]
    n_with_spaces = sum(" " in line.lstrip(BLANKS) for line in lines)
    if request.n_inputs == 1 and not request.labelled and 2 * n_with_spaces < len(lines):
        return True  # words alone, a few of them with a space
    if n_with_spaces == len(lines) > 1 and len({len(words_of(line)) for line in lines}) == 1:
        return False  # as in "word tag<TAB>label"
    return 2 * sum("\t" in line.lstrip("\t") for line in lines) >= len(lines)


def _with_template_columns(layout: Layout, request: Request) -> Layout:
    """A template counts the file's own columns, so it may read any of them."""
    roles = layout.roles
    if request.columns or request.trained:
        return layout
    taken = {*roles.inputs, *(field.column for field in roles.labels)}
    further = sorted(
        c for c in request.template_columns or () if c < roles.width and c not in taken
    )
    return layout._replace(roles=roles._replace(inputs=(*roles.inputs, *further)))


def _ragged_roles(rows: Sequence[Row], delimiter: str, request: Request) -> Roles | None:
    """Return the roles in rows that differ in length and end in their label, as MeCab's do.

    A few odd rows are flaws, and no such layout: a missing label must not pass unseen.
    """
    widths = Counter(map(len, rows))
    if 10 * widths.most_common(1)[0][1] > 9 * len(rows) or min(widths) < 2:
        return None
    places = [column for column in request.columns if isinstance(column, int) and column >= 0]
    if request.stored.has_label_last and not request.columns and request.label_column in (None, -1):
        places = list(request.stored.inputs)
    elif request.label_column != -1 or not places or len(places) < len(request.columns):
        is_told = request.columns or request.label_column is not None or request.trained
        is_varied = len(rows) >= 10 and (len(widths) > 2 or min(widths.values()) > 3)
        if (
            is_varied
            and delimiter
            and not is_told
            and Column([[row[-1] for row in rows]]).has_labels
        ):
            raise Unsettled(
                f"the rows have from {min(widths)} to {max(widths)} columns",
                Option(
                    {"columns": (0,), "label_column": -1},
                    "if each starts with its word and ends in its label",
                ),
            )
        return None
    width = max(places) + 1 + request.labelled
    labels = (Field(width - 1),) * request.labelled
    return Roles("conll", width, (), tuple(places), labels, has_label_last=request.labelled)


def _refuse_raw_text(
    roles: Roles, columns: Sequence[Column], is_tab_separated: bool, request: Request
) -> None:
    """Refuse input for tagging that looks like sentences, one to a line.

    Sentences of equal length would pass for rows of columns. What gives them away is that their
    last words are not the model's labels.
    """
    if (
        request.labelled
        or request.format
        or roles.titles
        or not (request.trained and request.n_inputs)
    ):
        return
    if roles.label is None:
        is_prose = any(len(words_of(cell)) > 6 for cell in columns[0].values)
    else:
        labels = columns[roles.label]
        is_prose = (
            not is_tab_separated
            and not labels.values & request.classes
            and not labels.has_labels
            and (len(labels.values) > 1 or len(labels.cells) == 1)
            and not all(
                value.isupper() or value.isdigit() or value in "?_-" for value in labels.values
            )
            and (roles.width > request.n_inputs + 1 or request.trained.version > 1)
        )
    if is_prose:
        raise Unsettled(
            f"these lines look like sentences; {RAW_TEXT_HINT}, and if not, --format conll"
        )


def _with_comments(
    shape: Shape, doubtful: Sequence[str], columns: Sequence[Column], request: Request
) -> Shape:
    """Decide if the file has comments, from the `doubtful` lines, which start with #."""
    if (label := shape.layout.roles.label) is not None:
        shape = shape._replace(labels_seen=frozenset(columns[label].values))
    verdicts = [is_comment(line, shape) for line in doubtful]
    if None in verdicts and label is not None and request.format != "conll":
        if not columns[label].has_labels and True not in verdicts:
            raise Unsettled(
                f"{doubtful[verdicts.index(None)][:40]!r} may be a comment, or the token #; "
                'write a comment as "# name = value", or pass --format conll if it is a token'
            )
        return shape._replace(has_comments=True)
    return shape._replace(has_comments=True in verdicts)


def is_comment(line: str, shape: Shape) -> bool | None:
    """Say if a line that starts with #, at the top of a sequence, is a comment. None is unsure."""
    roles, is_metadata = shape.layout.roles, bool(_METADATA.match(line))
    cells = conll_cells(line, shape.delimiter, roles.width)
    if roles.is_numbered or roles.label == 0:  # the first cell is not the word
        if len(cells) != roles.width or is_metadata:
            return True
        if roles.label == 0:
            return any(map(has_span_kind, shape.labels_seen))
        return roles.label is None or cells[roles.label] not in shape.labels_seen
    if len(cells) != roles.width:
        # A token's row with a cell too many or too few is an error, and must not be dropped.
        last = words_of(line)[-1]
        is_row = len(cells) <= roles.width + 1 and (last == "O" or has_span_kind(last))
        return is_metadata or (bool(_PROSE.match(line)) and not is_row)
    if roles.label is None:
        return is_metadata or bool(_REMARK.match(cells[0]))
    label = cells[roles.label]
    if is_tag(label) or label in FILLERS or not _PROSE.match(line):
        return False
    if is_metadata or _REMARK.match(cells[0]):
        return True
    if label in shape.labels_seen or label.isupper() or not any(map(str.isalnum, label)):
        return False
    return shape.has_comments or None
