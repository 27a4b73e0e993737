"""Where machine code is kept: shipped in the package, or cached after its first use.

Both hold a file per kernel and signature, named by a digest of all that the code depends on. So a
stale file, or one for another processor, is never found. A damaged one fails its checksum.

Numba's own cache would need Numba to load, misses a change to a callee in another file, and raises
where no folder is writable.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
import time
from pathlib import Path

from fastcrf.jit.linking import ObjectCode
from fastcrf.jit.targets import Target, supported_targets

_JIT = Path(__file__).parent
_PACKAGE = _JIT.parent
SHIPPED = _JIT / "shipped"  # with a folder per target

_IMPORT = re.compile(rb"^from fastcrf\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
# A change to any of these modules may change every kernel's code.
_COMPILER_MODULES = ("decorators", "parallel", "primitives", "signatures", "steps", "compiler/*")
# Code from other sources is removed only when it is this old, because two versions of fastcrf may
# share a cache.
_UNUSED_SECONDS = 86400


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _stamp(path: str) -> tuple[int, int, int]:
    status = os.stat(path)
    return status.st_mtime_ns, status.st_size, status.st_ino


def _stamps() -> dict[str, tuple[int, int, int]]:
    """Return, for each of the package's modules, some numbers that change when its file does."""
    stamps = {}
    for folder, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = set(subfolders) - {"__pycache__", SHIPPED.name}
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):  # it is being replaced
                stamps[path] = _stamp(path)
    return stamps


# An upgrade replaces the files under a running process, which goes on with the code that it has
# imported. It must neither load the new source's kernels, nor file its own under their names.
_STAMPS_AT_IMPORT = _stamps()


def _source(path: Path) -> bytes:
    """Return a module's source, or raise OSError if that may not be what this process runs."""
    source, stamp = path.read_bytes(), _stamp(str(path))
    if _STAMPS_AT_IMPORT.get(str(path), None if _PACKAGE in path.parents else stamp) != stamp:
        raise OSError(f"{path} has changed since fastcrf was imported")
    return source


@functools.cache
def _compiler_digest() -> str:
    paths = sorted(path for pattern in _COMPILER_MODULES for path in _JIT.glob(pattern + ".py"))
    return digest(b"".join(map(_source, paths)))


@functools.cache
def _source_digest(path: Path) -> str:
    """Digest a module's source and that of every fastcrf module that it imports."""
    source = _source(path)
    imported: list[Path] = []
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        if place.is_dir():
            imported += [place / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            imported.append(place.with_suffix(".py"))
    others = "".join(_source_digest(other) for other in imported if other.parent != _JIT)
    return digest(source + (others + _compiler_digest()).encode())


def folder_name(target: Target) -> str:
    return target.cpu + (f"-{digest(target.features.encode())}" if target.features else "")


@functools.cache
def active_target() -> Target:
    """Return the best target that there is shipped code for, or else the best of all."""
    targets = supported_targets()
    return next(
        (target for target in targets if (SHIPPED / folder_name(target)).is_dir()), targets[0]
    )


def file_name(name: str, source: Path, variant: str, target: Target) -> str:
    """Name the code of a function in a source file. `variant` is all else that shapes it."""
    switches = [os.environ.get(f"NUMBA_{switch}") for switch in ("BOUNDSCHECK", "OPT")]
    build = sys.platform, platform.machine(), object.__basicsize__, target, switches, variant
    return f"{name}-{_source_digest(source)}-{digest(repr(build).encode())}.kernel"


def _cache_folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "fastcrf")]
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if not user.is_absolute():  # no home
        return [_JIT / "__pycache__"]
    return [_JIT / "__pycache__", user / "fastcrf" / digest(os.fsencode(_PACKAGE))]


def writable_folder() -> Path | None:
    """Return the folder that compiled kernels go to, if there is one."""
    import tempfile  # slow to import, and most processes compile nothing

    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def read(name: str) -> ObjectCode | None:
    for folder in (SHIPPED / folder_name(active_target()), *_cache_folders()):
        with contextlib.suppress(OSError):
            payload, _, checksum = (folder / name).read_bytes().rpartition(b"\n")
            if checksum == digest(name.encode() + payload).encode():
                data, _, symbols = payload.rpartition(b"\n")
                entry, *needs = symbols.decode().split()
                return ObjectCode(entry, needs, data)
    return None


def write(path: Path, code: ObjectCode) -> None:
    """The object comes first, so that tools such as auditwheel and objdump can read the file."""
    from fastcrf.core.atomic import write_atomically

    payload = code.data + b"\n" + " ".join([code.entry, *code.needs]).encode()
    write_atomically(path, payload + b"\n" + digest(path.name.encode() + payload).encode())


def cache(name: str, code: ObjectCode) -> None:
    """Keep code, and remove that of the kernel's earlier sources. A failure only costs time."""
    # The compiler is imported late, so after an upgrade it may be newer than `name` says.
    if _stamps() == _STAMPS_AT_IMPORT and (folder := writable_folder()):
        with contextlib.suppress(OSError):
            write(folder / name, code)
            kernel, source, _ = name.split("-")
            for sibling in folder.glob(f"{kernel}-*.kernel"):
                is_old = sibling.stat().st_mtime < time.time() - _UNUSED_SECONDS
                if is_old and source not in sibling.name:
                    sibling.unlink()
