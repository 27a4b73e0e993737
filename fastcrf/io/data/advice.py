"""What a refusal tells the user to do: flags that were tried on the file, or how to convert it."""

import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fastcrf.core.columns import is_tag
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.layout.request import Option, Unsettled
from fastcrf.io.data.layout.rows import words_of

Trial = Callable[[dict[str, Any]], Batch | None]  # reads the first batch with further flags

_MOST_OPTIONS = 4
_AS_OFFSETS = 'write JSON Lines such as {"text": "to Oslo", "label": [[3, 7, "city"]]}'
_KNOWN = {
    r"(?m)^#FORMAT=WebAnno": "WebAnno TSV; export the project as CoNLL 2002 instead",
    r"(?m)^nlu:|^## ?intent:|\[[^\]\n]+\](\(\w[\w.:-]*\)|\{\"entity\")": (
        f"Rasa's YAML or Markdown, with spans written as [Oslo](city); {_AS_OFFSETS}"
    ),
    r"<START(:\S+)?> ": f"OpenNLP's format, with <START> and <END> in the text; {_AS_OFFSETS}",
    r"\w <(\w+)>[^<>\n]+</\1>|<(\w+)>[^<>\n]+</\2> \w": "text with few tags; pass --format xml",
    r"\A\s*<[?!\w]|<(\w+)[^<>\n]*>[^<>\n]+</\1>": (
        f"XML whose tags do not stand around the spans in the text; {_AS_OFFSETS}"
    ),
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


def with_advice(doubt: Unsettled, trial: Trial) -> str:
    """Return the reason for a refusal, with those of its options that do read the file."""
    if not doubt.options:
        return str(doubt)
    working = list(_working(doubt.options, trial, depth=2))
    options = [option for option, is_labelled in working if is_labelled] or [o for o, _ in working]
    if not options:
        return f"{doubt}; see --format, --columns, --label-column and --span-keys"
    shown = (f"{as_flags(flags)} {case}".strip() for flags, case in options[:_MOST_OPTIONS])
    joint = ", or" if "; " in str(doubt) else ";"  # the reason may give a mend of its own
    return f"{doubt}{joint} pass {', or '.join(shown)}"


def _working(options: Sequence[Option], trial: Trial, depth: int) -> Iterator[tuple[Option, bool]]:
    """Yield each option that gives sound sequences, and whether those have labels.

    One that meets a further doubt is extended by the options for that.
    """
    for flags, case in options:
        try:
            batch = trial(flags)
        except Unsettled as doubt:
            longer = [Option(flags | more.flags, case or more.case) for more in doubt.options]
            yield from _working(longer, trial, depth - 1) if depth else ()
        except ValueError:
            pass
        else:
            if (
                batch
                and len(batch.lines)
                and len(batch.starts) - 1 > len({f.sequence for f in batch.flaws})
            ):
                yield Option(flags, case), batch.labels is not None


def as_flags(flags: dict[str, Any]) -> str:
    values = (",".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in flags.values())
    pairs = zip(flags, map(shlex.quote, values), strict=True)
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in pairs)


def foreign_kind(lines: Sequence[str]) -> str | None:
    """Say what unsupported kind of file this seems to be, and how to convert it."""
    text, rows = "\n".join(line[:1000] for line in lines), list(filter(None, map(words_of, lines)))
    has_labels = 2 * sum(is_tag(row[-1]) for row in rows) >= len(rows)
    if kind := next((kind for pattern, kind in _KNOWN.items() if re.search(pattern, text)), None):
        return None if has_labels else kind
    is_uneven = len(set(map(len, rows))) > 2 and "\t" not in text
    return _PLAIN if is_uneven and not has_labels else None
