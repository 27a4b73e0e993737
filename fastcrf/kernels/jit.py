"""The decorators that compile kernels.

Kernels run without Numba's reference counting, whose atomic updates would make threads fight over
the arrays they share. So they cannot allocate: callers pass in every buffer.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

from fastcrf.kernels.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Not full fastmath: that assumes no infinities, and masks are -inf.
    "fastmath": {"contract"},
}


def cached(dispatcher: Any, source: Callable[..., Any]) -> Any:
    """Keep a dispatcher's machine code on disk for as long as the code of `source` is unchanged."""
    dispatcher._cache = KernelCache(source)
    return dispatcher


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL."""
    return cast(F, cached(njit(nogil=True, **OPTIONS)(function), function))


def gil_kernel(function: F) -> F:
    """Compile a function that Python calls and that touches Python objects. It holds the GIL."""
    return cast(F, cached(njit(**OPTIONS)(function), function))


def step(function: F) -> F:
    """Compile a part of a kernel."""
    return cast(F, register_jitable(**OPTIONS)(function))


def inline_step(function: F) -> F:
    """Compile a part of a kernel that runs per token or more often, and must not cost a call."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS)(function))


def summing_step(function: F) -> F:
    """Compile a part of a kernel whose sums may be reordered, so that they vectorise."""
    options = OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}
    return cast(F, register_jitable(**options)(function))
