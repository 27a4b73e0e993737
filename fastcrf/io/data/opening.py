"""Opens a data file, chooses its format, and hands it to the reader for that."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from fastcrf.core.text_files import Block, display_name
from fastcrf.features.extractors.token_table import table_of
from fastcrf.io.data.advice import foreign_kind, with_advice
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.data_file import DataFile, Sign, Source
from fastcrf.io.data.formats.table import BY_NAME, FORMATS, WHOLE_FILE, Format
from fastcrf.io.data.layout.request import Layout, Request, Unsettled


def read_batches(
    source: Source, request: Request, blocks: Iterable[Block] | None = None
) -> Iterator[Batch]:
    """Yield a file's sequences as soon as they are whole, with the flaws of those left out.

    If `blocks` is given, only those are read. They must begin with the file's first lines.
    """
    is_live = request.answers_at_once and not os.path.isfile(source.path)
    request = replace(request, name=display_name(source.path), is_live=is_live, flaws=[])
    file = DataFile(source, request, blocks)

    def first_batch(flags: dict[str, Any]) -> Batch | None:
        other = file.with_flags(**flags)
        return next((_with_flaws(batch, other) for batch in _read(other)), None)

    try:
        for batch in _read(file):
            file.is_settled = True
            yield _with_flaws(batch, file)
    except Unsettled as doubt:
        line = doubt.line or next((n for n, text in enumerate(file.lines, 1) if text.strip()), 1)
        raise request.error(line, with_advice(doubt, first_batch)) from None
    if request.flaws:
        yield _with_flaws(Batch(Layout(), table_of([], 1, []), None, [], None), file)


def _format_of(file: DataFile) -> tuple[Format | None, Sign]:
    """Go by the flag, then a sure sign, then the suffix, and then a likely sign."""
    request, likely = file.request, list[Format]()
    named = (
        "parallel"
        if file.source.labels
        else "text"
        if request.format == WHOLE_FILE
        else request.format
    )
    for format in [BY_NAME[named]] if named else FORMATS:
        if format.is_sampled and not any(map(str.strip, file.lines)):
            return None, Sign.SURE
        if named or (sign := format.sign(file)) == Sign.SURE:
            return format, Sign.SURE
        likely += [format] * sign
    by_suffix = [format for format in FORMATS if request.suffix in format.suffixes]
    return [*by_suffix, *likely][0], Sign.LIKELY


def _read(file: DataFile) -> Iterator[Batch]:
    request, (format, sign) = file.request, _format_of(file)
    if format is None:
        return
    if request.columns and not format.has_columns:
        raise Unsettled(f"--columns cannot choose among the inputs of the format {format.names[0]}")
    batches, is_empty = format.read(file), format.is_sampled
    if sign != Sign.SURE and request.labelled and format.names[0] != "jsonl":
        batches = _unless_foreign(batches, file)
    for batch in batches:
        is_empty &= not (len(batch.lines) or batch.records or batch.notes or request.flaws)
        batch.layout = batch.layout._replace(
            roles=batch.layout.roles._replace(format=format.names[0])
        )
        yield batch
    if is_empty and not request.flaws and "".join(file.lines).split() != ["[]"]:
        raise ValueError(
            f"{request.name} has text, but no tokens when read as {format.names[0]}; see --format"
        )


def _unless_foreign(batches: Iterator[Batch], file: DataFile) -> Iterator[Batch]:
    """If a guessed format fails from the start, name any unsupported one that the file may have."""

    def refuse_if_foreign() -> None:
        if kind := foreign_kind(file.lines):
            raise ValueError(f"{file.request.name} seems to be {kind}") from None

    try:
        first = next(batches, None)
    except Unsettled:
        refuse_if_foreign()
        raise
    if first is None:
        return batches
    n_flawed, roles = len({flaw.sequence for flaw in file.request.flaws}), first.layout.roles
    if n_flawed >= len(first.starts) - 1 or (roles.width > 1 and not roles.labels):
        refuse_if_foreign()
    return chain([first], batches)


def _with_flaws(batch: Batch, file: DataFile) -> Batch:
    """Move the flaws found so far into the batch, or refuse the file at the first of them."""
    request = file.request
    flaws = sorted(request.flaws, key=lambda flaw: flaw.line)
    if flaws and not request.skip_bad:
        would_help = len(batch.starts) - 1 > len({flaw.sequence for flaw in flaws})
        advice = ". fastcrf check lists every flaw, and --skip-bad leaves such sequences out"
        raise ValueError(flaws[0].message + advice * (would_help and not flaws[0].is_one_row))
    batch.name, batch.flaws = file.source.text or request.name, flaws
    request.flaws.clear()
    return batch
