"""Opens a data file, has its layout settled, and hands it to the reader for that."""

import importlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from fastcrf.core.text_files import Block, read_blocks
from fastcrf.features.extractors.token_table import table_of
from fastcrf.io.data.layout.foreign import foreign_kind
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import DOCUMENT_MARKS
from fastcrf.io.data.layout.settle import settle, starts_json
from fastcrf.io.data.paths import Source
from fastcrf.io.data.readers.batch import Batch

# Each format's module and function. Only the one that is needed is imported.
_READERS = {
    "brat": ("standoff", "read_brat"),
    "conll": ("conll", "read"),
    "conllu": ("conllu", "read"),
    "crfsuite": ("attributes", "read"),
    "csv": ("delimited", "read"),
    "document": ("offsets", "read_whole_file"),
    "inline": ("inline", "read"),
    "jsonl": ("records", "read_json"),
    "lists": ("records", "read_lists"),
    "parallel": ("parallel", "read"),
    "parallel files": ("parallel", "read_files"),
    "parquet": ("parquet", "read"),
    "pubtator": ("standoff", "read_pubtator"),
    "text": ("offsets", "read_lines"),
}
_SAMPLE_LINES = 400
_SAMPLE_LINE_BYTES = 1 << 16  # of each


def read_batches(
    source: Source, request: Request, blocks: Iterable[Block] | None = None
) -> Iterator[Batch]:
    """Yield a file's sequences as soon as they are whole, with the flaws of those left out.

    If `blocks` is given, only those are read. They must begin with the file's first lines.
    """
    request, path = replace(request, flaws=[]), source.path
    if source.text is not None:
        batches = _reader("brat")(source.text, request)
    elif source.labels is not None:
        batches = _reader("parallel files")((path, source.labels), request)
    elif request.format == "document":
        batches = _reader("document")(path, request)
    elif request.format == "parquet" or (request.format is None and _is_parquet(path)):
        batches = _reader("parquet")(path, request)
    else:
        batches = _from_lines(blocks or read_blocks(path, request.encoding), request)
    for batch in batches:
        yield _with_flaws(batch, request)
    if request.flaws:
        yield _with_flaws(Batch(Layout("flaws"), table_of([], 1, []), None, [], None), request)


def _reader(format: str) -> Any:
    module, name = _READERS[format]
    return getattr(importlib.import_module(f"fastcrf.io.data.readers.{module}"), name)


def _is_parquet(path: str) -> bool:
    if path == "-" or not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(5) == b"PAR1\x15"


def _with_flaws(batch: Batch, request: Request) -> Batch:
    """Move the flaws found so far into the batch, or refuse the file at the first of them."""
    if request.flaws and not request.skips_bad:
        would_help = len(batch.starts) - 1 > len({flaw.sequence for flaw in request.flaws})
        advice = ". fastcrf check lists every flaw, and --skip-bad leaves such sequences out"
        raise ValueError(
            min(request.flaws, key=lambda flaw: flaw.line).message + advice * would_help
        )
    batch.flaws = sorted(request.flaws, key=lambda flaw: flaw.line)
    request.flaws.clear()
    return batch


def _from_lines(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    """Detect the layout from the first blocks, and then read all blocks with it."""
    if request.format == "text":
        yield from _reader("text")(blocks, Layout("text"), request)
        return
    blocks = iter(blocks)
    seen, sample = _sample(blocks, request.is_live)
    if not any(map(str.strip, sample)):
        return
    is_guess = request.format is None and request.labelled
    try:
        layout = settle(sample, request)
    except ValueError:
        _refuse_foreign(sample, request, is_guess)
        raise
    is_conll_guess, is_empty = is_guess and layout.format == "conll", True
    has_no_label_column = layout.label is None and layout.width > 1
    _refuse_foreign(sample, request, is_conll_guess and has_no_label_column)
    for batch in _reader(layout.format)(chain(seen, blocks), layout, request):
        is_mostly_flawed = len({flaw.sequence for flaw in request.flaws}) >= len(batch.starts) - 1
        _refuse_foreign(sample, request, is_conll_guess and is_empty and is_mostly_flawed)
        is_empty &= not (len(batch.lines) or batch.records or batch.notes or request.flaws)
        yield batch
    if is_empty and not request.flaws and "".join(sample).split() != ["[]"]:
        raise ValueError(
            f"{request.name} has text, but no tokens when read as {layout.format}; see --format"
        )


def _refuse_foreign(sample: list[str], request: Request, has_failed: bool) -> None:
    """If reading has failed, name any unsupported format that the file seems to have."""
    if has_failed and (kind := foreign_kind(sample)):
        raise ValueError(f"{request.name} seems to be {kind}") from None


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
