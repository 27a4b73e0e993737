"""The records of JSON Lines, or of one JSON array, as they arrive."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from fastcrf.core.text_files import Block
from fastcrf.io.data.batch import Batch, Records
from fastcrf.io.data.data_file import DataFile, Sign, starts_json
from fastcrf.io.data.formats.marks import STARTS, fields_of
from fastcrf.io.data.formats.records import is_record, read_records
from fastcrf.io.data.layout.request import Layout, Request

_BATCH_CHARACTERS = 1 << 18
_OPENS_ARRAY = re.compile(r"\s*\[(?=\s*[\[{\]])")
_UNDECIDED = re.compile(r"\s*(\[\s*)?")
_NEXT_RECORD = re.compile(r"\n*(?:[{\[]|\Z)")  # in JSON Lines, where records are not indented
_BLANK, _BLANK_OR_COMMA = re.compile(r"\s*"), re.compile(r"[\s,]*")


def sign(file: DataFile) -> Sign:
    return Sign.SURE if starts_json(file.lines) else Sign.NONE


def read(file: DataFile) -> Iterator[Batch]:
    return read_records(_records(file.blocks(), file.request), Layout(), file.request)


def _records(blocks: Iterable[Block], request: Request) -> Iterator[Records]:
    decode = json.JSONDecoder().raw_decode
    text = ""  # read, but not parsed yet
    line = 1  # the line that parsing has reached
    wanted_size = 0  # how long `text` must be before an unfinished record is tried again
    array_line = 0  # the line on which the enclosing array opened, or 0 outside one
    for block in chain(blocks, [None]):
        if block:
            text, line = text + block.data.decode(), line if text else block.first_line
            request.check_length(0, line, 0 if len(text) == len(block.data) else len(text) // 2)
            if len(text) < wanted_size or _UNDECIDED.fullmatch(text):
                continue
        records: Records = []
        at = counted = batch_start = wanted_size = 0
        while True:
            blank = (_BLANK_OR_COMMA if array_line else _BLANK).match(text, at)
            at = blank.end() if blank else at
            line, counted = line + text.count("\n", counted, at), at
            if at == len(text):
                break
            if array_line and text[at] == "]":
                array_line, at = 0, at + 1
                continue
            if not array_line and _OPENS_ARRAY.match(text, at):
                array_line, at = line, at + 1
                continue
            try:
                record, at = decode(text, at)
            except (ValueError, RecursionError) as error:
                if block and not text[getattr(error, "pos", at) :].strip():
                    # The record is unfinished. Retrying only when the text has doubled keeps the
                    # total time linear in its length.
                    wanted_size = 0 if request.is_live else 2 * (len(text) - at)
                    break
                reason = getattr(error, "msg", "too deep or too long")
                message = f"the record that starts here is not JSON ({reason}); mend or remove it"
                next_line = text.find("\n", at) + 1
                if array_line or not _NEXT_RECORD.match(text, next_line):
                    raise request.error(line, message) from None  # it is unknown where to go on
                request.reject(line, message)
                at = next_line
                continue
            if inner := _records_inside(record, request):
                records += [(line, each) for each in inner]
            else:
                records.append((line, record))
            if at - batch_start > _BATCH_CHARACTERS:
                yield records
                records, batch_start = [], at
        text = text[at:]
        if records:
            yield records
    if array_line:
        raise request.error(array_line, "the array that starts here never ends; is the file whole?")


def _records_inside(value: Any, request: Request) -> list[Any]:
    """Return the records that one JSON object holds, if it is no record itself.

    They may be a list under one of its keys, or columns as pandas writes them by default.
    """
    if not isinstance(value, dict) or not value or is_record(value, request):
        return []
    first, *others = columns = list(value.values())
    if all(isinstance(column, dict) for column in columns):
        if all(key.isdecimal() for key in value):  # pandas' orient="index"
            return columns
        if all(map(str.isdecimal, first)) and all(c.keys() == first.keys() for c in others):
            return [{key: column[row] for key, column in value.items()} for row in first]
        return [] if others else _records_inside(first, request)
    lists = [[item for item in c if item is not None] for c in columns if isinstance(c, list)]
    of_records = [items for items in lists if items and all(is_record(i, request) for i in items)]
    # Beside the text of a record whose key is unusual, its spans would pass for records.
    are_spans = any(fields_of(items[0]).keys() & {*STARTS, "from"} for items in of_records)
    return of_records[0] if len(of_records) == 1 and not are_spans else []
