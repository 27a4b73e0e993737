"""Opens a data file, has its layout settled, and hands it to the reader for that."""

import importlib
from collections.abc import Iterable, Iterator
from itertools import chain

from fastcrf.core.atomic import StrPath
from fastcrf.core.text_files import Block, read_blocks
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import DOCUMENT_MARKS
from fastcrf.io.data.layout.settle import FORMATS, settle, starts_json
from fastcrf.io.data.readers.batch import Batch

# Each format's module and function. Only the one that is needed is imported.
_READERS = {
    "conll": ("conll", "read"),
    "conllu": ("conllu", "read"),
    "crfsuite": ("attributes", "read"),
    "csv": ("delimited", "read"),
    "inline": ("inline", "read"),
    "jsonl": ("records", "read_json"),
    "lists": ("records", "read_lists"),
    "text": ("offsets", "read_lines"),
}
_SAMPLE_LINES = 400
_SAMPLE_LINE_BYTES = 1 << 16  # of each


def read_batches(path: StrPath, request: Request) -> Iterator[Batch]:
    """Yield a file's sequences as soon as they are whole."""
    return batches_of(read_blocks(path, request.encoding), request)


def batches_of(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    """Detect the layout from the first blocks, and then read all blocks with it."""
    if request.format not in (None, *FORMATS):
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {request.format!r}")
    if request.format == "text":
        yield from _read(blocks, Layout("text"), request)
        return
    blocks = iter(blocks)
    seen, sample = _sample(blocks, request.is_live)
    if not any(map(str.strip, sample)):
        return
    layout, n_tokens = settle(sample, request), 0
    for batch in _read(chain(seen, blocks), layout, request):
        n_tokens += len(batch.lines) or len(batch.records or batch.notes)
        yield batch
    if n_tokens == 0 and "".join(sample).split() != ["[]"]:
        raise ValueError(
            f"{request.name} has text, but no tokens when read as {layout.format}; see --format"
        )


def _read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    module, name = _READERS[layout.format]
    read = getattr(importlib.import_module(f"fastcrf.io.data.readers.{module}"), name)
    return read(blocks, layout, request)


def _sample(blocks: Iterator[Block], is_live: bool) -> tuple[list[Block], list[str]]:
    """Return the first blocks, and the lines in them that the layout is detected from.

    Blank lines do not count towards _SAMPLE_LINES. Nor do comments, within ten times that number.
    """
    seen, sample, n_rows = [], list[str](), 0
    for block in blocks:
        seen.append(block)
        at = 0
        while at < len(block.data) and n_rows < _SAMPLE_LINES:
            end = block.data.index(b"\n", at)
            sample.append(
                block.data[at : min(end, at + _SAMPLE_LINE_BYTES)].decode(errors="ignore")
            )
            at = end + 1
            is_comment = (
                sample[-1].startswith(("# ", *DOCUMENT_MARKS)) and len(sample) < 10 * _SAMPLE_LINES
            )
            n_rows += bool(sample[-1].strip()) and not is_comment
        # No further than one sequence or record, if a pipe may be waiting for the answer.
        is_whole = is_live and n_rows and (not sample[-1].strip() or starts_json(sample))
        if n_rows == _SAMPLE_LINES or is_whole:
            break
    return seen, sample
