"""Writes files so that a reader sees the old contents or the new, never a part."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

StrPath = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_file(path: StrPath) -> Iterator[BinaryIO]:
    """Open a draft beside `path`, and move it there once the block ends without an error."""
    target = Path(os.path.realpath(path))  # write through a symbolic link
    if target.exists() and not target.is_file():  # a device or pipe must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename in (None, str(draft)):
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_atomically(path: StrPath, data: bytes) -> None:
    with atomic_file(path) as stream:
        stream.write(data)


def check_writable(path: StrPath) -> None:
    """Raise the OSError that writing `path` would, so that it comes before long work."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if target.is_file() or not target.exists():
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
