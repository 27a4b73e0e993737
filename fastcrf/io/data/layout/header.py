"""Finds the line that names a table's columns, and says what the names mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fastcrf.io.data.layout.evidence import has_span_kind, is_tag
from fastcrf.io.data.layout.request import Column, Request, Unsettled
from fastcrf.io.data.layout.rows import Row, csv_cells, words_of

_HEADER_LINES = 10  # how far down to look, since a caption may stand above the header

# The usual titles of each kind of column, in order of preference. They are written as keys: in
# lower case and without punctuation, as `key_of` returns them.
TOKENS = ("word", "token", "words", "tokens", "form", "text")
LABELS = ("label", "labels", "nertag", "nertags", "tag", "tags", "ner", "entity", "bio", "iob")
LABEL_IDS = ("labelid", "nertagid", "tagid", "labelids", "tagids", "labelidx", "tagidx")
FEATURES = ("pos", "postag", "postags", "upos", "xpos", "lemma", "chunk", "chunktag", "chunktags")
MAY_BE_LABELS = frozenset((*LABELS, *LABEL_IDS, *FEATURES))
NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "annotator", "annotatorid")
DOCUMENT_IDS = ("docid", "documentid")
# Columns that features are not made from: those without a title, indices and ids.
NO_INPUT = re.compile(r"|unnamed0|index|(s|doc|document|token|word|label|tag|nertag)?(id|idx)")
_SENTENCE = re.compile(r"(sent(ence)?|seq(uence)?|utterance)(id|idx|index|no|nr|num|number)?")


def key_of(title: str) -> str:
    return re.sub(r"[\W_]+", "", title).lower()


def first_of(wanted: Sequence[str], keys: Sequence[str]) -> int | None:
    """Return the index in `keys` of the first of `wanted` that is there, or None."""
    return next((keys.index(key) for key in wanted if key in keys), None)


def sentence_column(keys: Sequence[str]) -> int | None:
    """Return the column whose title suggests that it identifies the sentence, or None."""
    named = [key for key in keys if _SENTENCE.fullmatch(key)]
    return first_of([*named, "sid", *DOCUMENT_IDS, "id"], keys)


def place_of(column: Column, titles: Sequence[str], width: int) -> int:
    """Return the index of a column that the user chose by number or by title."""
    if isinstance(column, int) and -width <= column < width:
        return column % width
    if column in titles:
        return titles.index(column)
    if isinstance(column, str) and key_of(column) in (keys := list(map(key_of, titles))):
        return keys.index(key_of(column))
    known = f" among: {', '.join(titles)}" if titles else f"; the {width} columns count from 0"
    raise Unsettled(f"there is no column {column!r}{known}; see --columns and --label-column")


class Header(NamedTuple):
    line: int  # counted from 1
    delimiter: str  # "" for blanks
    titles: tuple[str, ...]

    @property
    def keys(self) -> list[str]:
        return list(map(key_of, self.titles))


def cells_by(line: str, delimiter: str) -> Row:
    """Split a line at the delimiter, or at blanks if it is "". Drop empty cells at the end."""
    cells = csv_cells(line, delimiter) if delimiter else words_of(line)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_header(lines: Sequence[str], request: Request, is_table: bool) -> Header | None:
    """Look near the top for a header.

    If the file is known to be CSV (`is_table`), the title of a sentence id is evidence enough.
    """
    above: list[str] = []
    for number, line in enumerate(lines, 1):
        if line.startswith(("# ", "## ")) or not line.strip():
            continue
        delimiters = ["\t", ",", ";", "|"]
        if not above and not is_table:
            delimiters.append("")  # any run of blanks
        for delimiter in delimiters:
            if delimiter not in line or len(line) > 1 << 16:
                continue
            header = Header(number, delimiter, tuple(cells_by(line, delimiter)))
            if (
                _has_titles(header, lines[number : number + 100], request, is_table)
                and all(_n_filled(other, delimiter) < len(header.titles) for other in above)
                and _is_header(header, lines[number:], request)
            ):
                return header
        above.append(line)
        if len(above) == _HEADER_LINES:
            break
    return None


def _n_filled(line: str, delimiter: str) -> int:
    return sum(map(bool, cells_by(line, delimiter)))


def _asked_keys(request: Request) -> set[str]:
    asked = (*request.columns, request.label_column)
    return {key_of(column) for column in asked if isinstance(column, str)}


def _has_titles(header: Header, below: Sequence[str], request: Request, is_table: bool) -> bool:
    """Say if a line's cells look like column titles: usual ones, the user's or the model's."""
    titles = header.titles
    if len(titles) < 2 or any(title == "O" or has_span_kind(title) for title in titles):
        return False
    keys, asked = set(header.keys), _asked_keys(request)
    trained = set(map(key_of, request.trained.titles)) if request.trained else set()
    if (asked and asked <= keys) or (len(trained) > 1 and trained <= keys):
        return True
    if is_tag(titles[-1]) and titles[-1] != "POS":
        return False
    has_id = sentence_column(header.keys) is not None
    has_tokens = bool(keys & {*TOKENS, *trained})
    has_labels = bool(keys & MAY_BE_LABELS)
    if not header.delimiter:  # these may be the words of a sentence
        known = keys & {*TOKENS, *LABELS, *FEATURES, "id"}
        is_usual = header.keys[0] in TOKENS and header.keys[-1] in LABELS
        return has_tokens and has_labels and (is_usual or 2 * len(known) > len(titles))
    if has_tokens:
        cells = (cell for line in below for cell in line.split(header.delimiter))
        return has_id or has_labels or (header.keys[0] in TOKENS and any(map(has_span_kind, cells)))
    return has_id and (is_table or (has_labels and (len(titles) > 2 or "sentence" in keys)))


def _is_header(header: Header, below: Sequence[str], request: Request) -> bool:
    """Say if a line of titles is a header, and not a token such as "word" labelled LABEL."""
    lines = [line for line in below[:100] if line.strip() and not line.startswith("# ")]
    if header.delimiter not in ("", "\t"):
        return not lines or any(header.delimiter in line for line in lines[:_HEADER_LINES])
    if len(header.titles) > 2 or _asked_keys(request):
        return True
    order = -1 if header.keys[1] in TOKENS else 1
    word, label = header.titles[::order]
    rows = [cells_by(line, header.delimiter)[::order] for line in lines]
    labels = {row[1] for row in rows if len(row) == 2 and row[0] != word}
    if label in labels and label != "POS":
        return False
    is_like_a_row = word.islower() and label.isupper() and all(map(str.isupper, labels))
    if not is_like_a_row or (label != "POS" and any(map(is_tag, labels))):
        return True
    if request.columns or label == "POS":
        return not request.columns
    raise Unsettled(
        f"{word!r} and {label!r} may be a header, or a token and its label; "
        f"pass --columns {word} for a header, or --columns 0 for a token"
    )
