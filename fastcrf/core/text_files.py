"""The one place where text files are opened and decoded."""

import codecs
import contextlib
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from fastcrf.core.atomic import StrPath, refuse_url

MAX_LINE_BYTES = 16 << 20
MAX_ARRAY_LINE_BYTES = 256 << 20  # tools export a whole JSON array or object on one line
MAX_DOCUMENT_BYTES = 256 << 20
SHARD_NAME = re.compile(r"shard-\d+-[0-9a-f]+")  # in an encoded corpus
GZIP_ERRORS = EOFError, gzip.BadGzipFile, zlib.error
_READ_SIZE = 1 << 18

_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ENCODING_ADVICE = (
    "name the encoding that the file was saved in with --encoding (encoding= in Python), such as "
    "cp1252 for Western Europe, cp1251 for Russian, cp932 for Japanese, gb18030 for Chinese or "
    "cp949 for Korean; a wrong one can garble words without an error, "
    "so look at them with fastcrf check"
)
# The first bytes of files that may be given by mistake, and what to tell the user.
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file; save it as CSV or text",
    b"\xfd7zXZ": "compressed by xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed by Zstandard; unpack it, or use gzip",
    b"BZh91AY": "compressed by bzip2; unpack it, or use gzip",
    b"PAR1\x15": "Parquet, which is read only as a data file, and not from a pipe or gzip",
    b"ARROW1": "an Arrow file; save it as Parquet or JSON Lines",
    b"\xff\xff\xff\xff": "an Arrow stream; save it with Dataset.to_parquet or to_json",
    b"\x78\x9c": "compressed by zlib, as .spacy files are; save Doc.to_json() as JSON Lines",
    b"\x80\x04\x95": "a pickle; save the data as JSON Lines",
    b"\x80\x05\x95": "a pickle; save the data as JSON Lines",
    b"%PDF-": "a PDF; save it as text",
    b"fastcrfM": "a fastcrf model, which goes after -m",
    b"lCRF": "a CRFsuite model, which goes after -m",
    b"fastcrfK": "a checkpoint, which goes after --checkpoint",
    b"fastcrfC": "part of an encoded corpus; give train its folder",
    b"fastcrfS": "part of an encoded corpus; give train its folder",
}


class Block(NamedTuple):
    """Whole lines of UTF-8, each ended by LF."""

    data: bytes
    first_line: int

    def lines(self) -> Iterator[tuple[int, str]]:
        # Not splitlines: U+0085 and U+2028 are a token's characters.
        return enumerate(self.data.decode().split("\n")[:-1], self.first_line)


def display_name(path: StrPath) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def is_corpus_folder(path: StrPath) -> bool:
    """Say if a path is an encoded corpus, whole or not."""
    names = os.listdir(path) if os.path.isdir(path) else []
    if "manifest" in names and os.path.isfile(manifest := os.path.join(path, "manifest")):
        with open(manifest, "rb") as file:
            if file.read(7) == b"fastcrf":
                return True
    return any(map(SHARD_NAME.fullmatch, names))


def folder_kind(path: StrPath) -> str:
    """Say what a folder is and what to do, for the error when a text file was expected."""
    if is_corpus_folder(path):
        return "an encoded corpus, which holds no text; only train takes one, and alone"
    return f"a folder, and no encoded corpus; name the files in it, as in {os.path.join(path, '*')}"


def read_text(path: StrPath, encoding: str | None = None) -> str:
    return b"".join(block.data for block in read_blocks(path, encoding)).decode()


def read_document(path: StrPath, encoding: str | None = None) -> str:
    """Return a file's text with its line ends and any UTF-8 byte-order mark, for exact offsets."""
    name = display_name(path)
    with opened(path) as stream:
        try:
            data = stream.read(MAX_DOCUMENT_BYTES + 1)
        except GZIP_ERRORS as error:
            raise ValueError(f"{name}: the gzip data is damaged: {error}") from None
    for _ in blocks_in(io.BytesIO(data[:MAX_DOCUMENT_BYTES]), name, encoding):
        pass  # this names the line of a fault
    if len(data) > MAX_DOCUMENT_BYTES:
        raise ValueError(f"{name} is over {MAX_DOCUMENT_BYTES >> 20} MB; cut it into documents")
    return "".join(_decoded(io.BytesIO(data), encoding, name))


def read_blocks(path: StrPath, encoding: str | None = None) -> Iterator[Block]:
    """Yield a file's lines as soon as they arrive."""
    with opened(path) as stream:
        yield from blocks_in(stream, display_name(path), encoding)


@contextlib.contextmanager
def opened(path: StrPath) -> Iterator[Any]:
    """Give a file's bytes as a stream. "-" is standard input. gzip is undone."""
    refuse_url(path)
    if path != "-" and os.path.isdir(path):
        raise ValueError(f"{display_name(path)} is {folder_kind(path)}")
    with contextlib.ExitStack() as stack:
        stream: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if hasattr(stream, "peek") and stream.peek(2)[:2] == b"\x1f\x8b":
            stream = stack.enter_context(
                io.BufferedReader(gzip.GzipFile(fileobj=stream), _READ_SIZE)
            )
        yield stream


def blocks_in(stream: Any, name: str, encoding: str | None, line: int = 1) -> Iterator[Block]:
    """Yield the lines of a binary stream as blocks, numbering the first line `line`."""
    # `rest` is the line that has not ended yet. `after_cr` says if the last read ended in CR.
    rest, after_cr = bytearray(), False
    try:
        for text in _decoded(stream, encoding, name):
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
            start = rest[:99].lstrip(codecs.BOM_UTF8 + b" ")
            is_array = line == 1 and start.startswith((b"[", b"{"))
            limit = MAX_ARRAY_LINE_BYTES if is_array else MAX_LINE_BYTES
            if len(rest) + len(data.partition(b"\n")[0]) > limit:
                raise ValueError(
                    f"{name}, line {line}: the line is over {limit >> 20} MB; "
                    "check that the file has one token or record per line"
                )
            if newline:
                yield _block(b"".join((rest, whole, newline)), line)
                line, rest = line + data.count(b"\n"), bytearray()
            rest += tail
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            # The LF of a CRLF that two reads have cut apart is no further line.
            line += _lines_before(error) - (after_cr and error.object.startswith(b"\n"))
            error = UnicodeError(f"the text is not valid {error.encoding.upper()}")
        raise ValueError(f"{name}, line {line}: {error}; {_ENCODING_ADVICE}") from None
    except GZIP_ERRORS as error:
        raise ValueError(f"{name}, line {line}: the gzip data is damaged: {error}") from None
    if rest:
        yield _block(bytes(rest) + b"\n", line)


def _block(data: bytes, line: int) -> Block:
    # Files joined with cat carry a byte-order mark at the start of each part.
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return Block(data, line)


def _lines_before(error: UnicodeDecodeError) -> int:
    good = error.object[: error.start]
    return max(good.count(b"\n"), good.count(b"\r"))


def _decoded(stream: Any, encoding: str | None, source: str) -> Iterator[str]:
    """Yield the text in pieces. A byte-order mark takes precedence over `encoding`."""
    first = stream.read1(_READ_SIZE)
    while 0 < len(first) < 4 and not first.endswith(b"\n") and (more := stream.read1(_READ_SIZE)):
        first += more
    _refuse_other_files(first, source)
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if first.startswith(mark)), None
    )
    chosen = marked or encoding or _unmarked_encoding(first[:4096])
    try:
        "".encode(chosen)  # refuses codecs that are not for text
        decoder = codecs.getincrementaldecoder(chosen)()
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; {_ENCODING_ADVICE}") from None
    for data in chain([first], iter(lambda: stream.read1(_READ_SIZE), b"")):
        yield decoder.decode(data)
    yield decoder.decode(b"", final=True)


def _refuse_other_files(start: bytes, name: str) -> None:
    kind = next((kind for magic, kind in _NOT_TEXT.items() if start.startswith(magic)), None)
    if start[257:263] in (b"ustar\0", b"ustar "):
        kind = "a tar archive; unpack it"
    if kind and (b"\0" in start[:512] or not start[:512].isascii()):
        raise ValueError(f"{name} is not text, but {kind}")


def _unmarked_encoding(start: bytes) -> str:
    """Tell UTF-16 without a mark by the zero bytes of its ASCII characters."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 16, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
