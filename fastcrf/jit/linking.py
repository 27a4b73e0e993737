"""Loads object code into this process, with llvmlite alone."""

import ctypes
import functools
import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from fastcrf.jit.targets import llvm

# Numba registers functions of its own under these names when its compiler starts, and Windows has
# two C libraries. They round differently, so these always come from the one that Python uses.
_MATH = re.compile(r"(exp|exp2|expm1|log|log2|log10|log1p|pow|sqrt|fma|fmod|tanh)f?")

_bound: set[str] = set()  # the symbols that the engine has an address for


class ObjectCode(NamedTuple):
    entry: str  # the name of its one function
    needs: list[str]  # the symbols that it uses and does not define
    data: bytes


@functools.cache
def _engine() -> Any:
    machine = llvm().Target.from_triple(llvm().get_process_triple()).create_target_machine(jit=True)
    return llvm().create_mcjit_compiler(llvm().parse_assembly(""), machine)


@functools.cache
def c_library() -> Any:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def address_in(library: Any, symbol: str) -> int | None:
    found = getattr(library, symbol, None)
    return None if found is None else ctypes.cast(found, ctypes.c_void_p).value


def _bind(addresses: dict[str, int]) -> None:
    """Give addresses to our engine only, because LLVM's global table is shared with Numba."""
    module = llvm().parse_assembly("".join(f'declare void @"{name}"()\n' for name in addresses))
    _engine().add_module(module)
    for name, address in addresses.items():
        _engine().add_global_mapping(module.get_function(name), address)
    _bound.update(addresses)


def link(code: ObjectCode, elsewhere: Callable[[str], int | None]) -> int | None:
    """Return the address of the code's entry, or None if a symbol that it needs is missing.

    Symbols are found first because LLVM would end the process over a missing one. `elsewhere`
    looks up those that neither LLVM nor Python has. This is not thread-safe.
    """
    engine, addresses = _engine(), {}
    for symbol in set(code.needs) - _bound:
        address = (
            (_MATH.fullmatch(symbol) and address_in(c_library(), symbol))
            or llvm().address_of_symbol(symbol)
            or address_in(ctypes.pythonapi, symbol)
            or elsewhere(symbol)
        )
        if not address:
            return None
        addresses[symbol] = address
    if addresses:
        _bind(addresses)
    # No exception passes through kernels, so their unwind tables are hidden. Registering them takes
    # a lock of libgcc's, which a child inherits held if some thread was ending during the fork.
    data = code.data.replace(b".eh_frame\0", b".no_frame\0")
    engine.add_object_file(llvm().ObjectFileRef.from_data(data))
    engine.finalize_object()
    return engine.get_function_address(code.entry) or None
