"""Settles the formats that have a token per row: CoNLL, CoNLL-U and CSV."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise

from fastcrf.io.data.layout import header as titled
from fastcrf.io.data.layout.comments import is_comment, is_metadata
from fastcrf.io.data.layout.evidence import Evidence, is_tag
from fastcrf.io.data.layout.header import (
    Header,
    cells_by,
    first_of,
    key_of,
    place_of,
    sentence_column,
)
from fastcrf.io.data.layout.keys import has_a_sequence_per_row
from fastcrf.io.data.layout.non_features import Roles
from fastcrf.io.data.layout.request import MAX_COLUMNS, RAW_TEXT_HINT, Layout, Request, Unsettled
from fastcrf.io.data.layout.roles import (
    chosen_inputs,
    roles_by_content,
    roles_by_title,
    trained_inputs,
)
from fastcrf.io.data.layout.rows import (
    BLANKS,
    DOCUMENT_MARKS,
    Row,
    conll_cells,
    csv_cells,
    words_of,
)

CONLLU_TITLES = ("ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC")
CONLLU_PLUS = re.compile(r"#\s*global\.columns\s*=(.*)")
_LONG_RUN = 300  # rows without a break: more than a sentence


def _evidence(runs: Sequence[Sequence[Row]], width: int) -> list[Evidence]:
    """Turn sequences of rows into one `Evidence` for each column."""
    if width > MAX_COLUMNS:
        raise Unsettled(f"the rows have {width:,} columns; the limit is {MAX_COLUMNS:,}")
    by_column = [list(zip(*run, strict=False)) for run in runs if run]
    return [Evidence([run[column] for run in by_column]) for column in range(width)]


def _usual_width(rows: Sequence[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def conll_layout(lines: Sequence[str], header: Header | None, request: Request) -> Layout:
    """Find a CoNLL file's delimiter, its width, its columns' roles and whether it has comments."""

    def is_row(line: str) -> bool:
        return bool(line.strip(BLANKS)) and not line.lstrip(BLANKS).startswith(DOCUMENT_MARKS)

    skipped = header.line if header else 0
    paragraphs = [list(run) for kept, run in groupby(lines[skipped:], is_row) if kept]
    # Lines that start with # before a sequence are judged last, by what the others show.
    n_hash_lines = [
        next((k for k, line in enumerate(run) if line.lstrip(BLANKS)[0] != "#"), len(run))
        for run in paragraphs
    ]
    sure_rows = [run[n:] for run, n in zip(paragraphs, n_hash_lines, strict=True)]
    if not any(sure_rows):
        sure_rows = [run[-1:] for run in paragraphs if not is_metadata(run[-1])]
    if not any(sure_rows):
        return Layout("conll", header=skipped, has_comments=True)
    flat = [line for run in sure_rows for line in run]
    delimiter = "\t" if _is_tab_separated(flat, request) else ""
    # A space that stands before the first tab is a token, in a row that would be short without it.
    n_spaced = [line.count("\t") + 1 for line in map(str.rstrip, flat) if line.startswith(" \t")]
    split = [[conll_cells(line, delimiter) for line in run] for run in sure_rows]
    rows = [row for run in split for row in run]
    is_ragged = lines[0].startswith(DOCUMENT_MARKS[1]) and _is_like_ontonotes(split)
    if not is_ragged and (ragged := _ragged_layout(rows, delimiter, request)):
        return ragged._replace(header=skipped)
    width = min(map(len, rows)) if is_ragged else _usual_width(rows)
    if width + 1 in n_spaced and (width == 1 or any(len(row) == width + 1 for row in rows)):
        width += 1
    if delimiter and any(len(row) < width for row in rows):
        split = [[conll_cells(line, delimiter, width) for line in run] for run in sure_rows]
    whole = [[row for row in run if len(row) == width or is_ragged] for run in split]
    titles = header.titles if header and len(header.titles) == width else ()
    layout = Layout("conll", delimiter, skipped, titles, width, is_ragged=is_ragged)
    if not any(whole) or (not delimiter and 2 * sum(map(len, whole)) <= len(rows)):
        return layout._replace(inputs=(0,))  # the reader names the first row that differs
    columns = _evidence(whole, width)
    layout = _with_roles(layout, columns, request)
    _refuse_raw_text(layout, columns, request)
    doubtful = [line for run, n in zip(paragraphs, n_hash_lines, strict=True) for line in run[:n]]
    return _with_comments(layout, [line.lstrip(BLANKS) for line in doubtful], columns, request)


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


def _with_roles(layout: Layout, columns: Sequence[Evidence], request: Request) -> Layout:
    names_labels = titled.MAY_BE_LABELS.intersection(map(key_of, layout.titles))
    is_named = request.columns or request.label_column is not None or request.trained
    if layout.titles and (names_labels or is_named) and not request.has_positional_roles:
        roles = roles_by_title(layout.titles, columns, (), request)
    else:
        roles = roles_by_content(columns, request)
    layout, inputs, label = _with_left_out(layout, roles, columns), roles.inputs, roles.label
    is_chosen = str(request.label_column).isdecimal() or request.trained is not None
    if layout.is_ragged and request.labelled and not is_chosen:
        raise Unsettled("the rows differ in length; pass --label-column, counted from the left")
    if not request.columns:
        further = set(request.template_columns) & set(range(layout.width)) - {*inputs, label}
        inputs += tuple(sorted(further))
    seen = frozenset(() if label is None else columns[label].values)
    return layout._replace(
        inputs=inputs, label=label, is_numbered=roles.is_numbered, labels_seen=seen
    )


def _with_left_out(layout: Layout, roles: Roles, columns: Sequence[Evidence]) -> Layout:
    constants = [(c, columns[c].cells[0]) for c, _ in roles.left_out if len(columns[c].values) == 1]
    return layout._replace(left_out=roles.left_out, constants=tuple(constants))


def _ragged_layout(rows: Sequence[Row], delimiter: str, request: Request) -> Layout | None:
    """Return the layout of rows that differ in length and end in their label, as MeCab's do.

    A few odd rows are flaws, and no such layout: a missing label must not pass unseen.
    """
    trained, widths = request.trained, Counter(map(len, rows))
    if 10 * widths.most_common(1)[0][1] > 9 * len(rows) or min(widths) < 2:
        return None
    places = [column for column in request.columns if isinstance(column, int) and column >= 0]
    if trained and trained.is_ragged and not request.columns and request.label_column in (None, -1):
        places = list(trained.columns)
    elif request.label_column != -1 or not places or len(places) < len(request.columns):
        is_plain = request.columns or request.label_column is not None or trained or not delimiter
        is_varied = len(rows) >= 10 and (len(widths) > 2 or min(widths.values()) > 3)
        if is_varied and not is_plain and Evidence([[row[-1] for row in rows]]).has_labels:
            raise Unsettled(
                f"the rows have from {min(widths)} to {max(widths)} columns; if each starts with "
                "its word and ends in its label, pass --columns 0 --label-column -1"
            )
        return None
    width = max(places) + 1 + request.labelled
    return Layout(
        "conll",
        delimiter,
        width=width,
        inputs=tuple(places),
        label=width - 1 if request.labelled else None,
        is_ragged=True,
        has_label_last=request.labelled,
    )


def _refuse_raw_text(layout: Layout, columns: Sequence[Evidence], request: Request) -> None:
    """Refuse input for tagging that looks like sentences, one to a line.

    Sentences of equal length would pass for rows of columns. What gives them away is that their
    last words are not the model's labels.
    """
    if request.labelled or request.format or layout.titles or not request.n_inputs:
        return
    if layout.label is None:
        is_prose = any(len(words_of(cell)) > 6 for cell in columns[0].values)
    else:
        labels = columns[layout.label]
        is_prose = (
            not layout.delimiter
            and not labels.values & request.classes
            and not labels.has_labels
            and (len(labels.values) > 1 or len(labels.cells) == 1)
            and not all(
                value.isupper() or value.isdigit() or value in "?_-" for value in labels.values
            )
            and (layout.width > request.n_inputs + 1 or not request.has_positional_roles)
        )
    if is_prose:
        raise Unsettled(
            f"these lines look like sentences; {RAW_TEXT_HINT}, and if not, --format conll"
        )


def _with_comments(
    layout: Layout, doubtful: Sequence[str], columns: Sequence[Evidence], request: Request
) -> Layout:
    """Decide if the file has comments, from the `doubtful` lines, which start with #."""
    verdicts = [is_comment(line, layout) for line in doubtful]
    if None in verdicts and layout.label is not None and request.format != "conll":
        if not columns[layout.label].has_labels and True not in verdicts:
            raise Unsettled(
                f"{doubtful[verdicts.index(None)][:40]!r} may be a comment, or the token #; "
                'write a comment as "# name = value", or pass --format conll if it is a token'
            )
        return layout._replace(has_comments=True)
    return layout._replace(has_comments=True in verdicts)


def conllu_layout(lines: Sequence[str], request: Request) -> Layout:
    declared = next(filter(None, map(CONLLU_PLUS.match, lines)), None)
    titles = tuple(declared[1].split()) if declared else CONLLU_TITLES
    keys, trained, wanted = list(map(key_of, titles)), request.trained, request.wanted_label
    word = first_of(titled.TOKENS, keys)
    if request.columns:
        inputs = chosen_inputs(request, titles, len(titles))
    elif trained and trained.titles:
        inputs = trained_inputs(request, titles, word)
    elif word is None:
        raise Unsettled("global.columns names no FORM; name the inputs with --columns")
    else:
        inputs = (word,)
    free = [c for c, key in enumerate(keys) if c not in inputs and key not in ("id", "form")]
    if wanted is None:
        usual = [key_of(trained.label_title or "") if trained else "", *titled.LABELS, "ne", "upos"]
        label = next((c for key in usual for c in free if keys[c] == key), None)
        if label is None and "upos" in keys:
            raise Unsettled("UPOS is an input, so name the labels with --label-column")
        label = free[-1] if label is None and free else label
    elif (label := place_of(wanted, titles, len(titles))) not in free:
        known = ", ".join(titles[column] for column in free)
        raise Unsettled(f"--label-column must be one of {known}, not {wanted!r}")
    return Layout("conllu", "\t", 0, titles, len(titles), inputs, label)


def csv_layout(lines: Sequence[str], header: Header | None, request: Request) -> Layout:
    header = header or _unknown_header(lines)
    delimiter, titles, keys = header.delimiter, header.titles, header.keys
    rows = [csv_cells(line, delimiter) for line in lines[header.line :] if line[:2] != "# "]
    width = len(titles) or _usual_width([cells_by(line, delimiter) for line in lines if line])
    layout = Layout("csv", delimiter, header.line, titles, width)
    if titles and has_a_sequence_per_row(header, lines[header.line :], request):
        return layout._replace(format="lists")
    runs = [
        [row for row in run if len(row) >= width and tuple(row) != titles]
        for kept, run in groupby(rows, any)
        if kept
    ]
    if not any(runs):
        return layout._replace(inputs=(0,))  # the reader names the first row that differs
    columns, sentence = _evidence(runs, width), sentence_column(keys)
    ids = [] if sentence is None else [sentence]
    ids += (c for c, key in enumerate(keys) if key in titled.DOCUMENT_IDS and c != sentence)
    if titles:
        roles = roles_by_title(titles, columns, ids, request)
    else:
        roles = roles_by_content(columns, request)
    layout = _with_left_out(layout, roles, columns)
    if (
        sentence is not None
        and keys[sentence] == "id"
        and _numbers_tokens(columns[sentence], request)
    ):
        ids = []
    if not ids and len(runs) == 1 and len(runs[0]) > _LONG_RUN and not request.format:
        raise Unsettled(
            "nothing sets the sequences apart; add a column sentence_id or blank lines, "
            "or pass --format csv if this is one sequence"
        )
    return layout._replace(inputs=roles.inputs, label=roles.label, sequence_ids=tuple(ids))


def _unknown_header(lines: Sequence[str]) -> Header:
    """Take the first line for a header, unless one of its cells is a label or comes again."""
    number, line = next((n, line) for n, line in enumerate(lines, 1) if line.strip())
    delimiter = max(",\t;|", key=lambda mark: sum(mark in line for line in lines))
    cells = cells_by(line, delimiter)
    if len(cells) < 2:
        raise Unsettled("this line has one cell, where a header was expected; see --format")
    below = {cell for other in lines[number:] for cell in cells_by(other, delimiter)[-1:]}
    if cells[-1] in below or any(map(is_tag, cells)) or any(map(str.isdigit, cells[-1:])):
        return Header(0, delimiter, ())
    if any(map(is_tag, below)):
        return Header(number, delimiter, tuple(cells))
    raise Unsettled("found no header that is sure; name its columns with --columns")


def _numbers_tokens(ids: Evidence, request: Request) -> bool:
    """Say if a column that is only called "id" numbers the tokens, and not the sequences."""
    steps = [step for run in ids.runs for step in pairwise(run)]
    if not steps:  # there is a blank line after every row
        return len(ids.values) == 1 < len(ids.runs)
    if any(before == after or not after for before, after in steps):
        return False
    if len(ids.runs) == 1 and not request.format:
        raise Unsettled(
            "the id column changes on every row, so nothing shows where a sequence ends; add a "
            "column sentence_id or blank lines, or pass --format csv if each token stands alone"
        )
    return len(ids.runs) > 1
