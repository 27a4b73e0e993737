"""The one place where a file's format is chosen, from its first lines and its suffix."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace

from fastcrf.io.data.layout.evidence import Evidence, is_tag
from fastcrf.io.data.layout.header import Header, find_header, place_of, sentence_column
from fastcrf.io.data.layout.keys import has_a_sequence_per_row
from fastcrf.io.data.layout.parallel import parallel_layout
from fastcrf.io.data.layout.request import Layout, Request, Unsettled
from fastcrf.io.data.layout.rows import BLANKS, CONLLU_ID, conllu_cells, words_of
from fastcrf.io.data.layout.tables import CONLLU_PLUS, conll_layout, conllu_layout, csv_layout

_SAME_AS = {"json": "jsonl", "tsv": "csv"}
FORMATS = (
    *("conll", "conllu", "crfsuite", "jsonl", "csv", "inline", "text", *_SAME_AS),
    *("parallel", "pubtator", "brat", "parquet"),
)

_BY_SUFFIX = {
    ".conllu": "conllu",
    ".conllup": "conllu",
    ".crfsuite": "crfsuite",
    ".jsonl": "jsonl",
    ".json": "jsonl",
    ".csv": "csv",
}
_PUBTATOR_TITLE = re.compile(r"[\w.:-]*\d[\w.:-]*\|t\|")
_STRING = r'"(?:[^"\\\t\n]|\\.)*"'
_JSON = re.compile(rf"\s*(?:(?:\[\s*)?(?:\{{\s*{_STRING}\s*:|\[\s*{_STRING}\s*,)|\[\s*\]\s*\Z)")
# As in w=Ada, length:0.5 and __BOS__.
_ATTRIBUTE = re.compile(r".=.|.:-?\d*\.?\d+(e[-+]?\d+)?$|^__[BE]OS__$")


def starts_json(lines: Sequence[str]) -> bool:
    text = "\n".join(line[:100_000] for line in lines[:50])
    return bool(_JSON.match(text)) and text.split() != ["[", "]"]


def settle(lines: Sequence[str], request: Request) -> Layout:
    """Return the layout of a file that starts with these lines, not all of them blank."""
    try:
        return _with_joined_labels(lines, request) or _settle(lines, request)
    except Unsettled as doubt:
        first = next(number for number, line in enumerate(lines, 1) if line.strip(BLANKS))
        raise request.error(first, str(doubt)) from None


def _with_joined_labels(lines: Sequence[str], request: Request) -> Layout | None:
    """Return the layout if the label is several columns, as in UPOS,FEATS or 3,5."""
    trained = request.trained
    wanted = (
        trained.label_title if request.label_column is None and trained else request.label_column
    )
    if not isinstance(wanted, str) or "," not in wanted:
        return None
    with contextlib.suppress(Unsettled):  # it may be one title or key with a comma
        whole = _settle(lines, request)
        if whole.format not in ("conll", "conllu", "csv") or wanted in whole.titles:
            return whole
    names = [name.strip() for name in wanted.split(",")]
    first, *others = (int(n) if n.removeprefix("-").isdecimal() else n for n in names)
    if trained is not None and request.label_column is None:
        label_column = trained.label_column if trained.width else first
        request = replace(
            request, trained=trained._replace(label_column=label_column, label_title=names[0])
        )
    else:
        request = replace(request, label_column=first)
    layout = _settle(lines, request)
    if layout.label is None or not (request.labelled or layout.format == "conllu"):
        return layout
    if layout.format not in ("conll", "conllu", "csv") or layout.has_label_last:
        raise Unsettled("--label-column can join only columns that every token's row has")
    joined = layout.label, *(place_of(column, layout.titles, layout.width) for column in others)
    inputs = tuple(column for column in layout.inputs if column not in joined)
    is_input = inputs != layout.inputs and (
        request.columns or trained or layout.inputs[0] in joined
    )
    if is_input or len(set(joined)) < len(joined):
        raise Unsettled(f"--label-column {wanted} names a column twice, or one that is an input")
    return layout._replace(inputs=inputs, joined=joined)


def _settle(lines: Sequence[str], request: Request) -> Layout:
    format = _SAME_AS.get(request.format or "", request.format) or _declared_format(lines)
    header = (
        find_header(lines, request, is_table=False) if format in (None, "conll", "csv") else None
    )
    if (
        format in (None, "parallel")
        and not header
        and (parallel := parallel_layout(lines, request))
    ):
        return parallel
    if format in (None, "conll", "csv"):
        format = format or _likely_format(lines, header, request)
    if format == "conll":
        header_fits = header is not None and header.delimiter in ("", "\t")
        return conll_layout(lines, header if header_fits else None, request)
    if format == "csv":
        header_fits = header is not None and header.delimiter != ""
        return csv_layout(
            lines, header if header_fits else find_header(lines, request, True), request
        )
    if format == "conllu":
        return conllu_layout(lines, request)
    if format != "jsonl" and request.columns:
        raise Unsettled(f"--columns cannot choose among the inputs of the format {format}")
    if format == "inline":
        return Layout(format, _inline_mark(lines) or "/")
    return Layout(format)  # JSON's keys are settled by its first record


def _declared_format(lines: Sequence[str]) -> str | None:
    """Return the format if the syntax leaves no doubt, and otherwise None."""
    if starts_json(lines):
        return "jsonl"
    filled = (line.strip(BLANKS) for line in lines if line.strip(BLANKS))
    for line in filled:
        if _PUBTATOR_TITLE.match(line):
            return "pubtator"
        if CONLLU_PLUS.match(line):
            return "conllu"
        if not line.startswith("#"):
            cells = conllu_cells(line)
            return "conllu" if len(cells) == 10 and CONLLU_ID.fullmatch(cells[0]) else None
    return None


def _likely_format(lines: Sequence[str], header: Header | None, request: Request) -> str:
    """Guess the format from the header, or else the suffix, or else the look of the lines."""
    filled = [line for line in lines if line.strip(BLANKS)]
    if header and header.delimiter:
        has_id = sentence_column(header.keys) is not None
        if header.delimiter != "\t" or has_id:
            return "csv"
        return "csv" if has_a_sequence_per_row(header, lines[header.line :], request) else "conll"
    if header:
        return "conll"
    if request.suffix in _BY_SUFFIX:
        return _BY_SUFFIX[request.suffix]
    if request.takes_attributes or _has_attributes(filled[:50]):
        return "crfsuite"
    if _inline_mark(filled):
        return "inline"
    return "csv" if _is_delimited(filled) else "conll"


def _is_delimited(lines: Sequence[str]) -> bool:
    """Say if lines without a known header end in span labels after commas, or are all in quotes."""
    if all(re.fullmatch(r'".+"[\t,;]".+"\s*', line) for line in lines):
        return True
    return len(lines) > 1 and all(re.search(r"\S[,;](O|[BI]-[\w-]+)$", line) for line in lines[1:])


def _has_attributes(lines: Sequence[str]) -> bool:
    """Say if the lines are in CRFsuite's format: a label, and then attributes, between tabs.

    Columns of a CoNLL file may look like attributes too, but its last, the label, does not.
    """
    rows = [line.rstrip("\t").split("\t") for line in lines if not line.startswith("#")]
    rows = [row for row in rows if len(row) > 1]
    if not rows:
        return False
    is_attribute = [[bool(_ATTRIBUTE.search(field)) for field in row[1:]] for row in rows]
    if 2 * sum(map(any, is_attribute)) <= len(rows):
        return False
    first, last = (Evidence([[row[side].strip() for row in rows]]) for side in (0, -1))
    starts_with_labels = first.has_labels or all(map(str.isupper, first.values))
    if max(map(len, rows)) == 2:
        return first.has_labels
    is_ragged = len(set(map(len, rows))) > 1
    if 2 * sum(map(sum, is_attribute)) > sum(map(len, is_attribute)) and (
        is_ragged or 2 * sum(row[-1] for row in is_attribute) > len(rows)
    ):
        return True
    return not last.has_labels and (starts_with_labels or "bias" in last.values)


def _inline_mark(lines: Sequence[str]) -> str | None:
    """Return what joins each word to its label, as in Mira/NNP, if anything does."""
    rows = [words_of(line) for line in lines[:50] if line.strip(BLANKS) and line[:2] != "# "]
    cells = [cell for row in rows for cell in row[:100]]
    fallback = None
    for mark in "/|_":
        parts = [cell.rpartition(mark) for cell in cells]
        labels = [label for word, _, label in parts if word and label]
        if labels and len(labels) >= 0.8 * len(cells):
            if 2 * sum(map(is_tag, labels)) >= len(labels):
                return mark
            if mark == "/" and max(map(len, rows)) > 1:  # usual enough with any labels
                fallback = mark
    return fallback
