"""Calls a kernel's machine code for its arguments' types, which is loaded or else compiled."""

import contextlib
import ctypes
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from fastcrf.core.concurrency import no_fork
from fastcrf.core.interrupts import deferring_signals
from fastcrf.jit import store, waiting
from fastcrf.jit.linking import ObjectCode, link
from fastcrf.jit.signatures import (
    OUT_OF_BOUNDS,
    WRONG_TYPES,
    Mode,
    Signature,
    known_objects,
    signature_of,
)
from fastcrf.jit.steps import Step
from fastcrf.jit.targets import Target

_ADDRESS, _OBJECT = ctypes.c_void_p, ctypes.py_object
_new_builtin = ctypes.PYFUNCTYPE(_OBJECT, _ADDRESS, _OBJECT, _ADDRESS)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)
_allocate = ctypes.PYFUNCTYPE(_ADDRESS, ctypes.c_size_t)(("PyMem_Malloc", ctypes.pythonapi))
_METH_FASTCALL = 0x80


class Unit(NamedTuple):
    """One file of machine code, for any target."""

    name: str
    source: Path
    variant: str
    make: Callable[[Any, str, Target], ObjectCode]  # (`compiler.objects`, entry's name, target)

    def file_name(self, target: Target) -> str:
        return store.file_name(self.name, self.source, self.variant, target)

    def compile(self, target: Target) -> ObjectCode:
        entry = f"{self.name}.{store.digest(self.variant.encode())}".replace(".", "_")
        return self.make(_compiler(), entry, target)


compiled: list[Unit] = []  # by this process
used: list[Unit] = []  # those, and the ones that it found ready


def _compiler() -> Any:
    return importlib.import_module("fastcrf.jit.compiler.objects")


def _in_numba(symbol: str) -> int | None:
    return importlib.import_module("fastcrf.jit.compiler.runtime").address_of(symbol)


def address_of(unit: Unit) -> int:
    """Load the unit's code, compiling it if there is none that serves."""
    # Raised in one of LLVM's callbacks or destructors, KeyboardInterrupt would be swallowed.
    with no_fork, deferring_signals():
        target, name = store.active_target(), None
        used.append(unit)
        with contextlib.suppress(OSError):  # the source that names the code is gone or has changed
            name = unit.file_name(target)
        if name and (code := store.read(name)) and (address := link(code, _in_numba)):
            return address
        with waiting.explained():
            code = unit.compile(target)
        if not (address := link(code, _in_numba)):
            raise ImportError(
                f"the kernel {unit.name} needs {', '.join(code.needs)}, and this Python or its C "
                "library lacks one of them; use CPython with a wheel of Numba"
            )
        compiled.append(unit)
        if name:
            store.cache(name, code)
        return address


def _builtin(address: int, known: Any) -> Any:
    """Make an entry a built-in function: a call through ctypes would cost most of a microsecond."""
    memory = _allocate(40)  # a PyMethodDef and its name. It must outlive the function: never freed.
    ctypes.memmove(memory + 32, b"kernel\0", 7)
    (_ADDRESS * 4).from_address(memory)[:] = [memory + 32, address, _METH_FASTCALL, None]
    return _new_builtin(memory, known, None)


class Kernel:
    """A function with machine code for each signature it is called with. Threads may share it."""

    def __init__(self, function: Any, mode: Mode) -> None:
        self._step = function if isinstance(function, Step) else Step(function)
        self._mode = mode
        self._entries: dict[Signature, Any] = {}
        self._latest: Any = lambda *_: WRONG_TYPES  # the entry that was used last

    def run(self, arguments: tuple[Any, ...], launcher: int, n_chunks: int) -> Any:
        result = self._latest(arguments, launcher, n_chunks)
        if result is WRONG_TYPES:
            result = self._run_another_entry(arguments, launcher, n_chunks)
        if result is OUT_OF_BOUNDS:  # only with NUMBA_BOUNDSCHECK=1
            raise IndexError(f"kernel {self._step.function.__name__} went out of bounds")
        return result

    def _run_another_entry(self, arguments: tuple[Any, ...], launcher: int, n_chunks: int) -> Any:
        # An entry checks its arguments' types far faster than `signature_of` could list them.
        for entry in list(self._entries.values()):
            if (result := entry(arguments, launcher, n_chunks)) is not WRONG_TYPES:
                break
        else:
            entry = self._entry_for(signature_of(arguments))
            result = entry(arguments, launcher, n_chunks)
            assert result is not WRONG_TYPES
        self._latest = entry
        return result

    def _entry_for(self, signature: Signature) -> Any:
        with no_fork:
            if signature not in self._entries:
                function, step, mode = self._step.function, self._step, self._mode
                source = Path(function.__code__.co_filename)
                unit = Unit(
                    f"{source.stem}.{function.__name__}",
                    source,
                    repr((mode.name, signature)),
                    lambda objects, *where: objects.compile_kernel(step, mode, signature, *where),
                )
                self._entries[signature] = _builtin(address_of(unit), known_objects(signature))
            return self._entries[signature]
