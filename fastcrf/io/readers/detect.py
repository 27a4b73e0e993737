"""Chooses the reader for a file."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import PurePath

from fastcrf.core.atomic import StrPath
from fastcrf.core.text_files import Block, read_blocks
from fastcrf.io.readers import attributes, conll, conllu, delimited, jsonl
from fastcrf.io.readers.batch import Batch, Request

READERS: dict[str, Callable[[Iterable[Block], Request], Iterator[Batch]]] = {
    "conll": conll.read,
    "conllu": conllu.read,
    "crfsuite": attributes.read,
    "jsonl": jsonl.read,
    "csv": delimited.read,
    "tsv": delimited.read,
}
_BY_SUFFIX = {".conllu": "conllu", ".crfsuite": "crfsuite", ".jsonl": "jsonl", ".csv": "csv"}
_ATTRIBUTE = re.compile(r".=.|.:-?\d*\.?\d+(e[-+]?\d+)?$|^__[BE]OS__$")
_SAMPLE_LINES = 50


def _detect(lines: list[str], name: str, default: str) -> str:
    filled = [line.strip(" \t") for line in lines if line.strip()]
    if filled and re.match(r'\{\s*"[^\t]*"\s*:', filled[0]):
        return "jsonl"
    if delimited.find_header(lines, surely=True):
        return "csv"
    rows = [conllu.fields_of(line) for line in filled if not line.startswith("#")]
    if rows and len(rows[0]) == 10 and conllu.ID.fullmatch(rows[0][0]):
        return "conllu"
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    # Columns of a CoNLL file may look like attributes, but its last, the label, does not.
    fields = [line.split("\t")[1:] for line in filled]
    like = [bool(_ATTRIBUTE.search(field)) for row in fields for field in row]
    is_ragged = len(set(map(len, fields))) > 1
    ends_alike = sum(bool(row and _ATTRIBUTE.search(row[-1])) for row in fields)
    has_several = any(len(row) > 1 for row in fields)
    if has_several and 2 * sum(like) > len(like) and (is_ragged or 2 * ends_alike > len(fields)):
        return "crfsuite"
    return default


def read_batches(
    path: StrPath,
    request: Request,
    format: str | None,
    encoding: str | None,
    default: str = "conll",
) -> Iterator[Batch]:
    """Yield a file's sequences as soon as they are whole."""
    if format is not None and format not in READERS:
        raise ValueError(f"format must be one of {', '.join(READERS)}, not {format!r}")
    blocks, seen, sample = read_blocks(path, encoding), [], list[str]()
    for block in blocks:  # no further than one sequence or record: a pipe may be waiting for it
        seen.append(block)
        sample += (line.decode() for line in block.data.split(b"\n", _SAMPLE_LINES)[:-1])
        filled = [line for line in sample if line.strip()]
        if filled and (
            len(sample) >= _SAMPLE_LINES or not sample[-1].strip() or filled[0][0] == "{"
        ):
            break
    if any(block.data.strip() for block in seen):
        format = format or _detect(sample, request.name, default)
        if format == "conll" and delimited.names_columns(sample[0]):  # a header: blank it out
            seen[0] = seen[0]._replace(data=seen[0].data[seen[0].data.index(b"\n") :])
        reader = READERS[format]
        yield from reader(chain(seen, blocks), request)
