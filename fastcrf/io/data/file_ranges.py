"""Cuts a text file between sequences, so that several processes can each read a range of it."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import BinaryIO

from fastcrf.core.text_files import Block, blocks_in
from fastcrf.io.data.formats.table import BY_NAME, NEXT_RECORD

_HEAD_ROWS = 500  # more rows than layout detection samples
_WINDOW = 1 << 16  # bytes that are searched for a break at a time
# Encodings that can be decoded from any line on: they have no state, and keep ASCII as it is.
_BYTEWISE = re.compile(r"utf-8|ascii|iso8859-\d+|cp125\d")


@dataclass(frozen=True)
class FileRange:
    path: str
    size: int  # of the whole file
    start: int
    stop: int
    # How many bytes of the file's start to read first, to detect its layout. 0 in the first range.
    head: int = 0

    @classmethod
    def whole(cls, path: str) -> "FileRange":
        if not os.path.isfile(path):
            os.stat(path)  # raises if the file is missing
            raise ValueError(f"{path} is no plain file, so workers cannot read it; save it as one")
        size = os.path.getsize(path)
        return cls(os.path.abspath(path), size, 0, size)

    @property
    def is_whole(self) -> bool:
        return self.stop - self.start == self.size

    def check(self) -> None:
        """Refuse a file that is missing on this machine, or has another size here."""
        if not os.path.isfile(self.path) or os.path.getsize(self.path) != self.size:
            raise ValueError(
                f"a worker does not see {self.path} as the client does; put the files in a "
                "folder that has the same path on the client and on every worker"
            )

    def n_lines(self) -> int:
        data = self._bytes(self.start, self.stop)
        returns = data.count(b"\r")
        return data.count(b"\n") + (returns and returns - data.count(b"\r\n"))

    def blocks(self, encoding: str | None, first_line: int) -> Iterator[Block]:
        """Yield the lines of the head, and then the range's own."""
        for start, stop, line in ((0, self.head, 1), (self.start, self.stop, first_line)):
            if start < stop:
                yield from blocks_in(
                    io.BytesIO(self._bytes(start, stop)), self.path, encoding, line
                )

    def cut(self, format: str, encoding: str | None, n_bytes: int) -> list["FileRange"]:
        """Cut a whole file into ranges of about `n_bytes`, if its format and encoding allow."""
        with open(self.path, "rb") as stream:
            if (pattern := _break_in(stream.read(_WINDOW), format, encoding)) is None:
                return [self]
            stream.seek(0)
            rows = (line for line in stream if line.strip() and not line.startswith(b"#"))
            for _ in zip(range(_HEAD_ROWS), rows, strict=False):
                pass
            head = _break_after(stream, stream.tell(), pattern)
            cuts = [0, _break_after(stream, max(head, n_bytes), pattern)]
            while cuts[-1] < self.size:
                cuts.append(_break_after(stream, cuts[-1] + n_bytes, pattern))
        return [
            replace(self, start=start, stop=stop, head=head if start else 0)
            for start, stop in pairwise(cuts)
        ]

    def _bytes(self, start: int, stop: int) -> bytes:
        self.check()
        with open(self.path, "rb") as stream:
            stream.seek(start)
            return stream.read(stop - start)


def _break_in(start: bytes, format: str, encoding: str | None) -> re.Pattern[bytes] | None:
    """Return what ends a sequence in a file that starts with these bytes, if that is sure."""
    codec, text = codecs.lookup(encoding or "utf-8").name, start.removeprefix(codecs.BOM_UTF8)
    is_other = start.startswith((b"\x1f\x8b", codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if is_other or b"\0" in start or (text != start and codec != "utf-8"):
        return None
    pattern = (
        BY_NAME[format].sequence_end if _BYTEWISE.fullmatch(codec) and b"\n" in start else None
    )
    return None if pattern is NEXT_RECORD and text.lstrip()[:1] != b"{" else pattern


def _break_after(stream: BinaryIO, offset: int, pattern: re.Pattern[bytes]) -> int:
    """Return the end of a break that comes soon after an offset, or of the file."""
    stream.seek(offset)
    while window := stream.read(_WINDOW):  # to miss a break between two windows does no harm
        if found := pattern.search(window):
            return offset + found.end()
        offset += len(window)
    return stream.seek(0, os.SEEK_END)
