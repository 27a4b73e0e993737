"""The one place where text files are opened and decoded."""

import codecs
import contextlib
import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from fastcrf.core.atomic import StrPath

MAX_LINE_BYTES = 16 << 20
_READ_SIZE = 1 << 18

_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_MEND = "name the file's encoding with --encoding (encoding= in Python), such as cp1252 or latin-1"


class Block(NamedTuple):
    """Whole lines of UTF-8, each ended by LF."""

    data: bytes
    first_line: int

    def lines(self) -> Iterator[tuple[int, str]]:
        # Not splitlines: U+0085 and U+2028 are a token's characters.
        return enumerate(self.data.decode().split("\n")[:-1], self.first_line)


def display_name(path: StrPath) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def read_text(path: StrPath, encoding: str | None = None) -> str:
    return b"".join(block.data for block in read_blocks(path, encoding)).decode()


def read_blocks(path: StrPath, encoding: str | None = None) -> Iterator[Block]:
    """Yield a file's lines as soon as they arrive. "-" is standard input. gzip is undone."""
    name, line, rest, after_cr = display_name(path), 1, b"", False
    with contextlib.ExitStack() as stack:
        stream: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if hasattr(stream, "peek") and stream.peek(2)[:2] == b"\x1f\x8b":
            stream = stack.enter_context(
                io.BufferedReader(gzip.GzipFile(fileobj=stream), _READ_SIZE)
            )
        try:
            for text in _decoded(stream, encoding):
                data = text.encode()
                if after_cr and data.startswith(b"\n"):
                    data = data[1:]
                after_cr = text.endswith("\r") if text else after_cr
                if b"\r" in data:
                    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                if b"\0" in data:
                    line += data.count(b"\n", 0, data.index(b"\0"))
                    raise UnicodeError("it holds a NUL byte, so it is not text as it was read")
                whole, newline, tail = data.rpartition(b"\n")
                if len(rest) + len(data.partition(b"\n")[0]) > MAX_LINE_BYTES:
                    raise ValueError(
                        f"{name}, line {line}: the line is over {MAX_LINE_BYTES >> 20} MB; "
                        "check that the file has one token or record per line"
                    )
                if newline:
                    yield _block(rest + whole + newline, line)
                    line, rest = line + data.count(b"\n"), b""
                rest += tail
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += _lines_before(error)
                error = UnicodeError(f"the text is not valid {error.encoding.upper()}")
            raise ValueError(f"{name}, line {line}: {error}; {_MEND}") from None
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{name}, line {line}: the gzip data is damaged: {error}") from None
    if rest:
        yield _block(rest + b"\n", line)


def _block(data: bytes, line: int) -> Block:
    # Files joined with cat carry a byte-order mark at the start of each part.
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return Block(data, line)


def _lines_before(error: UnicodeDecodeError) -> int:
    good = error.object[: error.start]
    return max(good.count(b"\n"), good.count(b"\r"))


def _decoded(stream: Any, encoding: str | None) -> Iterator[str]:
    first = stream.read1(_READ_SIZE)
    while 0 < len(first) < 4 and not first.endswith(b"\n") and (more := stream.read1(_READ_SIZE)):
        first += more
    marked = next((name for mark, name in _MARKS.items() if first.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_encoding(first[:4096])
    try:
        "".encode(chosen)  # refuses codecs that are not for text
        decoder = codecs.getincrementaldecoder(chosen)()
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; {_MEND}") from None
    for data in chain([first], iter(lambda: stream.read1(_READ_SIZE), b"")):
        yield decoder.decode(data)
    yield decoder.decode(b"", final=True)


def _unmarked_encoding(start: bytes) -> str:
    """Tell UTF-16 without a mark by the zero bytes of its ASCII characters."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 16, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
