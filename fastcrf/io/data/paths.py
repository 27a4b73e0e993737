"""Turns the paths that a user gave into files, folders' files, and pairs of files."""

import contextlib
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator

from fastcrf.core.atomic import StrPath
from fastcrf.core.text_files import is_corpus_folder
from fastcrf.io.data.data_file import Source
from fastcrf.io.data.formats.parallel_shape import parallel_files
from fastcrf.io.data.layout.request import Request

_BRAT_SETTINGS = ".conf"


def sources_of(paths: Iterable[StrPath], request: Request) -> list[Source]:
    """Either file of a pair stands for both, and the pair is read once even if both are given."""
    sources, pairs = [], set[tuple[str, ...]]()
    for given in paths:
        for path in _files_in(os.fspath(given), request.format, request.labelled):
            source = _source(path, request.format, request.encoding)
            pair = tuple(os.path.realpath(part) for part in source if part is not None)
            if len(pair) == 1 or pair not in pairs:
                sources.append(source)
                pairs.add(pair)
    return sources


def _files_in(path: str, format: str | None, labelled: bool) -> list[str]:
    """Expand a folder: for tagging to all files but brat's own, and otherwise to its .ann files.

    A corpus folder, or one of labelled data without such files, is returned as it is.
    """
    if path == "-" or not os.path.isdir(path) or is_corpus_folder(path):
        return [path]
    files = [file for file in _visible_files(path) if not is_own_output(file)]
    annotations = [file for file in files if file.endswith(".ann")]
    if labelled or format == "brat":
        return annotations or [path]
    if annotations:
        files = [file for file in files if not file.endswith((".ann", _BRAT_SETTINGS))]
    if not files:
        raise ValueError(f"the folder {path} holds no files")
    return files


def is_own_output(path: str) -> bool:
    """Say if this process writes to the file, as after ``> path`` or ``2> path``."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):  # it may have no file
            written = os.fstat(stream.fileno())
            if stat.S_ISREG(written.st_mode) and os.path.samestat(written, os.stat(path)):
                return True
    return False


def _visible_files(folder: str) -> Iterator[str]:
    """Yield the files in order, with those of inner folders. Links to folders are not followed."""
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.startswith(".") or entry.name in ("Thumbs.db", "desktop.ini"):
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from _visible_files(entry.path)
        elif entry.is_file():
            yield entry.path


def _source(path: str, format: str | None, encoding: str | None) -> Source:
    stem, suffix = os.path.splitext(path)
    is_brat = suffix == ".ann" or (suffix == ".txt" and os.path.isfile(f"{stem}.ann"))
    if format == "brat" or (format is None and is_brat and _starts_like_brat(f"{stem}.ann")):
        return Source(f"{stem}.ann", text=f"{stem}.txt")
    if format in (None, "parallel") and path != "-" and (pair := parallel_files(path, encoding)):
        return Source(pair[0], labels=pair[1])
    return Source(path)


def _starts_like_brat(path: str) -> bool:
    """Say if a file is empty or has ids such as T1. Other tools write .ann files too."""
    with open(path, "rb") as file:
        # Drop byte-order marks, and the NULs of UTF-16.
        start = file.read(200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return not start or bool(re.search(rb"\A(?:[TREAMN#]\w*\d\w*|\*)\t|T\d+\t\S+ \d+ \d", start))
