"""Reads word vectors a batch at a time, from a mapping or from a file that may be gzipped.

word2vec's and fastText's text files start with the numbers of words and of dimensions, and have a
word and its numbers on each line. GloVe's lack that first line. word2vec's binary files have it,
and then each word, a blank and little-endian float32 numbers, with or without a line end.
"""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.atomic import StrPath
from fastcrf.core.text_files import GZIP_ERRORS, opened, read_blocks

_BATCH_WORDS = 2048
_LONGEST_WORD = 1000  # bytes, in a binary file
_CUT_WORD = 48  # bytes from which word2vec and its kin cut words off, even inside a character
_HEADER = r" *(\d+)[ \t]+(\d+)[ \t\r]*"
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_OTHER_FILES = {  # by their first bytes
    b"\xba\x16\x4f\x2f": "a whole fastText model; use the .vec file that comes with it",
    b"\x80": "a pickle, as gensim's own files are; load it, and pass it to TextFeatures in Python",
    b"PK\x03\x04": "a zip archive; unpack it",
    b"\x93NUMPY": "a NumPy array without words; pass a dict of words and vectors in Python",
}


class VectorBatch(NamedTuple):
    words: list[str]
    vectors: Array  # float32 and finite


def mapping_batches(source: Any) -> Iterator[VectorBatch]:
    """Read a dict, or gensim's `KeyedVectors` or a model that has them."""
    source = getattr(source, "wv", source)
    keys = source if isinstance(source, Mapping) else getattr(source, "index_to_key", None)
    if keys is None:
        raise TypeError(
            f"vectors is a {type(source).__name__}; give a file, a dict of words and vectors, "
            "or gensim's KeyedVectors"
        )
    remaining, width = iter(keys), 0
    while words := list(itertools.islice(remaining, _BATCH_WORDS)):
        vectors = [_as_vector(source[word]) for word in words]
        width = width or len(vectors[0])
        for word, vector in zip(words, vectors, strict=True):
            if not isinstance(word, str) or not 0 < len(vector) == width:
                size = width or "some"
                raise ValueError(f"vectors, at {word!r}: give each string {size} finite numbers")
        yield VectorBatch(words, np.array(vectors))


def _as_vector(numbers: Any) -> Array:
    """Return an empty array unless these are finite numbers in a row."""
    try:
        with np.errstate(over="ignore"):
            vector = np.asarray(numbers, np.float32)
    except (TypeError, ValueError):
        return np.zeros(0)
    return vector if vector.ndim == 1 and np.isfinite(vector).all() else np.zeros(0)


def file_batches(
    path: StrPath, encoding: str | None, fallback: str | None = None
) -> Iterator[VectorBatch]:
    """A text file is read in `encoding`. A binary one's words are in UTF-8, or else `fallback`."""
    try:
        with opened(path) as stream:
            start = stream.peek(4096)[:4096]
            for magic, kind in _OTHER_FILES.items():
                if start.startswith(magic):
                    raise ValueError(f"{path} is {kind}")
            if _is_binary(start):
                yield from _binary_batches(stream, path, fallback)
                return
    except GZIP_ERRORS as error:
        raise ValueError(f"{path}: the gzip data is damaged: {error}") from None
    yield from _text_batches(path, encoding)


def _is_binary(start: bytes) -> bool:
    header, _, rest = start.partition(b"\n")
    numbers = rest.partition(b" ")[2].partition(b"\n")[0]
    if not re.fullmatch(_HEADER.encode(), header) or re.fullmatch(rb"[-+\d.eE\s]{3,}", numbers):
        return False
    return bool(re.search(r"[\0-\x08\x0e-\x1f\ufffd]", rest.decode(errors="replace")[:-1]))


def _word(data: bytes, encoding: str | None) -> str:
    """Each word is decoded by itself, and what is no character is replaced."""
    try:
        return data.decode()
    except UnicodeError:
        return data.decode(encoding if encoding and len(data) < _CUT_WORD else "utf-8", "replace")


def _binary_batches(stream: Any, path: StrPath, encoding: str | None) -> Iterator[VectorBatch]:
    n_words, width = map(int, stream.readline().split())
    size, words, records, pending, at = 4 * width, [], [], b"", 0
    for number in range(1, n_words + 1):
        if len(pending) - at < _LONGEST_WORD + size:
            more = stream.read(min(_LONGEST_WORD + size, 1 << 24) + (1 << 20))
            pending, at = pending[at:] + more, 0
        end = pending.find(b" ", at, at + _LONGEST_WORD)
        if end < 0 or len(pending) < end + 1 + size:
            raise ValueError(
                f"{path}, word {number:,} of {n_words:,}: the file is cut short or damaged here; "
                "download or save it again"
            )
        words.append(_word(pending[at:end].lstrip(b"\n"), encoding))
        at = end + 1 + size
        records.append(pending[end + 1 : at])
        if len(words) == _BATCH_WORDS or number == n_words:
            vectors = np.frombuffer(b"".join(records), "<f4").reshape(len(words), width)
            if len(faults := np.flatnonzero(~np.isfinite(vectors).all(axis=1))):
                place = f"word {number - len(words) + faults[0] + 1:,}, {words[faults[0]]!r}"
                raise ValueError(f"{path}, {place}: a number is not finite; save the file again")
            yield VectorBatch(words, vectors)
            words, records = [], []
    if (pending[at:] + stream.read(2)).strip():
        raise ValueError(f"{path} goes on after the {n_words:,} words that its first line states")


def _text_batches(path: StrPath, encoding: str | None) -> Iterator[VectorBatch]:
    with opened(path) as stream:
        is_plain = encoding is None and re.match(rb"\d+ \d+ ?\r?\n", stream.peek(64))
    # Latin-1 keeps the bytes of word2vec's own files, so that a word that is cut can be mended.
    blocks = read_blocks(path, "latin-1" if is_plain else encoding)
    numbered = (line for block in blocks for line in block.lines())
    if is_plain:
        numbered = ((number, _as_utf8(text, path, number)) for number, text in numbered)
    lines: Iterator[tuple[int, str]] = (
        (number, text.rstrip(" \t")) for number, text in numbered if text.strip(" \t")
    )
    if (first := next(lines, None)) is None:
        return
    if header := re.fullmatch(_HEADER, first[1]):
        n_stated, width = map(int, header.groups())
    else:
        n_stated, lines = None, itertools.chain([first], lines)
        width = len(list(itertools.takewhile(_NUMBER.fullmatch, _cells(first[1])[:0:-1])))
    if width < 2:
        raise ValueError(
            f"{path}, line {first[0]}: expected a word and its numbers, with blanks between them "
            "and with decimal points"
        )
    n_words = 0
    while batch := list(itertools.islice(lines, _BATCH_WORDS)):
        n_words += len(batch)
        yield _parsed(batch, width, path)
    if n_stated not in (None, n_words):
        message = f"{path} has {n_words:,} words, and its first line states {n_stated:,}"
        warnings.warn(f"{message}; if it was not shortened on purpose, get it again", stacklevel=1)


def _as_utf8(line: str, path: StrPath, number: int) -> str:
    try:
        errors = "strict" if line.find(" ") < _CUT_WORD else "replace"
        return line if line.isascii() else line.encode("latin-1").decode(errors=errors)
    except UnicodeError:
        raise ValueError(
            f"{path}, line {number}: the text is not valid UTF-8; see --encoding"
        ) from None


def _cells(line: str) -> list[str]:
    return re.findall(r"[^ \t]+", line)  # other kinds of blank occur inside words


def _parsed(lines: list[tuple[int, str]], width: int, path: StrPath) -> VectorBatch:
    words, _, numbers = zip(*(text.partition(" ") for _, text in lines), strict=True)
    try:  # all lines at once, which takes a fifth of the time
        if all(numbers):
            vectors = np.loadtxt(numbers, np.float32, comments=None, ndmin=2)
            if vectors.shape == (len(lines), width) and np.isfinite(vectors).all():
                return VectorBatch(list(words), vectors)
    except ValueError:
        pass
    records = [_parsed_line(text, width, f"{path}, line {number}") for number, text in lines]
    return VectorBatch([word for word, _ in records], np.array([row for _, row in records]))


def _parsed_line(line: str, width: int, place: str) -> tuple[str, Array]:
    """A word may have blanks in it, as a few of GloVe's do, or be a blank."""
    cells = _cells(line)
    word, vector = cells[:-width], _as_vector(cells[-width:])
    has_surplus = len(word) > 1 and _NUMBER.fullmatch(word[-1])
    if len(vector) != width or has_surplus or not (word or line.startswith(" ")):
        raise ValueError(
            f"{place}: expected a word and {width} finite numbers; mend or remove the line"
        )
    return " ".join(word), vector
