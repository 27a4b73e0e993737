"""Says what a file seems to be and how to convert it, once it has failed to read as columns."""

import re
from collections.abc import Sequence

from fastcrf.io.data.layout.evidence import is_tag
from fastcrf.io.data.layout.rows import words_of

_AS_OFFSETS = 'write JSON Lines such as {"text": "to Oslo", "label": [[3, 7, "city"]]}'
_KNOWN = {
    r"(?m)^#FORMAT=WebAnno": "WebAnno TSV; export the project as CoNLL 2002 instead",
    r"(?m)^nlu:|^## ?intent:|\[[^\]\n]+\](\(\w[\w.:-]*\)|\{\"entity\")": (
        f"Rasa's YAML or Markdown, with spans written as [Oslo](city); {_AS_OFFSETS}"
    ),
    r"<START(:\S+)?> ": f"OpenNLP's format, with <START> and <END> in the text; {_AS_OFFSETS}",
    r"\A\s*<[?!\w]|<(\w+)[^<>\n]*>[^<>\n]+</\1>": f"XML, or text with tags in it; {_AS_OFFSETS}",
    r"\A\s*\(\s*\(?[A-Z]+[^()]*\(": (
        "bracketed trees; write each leaf and its tag on a line, and a blank line after each tree"
    ),
    r"(?m)\AT\d+\t\S+ \d+ \d+": (
        "brat's annotations; name the file NAME.ann, and put its text beside it as NAME.txt"
    ),
}
_PLAIN = (
    "plain or segmented text, without labels. If they are in another file, name the two NAME.in "
    "and NAME.out. To learn where words end, write a character per line, labelled B if it starts a "
    "word and I if not, and a blank line after each sentence"
)


def foreign_kind(lines: Sequence[str]) -> str | None:
    text = "\n".join(line[:1000] for line in lines)
    if kind := next((kind for pattern, kind in _KNOWN.items() if re.search(pattern, text)), None):
        return kind
    rows = list(filter(None, map(words_of, lines)))
    is_uneven = len(set(map(len, rows))) > 2 and "\t" not in text
    return _PLAIN if is_uneven and 2 * sum(is_tag(row[-1]) for row in rows) < len(rows) else None
