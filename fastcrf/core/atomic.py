"""Writes files so that a reader sees the old contents or the new, never a part."""

import contextlib
import errno
import os
import re
import shutil
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":  # Windows needs no locks: it removes no file that is open
    import fcntl

StrPath = str | os.PathLike[str]

_DRAFT_NAME = re.compile(r"\.[0-9a-f]{32}\.part")
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+]+):[/\\]")
_STALE_SECONDS = 24 * 3600
_PAUSES = [0.01] * 100 + [0.1] * 20  # seconds between tries to replace a file


def refuse_url(path: StrPath) -> None:
    """pathlib makes one slash of the two. A scheme has two letters or more, unlike a drive."""
    if (url := _URL.match(str(path))) and not os.path.lexists(f"{url[1]}:"):
        raise ValueError(
            f"{path}: paths such as {url[1]}://... are not supported; copy the file to "
            "this machine or from it, or mount the storage as a folder"
        )


@contextlib.contextmanager
def atomic_file(path: StrPath) -> Iterator[BinaryIO]:
    """Open a temporary file (a draft) beside `path`, and move it there if the block succeeds."""
    refuse_url(path)
    target = Path(os.path.realpath(path))  # write through a symbolic link
    if target.exists() and not target.is_file():  # a device or pipe must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    # All drafts of one target start alike, so that a later writer can tell which are its leftovers.
    prefix = f".{zlib.crc32(os.fsencode(target.name)):08x}"
    _clear_drafts(target.parent, prefix)
    draft = target.with_name(f"{prefix}{uuid.uuid4().hex[:24]}.part")
    try:
        with contextlib.ExitStack() as until_moved:
            with _new_draft(draft, until_moved) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            _replace(draft, target)
    except OSError as error:
        if error.filename in (None, str(draft)):
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _replace(draft: Path, target: Path) -> None:
    """Windows replaces no file that is open, as it may be for a moment by a reader or a scanner."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    try:
        draft.replace(target)
    except PermissionError as error:
        if sys.platform == "win32" and target.is_file():
            reason = (
                "the file is open in another program, or read-only; close it, or use a new name"
            )
            raise PermissionError(error.errno, reason) from None
        raise


def _new_draft(draft: Path, locks: contextlib.ExitStack) -> BinaryIO:
    """Create a draft, and mark it as in use until `locks` is closed."""
    while True:
        stream = open(draft, "xb")  # noqa: SIM115
        if sys.platform != "win32":
            locks.callback(os.close, descriptor := os.dup(stream.fileno()))
            with contextlib.suppress(OSError):  # where nothing can be locked, nothing is cleared
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        if draft.exists():  # another writer may have cleared it before it was locked
            return stream
        stream.close()


def _clear_drafts(folder: Path, prefix: str) -> None:
    """Remove the drafts that killed writers left, which are those that nobody has locked.

    A draft of another target, which lacks `prefix`, must also be a day old, because locks do not
    always reach across a network.
    """
    try:
        drafts = [folder / name for name in os.listdir(folder) if _DRAFT_NAME.fullmatch(name)]
    except OSError:
        return
    for draft in drafts:
        with contextlib.suppress(OSError):
            is_stale = time.time() - draft.stat().st_mtime > _STALE_SECONDS
            if draft.is_file() and (draft.name.startswith(prefix) or is_stale):
                if sys.platform == "win32":
                    draft.unlink()
                    continue
                with open(draft, "r+b") as stream:
                    fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    draft.unlink()


def write_atomically(path: StrPath, data: bytes) -> None:
    with atomic_file(path) as stream:
        stream.write(data)


def check_writable(path: StrPath) -> None:
    """Raise the OSError that writing `path` would, so that it comes before long work."""
    refuse_url(path)
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if target.is_file() or not target.exists():
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
