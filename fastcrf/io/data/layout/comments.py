"""Tells a comment in a CoNLL file from a token that starts with #."""

import re

from fastcrf.io.data.layout.evidence import FILLERS, has_span_kind, is_tag
from fastcrf.io.data.layout.request import Layout
from fastcrf.io.data.layout.rows import conll_cells, words_of

# As in "# text = Hello" and "# sent_id 3".
_METADATA = re.compile(r"# ?[\w.:-]+( id)? += +\S|# (id|sent_id|newdoc|newpar)\b")
# As in "# a remark", "#key=value" and "###".
_PROSE = re.compile(r"#+[ \t]+\S|#[\w.:-]+=|##+\s*$")
# The first cell of a comment that has a tab in it, as in "## columns : WORD".
_REMARK = re.compile("#+ ")


def is_metadata(line: str) -> bool:
    return bool(_METADATA.match(line))


def is_comment(line: str, layout: Layout) -> bool | None:
    """Say if a line that starts with #, at the top of a sequence, is a comment. None is unsure."""
    cells = conll_cells(line, layout.delimiter, layout.width)
    if layout.is_numbered or layout.label == 0:  # the first cell is not the word
        if len(cells) != layout.width or is_metadata(line):
            return True
        if layout.label == 0:
            return any(map(has_span_kind, layout.labels_seen))
        return layout.label is None or cells[layout.label] not in layout.labels_seen
    if len(cells) != layout.width:
        # A token's row with a cell too many or too few is an error, and must not be dropped.
        last = words_of(line)[-1]
        is_row = len(cells) <= layout.width + 1 and (last == "O" or has_span_kind(last))
        return is_metadata(line) or (bool(_PROSE.match(line)) and not is_row)
    if layout.label is None:
        return is_metadata(line) or bool(_REMARK.match(cells[0]))
    label = cells[layout.label]
    if is_tag(label) or label in FILLERS or not _PROSE.match(line):
        return False
    if is_metadata(line) or _REMARK.match(cells[0]):
        return True
    if label in layout.labels_seen or label.isupper() or not any(map(str.isalnum, label)):
        return False
    return layout.has_comments or None
