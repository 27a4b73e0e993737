"""The disk cache of compiled kernels.

Numba's own cache misses a change to a callee in another file, raises where no folder is writable,
and cannot read a cache from a read-only image. This one keeps a file per compiled signature, named
by everything that the machine code depends on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core import config
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from fastcrf\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@functools.cache
def source_digest(path: Path) -> str:
    """Digest a module's source and that of every fastcrf module that it imports."""
    source = path.read_bytes()
    imported: list[Path] = []
    for module, names in _IMPORT.findall(source):
        target = _PACKAGE.joinpath(*module.decode().split("."))
        if target.is_dir():
            imported += [target / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            imported.append(target.with_suffix(".py"))
    return _digest(source + "".join(map(source_digest, imported)).encode())


def _folders() -> list[Path]:
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "fastcrf")]
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    beside_source = _PACKAGE / "jit" / "__pycache__"
    if not user.is_absolute():  # no home
        return [beside_source]
    return [beside_source, user / "fastcrf" / _digest(os.fsencode(_PACKAGE))]


def writable_folder() -> Path | None:
    """Return the folder that compiled kernels go to, if there is one."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class KernelCache(NullCache):
    """Stands in for a dispatcher's cache. A failure to read or write only costs a compilation."""

    def __init__(self, function: Any) -> None:
        self._source = Path(function.__code__.co_filename)
        self._name = f"{self._source.stem}.{function.__name__}"

    def _file_name(self, signature: Any, codegen: Any) -> str:
        build = (
            sys.version,
            numba.__version__,
            config.BOUNDSCHECK,
            int(config.OPT),
            codegen.magic_tuple(),
        )
        arguments = [argument.key for argument in getattr(signature, "args", signature)]
        variant = _digest(repr((build, arguments)).encode())
        return f"{self._name}-{source_digest(self._source)}-{variant}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Not the usual `refresh`, which spends 0.3 s on imports that only compiling needs.
        rtsys.initialize(target_context)
        for folder in _folders():
            with contextlib.suppress(OSError, ImportError):  # it may name a module that has gone
                stored = (folder / self._file_name(sig, target_context.codegen())).read_bytes()
                if stored[:16] == _digest(stored[16:]).encode():
                    return CompileResult._rebuild(target_context, *pickle.loads(stored[16:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # holds addresses of this process
            return
        if folder := writable_folder():
            with contextlib.suppress(OSError):
                self._write(folder / self._file_name(sig, cres.codegen), dumps(cres._reduce()))

    def _write(self, path: Path, payload: bytes) -> None:
        draft = path.with_name(uuid.uuid4().hex)
        try:
            draft.write_bytes(_digest(payload).encode() + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        for sibling in path.parent.glob(f"{self._name}-*.kernel"):
            is_old = sibling.stat().st_mtime < time.time() - 86400
            if is_old and source_digest(self._source) not in sibling.name:
                sibling.unlink(missing_ok=True)
