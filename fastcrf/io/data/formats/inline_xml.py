"""Fields or names between tags in the text, as in ``<author>Lee, A.</author> <title>Tags</title>``.

A record is an element, or else a line. Such files are often not well formed, having a bare & or no
root, so they are scanned here and not parsed as XML. Only XML's own five entities and numbered
characters are replaced. A file that declares entities is refused.
"""

import html
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from fastcrf.core.columns import is_tag
from fastcrf.features.extractors.file_layout import Roles
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats import offsets
from fastcrf.io.data.formats.annotations import Annotated
from fastcrf.io.data.formats.marks import Mark
from fastcrf.io.data.layout.request import Layout, Request, Unsettled

_BATCH_RECORDS, _SAMPLE_EVENTS, _MOST_DEPTH = 512, 20_000, 100
_NAME = r"[^\W\d][\w.:-]{0,200}"
_MARKUP = re.compile(
    rf"<(?P<slash>/?)(?P<name>{_NAME})(?P<rest>(?:[\s/][^<>]*)?)>"
    r"|<!\[CDATA\[(?P<data>.*?)(?:\]\]>|\Z)|<!--.*?(?:-->|\Z)|<[?!][^<>]*>?|\n",
    re.DOTALL,
)
_PAIR = re.compile(rf"<({_NAME})(?:\s[^<>]*)?>[^<>]+</\1>")
_REFERENCE = re.compile(r"&(?:amp|lt|gt|quot|apos|#\d{1,7}|#x[0-9a-fA-F]{1,6});")
_SUBKIND = re.compile(r"""(?i)\s(?:type|level|unit)\s*=\s*["']([^"']+)""")  # as in TEI and MUC
_STANDOFF = re.compile(r"(?i)<offset>|\s(?:start|begin|offset|charOffset)\s*=\s*[\"']\d")
_SKIPPED = "teiHeader"  # describes the file, and holds no records
_TEXT, _OPEN, _CLOSE, _LINE_END = range(4)


class _Event(NamedTuple):
    line: int
    what: int
    text: str  # or the element's name
    kind: str = ""  # of the span that it opens


def sign(file: DataFile) -> Sign:
    lines = [line[:10_000].strip() for line in file.filled_lines]
    if not lines or any(map(_STANDOFF.search, lines)) or file.header:
        return Sign.NONE
    n_with_fields = sum(bool(_PAIR.search(line)) for line in lines)
    texts = [line for line in lines if not _MARKUP.fullmatch(line)]
    # CoNLL files may have tags on lines of their own too, and then the other lines end in labels.
    has_labels = 2 * sum(is_tag(line.split()[-1]) for line in texts if line) > len(texts)
    is_declared = lines[0].startswith("<?xml") or (file.request.suffix == ".xml" and not has_labels)
    is_indented = 2 * len(texts) < len(lines) and not has_labels and _PAIR.search("".join(lines))
    is_xml = (is_declared and n_with_fields) or 4 * n_with_fields > len(lines) or is_indented
    return Sign.SURE if is_xml else Sign.NONE


def read(file: DataFile) -> Iterator[Batch]:
    request, outside = file.request, list[int]()
    names = _record_names(list(islice(_events(file), _SAMPLE_EVENTS)), request)
    shown = " or ".join(f"<{name}>" for name in names)
    roles = Roles(width=1, titles=(",".join(names),), inputs=(0,)) if names else Roles()
    layout = Layout(
        roles, details=(f"a record in each {shown}" if names else "a record on each line",)
    )
    records = _records(_events(file), names, request, outside)
    groups = iter(lambda: list(islice(records, _BATCH_RECORDS)), [])
    for batch in offsets.read(chain(groups, [[]]), layout, request):  # text may follow the last
        if outside:
            note = f"text outside any {shown} was left out; --columns names the records' elements"
            batch.notes[note] += outside
            outside.clear()
        if len(batch.lines) or batch.records or batch.notes:
            yield batch


def _events(file: DataFile) -> Iterator[_Event]:
    line, is_skipping = 1, False
    for text in _whole_markup(file):
        at = 0
        for match in _MARKUP.finditer(text):
            if match[0].startswith("<!ENTITY"):
                raise file.request.error(
                    line, "entities are not expanded; write their text in place"
                )
            if match[0].startswith(("<!--", "<![CDATA[")) and not match[0].endswith(("-->", "]]>")):
                raise file.request.error(line, "the comment or CDATA that starts here never ends")
            plain = _REFERENCE.sub(lambda m: html.unescape(m[0]), text[at : match.start()])
            events = [_Event(line, _TEXT, plain + (match["data"] or ""))]
            if match[0] == "\n":
                events.append(_Event(line, _LINE_END, " "))
            elif match["name"] and match["rest"].endswith("/"):  # such as a line break
                events.append(_Event(line, _TEXT, " "))
            elif match["name"] == _SKIPPED:
                is_skipping = not match["slash"]
                events = []
            elif match["name"]:
                kind = ":".join([match["name"], *_SUBKIND.findall(match["rest"])[:1]])
                events.append(
                    _Event(line, _CLOSE if match["slash"] else _OPEN, match["name"], kind)
                )
            yield from (event for event in events if event.text and not is_skipping)
            line, at = line + match[0].count("\n"), match.end()


def _whole_markup(file: DataFile) -> Iterator[str]:
    """Yield the text in parts that end with a line, and outside any tag, comment or CDATA."""
    held, awaited = list[str](), ""
    for block in file.blocks():
        held.append(text := block.data.decode())
        file.request.check_length(0, block.first_line, sum(map(len, held)))
        if awaited in text:
            start = text.find(awaited) + len(awaited)
            ends = ("<!--", "-->"), ("<![CDATA[", "]]>"), ("<", ">")
            awaited = next((b for a, b in ends if text.rfind(a, start) > text.rfind(b, start)), "")
        if not awaited:
            yield "".join(held)
            held = []
    yield "".join(held)


def _record_names(events: list[_Event], request: Request) -> list[str]:
    """Return the elements that hold a record each, or none if each line does."""
    names = {event.text for event in events if event.what == _OPEN}
    if request.columns:
        if not names.issuperset(request.columns):
            raise Unsettled("--columns must name the elements that hold a record each")
        return list(map(str, request.columns))
    stored = ",".join(request.stored_titles).split(",") if request.stored.format == "xml" else []
    return stored if names.intersection(stored) else _likeliest_records(events)


def _likeliest_records(events: list[_Event]) -> list[str]:
    """Choose the outermost element with words or, if it is repeated, fields; and any beside it."""
    # Per path: how many elements have it, how many are closed, and how often it has words itself.
    n_elements, n_closed, n_texts, n_fields = (Counter[tuple[str, ...]]() for _ in range(4))
    path: tuple[str, ...] = ()
    for _, what, text, _ in events:
        if what == _OPEN and len(path) < _MOST_DEPTH:
            n_elements[path := (*path, text)] += 1
        elif what == _CLOSE and text in path:
            path = path[: len(path) - path[::-1].index(text)]
            n_closed[path] += 1
            path = path[:-1]
        elif what == _TEXT:
            n_texts[path] += any(map(str.isalpha, text))
    for path in sorted(n_closed.keys() - {path[:-1] for path in n_elements}):
        n_fields[path[:-1]] += n_closed[path]  # a field never has children
    # A marker that is never closed, such as <NEWREFERENCE>, would seem to hold all that follows.
    closed = {event.text for event in events if event.what == _CLOSE}
    usual = max(n_fields, key=n_fields.__getitem__, default=())
    if not usual or usual[-1] not in closed or n_fields[()] > 1:
        return []
    with_fields = [path for path in n_fields if n_elements[path] > 1]
    for depth in range(len(usual) + 1):
        record = usual[:depth]
        # Stray words, such as a heading, are far fewer than the elements among which they stand.
        if record in with_fields or n_texts[record] > max(n_elements[usual[: depth + 1]] / 2, 1):
            break
    beside = [path for path in with_fields if path[:-1] == record[:-1]]
    return sorted({path[-1] for path in (record, *beside)}) if record else []


def _records(
    events: Iterable[_Event], names: list[str], request: Request, outside: list[int]
) -> Iterator[tuple[int, Annotated]]:
    """Yield each record with its line, and add to `outside` the lines of words that are in none."""
    held: list[_Event] | None = None if names else []
    name = ""
    for event in events:
        is_bound = (
            event.text in names and event.what in (_OPEN, _CLOSE)
            if names
            else event.what == _LINE_END
        )
        if not is_bound:
            if held is not None:
                held.append(event)
                request.check_length(len(held) // 8, held[0].line)
            elif event.what == _TEXT and any(map(str.isalpha, event.text)):
                outside.append(event.line)
            continue
        if held and any(each.what == _TEXT and each.text.strip() for each in held):
            try:
                yield held[0].line, _annotated(held, request.labelled)
            except ValueError as error:
                request.reject(held[0].line, str(error))
        held, name = None if event.what == _CLOSE else [], event.text
    if held:
        request.reject(held[0].line, f"<{name}> is never closed; is the file whole?")


def _annotated(events: list[_Event], labelled: bool) -> Annotated:
    """Runs of blanks become one, and fields that touch get one between them. Line ends stay."""
    parts, size, marks, opened = list[str](), 0, list[Mark](), list[tuple[_Event, int]]()
    for before, event in zip([events[0], *events], events, strict=False):
        text = re.sub(r"\s+", " ", event.text) if event.what == _TEXT else ""
        text = " " if (before.what, event.what) == (_CLOSE, _OPEN) else text
        text = text.lstrip() if not parts or parts[-1][-1].isspace() else text
        if text := "\n" if parts and event.what == _LINE_END else text:
            parts.append(text)
            size += len(text)
        if event.what == _OPEN:
            opened.append((event, size))
        elif event.what == _CLOSE:
            if not opened or opened[-1][0].text != event.text:
                raise ValueError(f"</{event.text}> closes no element that is open here; mend it")
            first, start = opened.pop()
            marks.append(Mark(start, size, first.kind, None))
    if opened:
        raise ValueError(f"<{opened[-1][0].text}> is not closed in this record; close or remove it")
    text = "".join(parts).rstrip()
    marks = [mark._replace(end=min(mark.end, len(text))) for mark in marks]
    marks = [mark for mark in marks if text[mark.start : mark.end].strip()]
    # Offsets are made here, so no other way of counting them must be tried.
    marks = [mark._replace(text=text[mark.start : mark.end]) for mark in marks]
    return Annotated({"text": text}, text, None, marks if labelled else None)
