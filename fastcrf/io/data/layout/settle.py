"""The one place where a file's format is chosen, from its first lines and its suffix."""

import re
from collections.abc import Sequence

from fastcrf.io.data.layout.evidence import Evidence, is_tag
from fastcrf.io.data.layout.header import Header, find_header, sentence_column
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
        return _settle(lines, request)
    except Unsettled as doubt:
        first = next(number for number, line in enumerate(lines, 1) if line.strip(BLANKS))
        raise request.error(first, str(doubt)) from None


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
