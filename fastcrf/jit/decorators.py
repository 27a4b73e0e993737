"""The decorators that make kernels, which Python calls, and the steps that they are built from.

Both are compiled by Numba in nopython mode, without its reference counting, whose atomic updates
would make threads fight over the arrays they share. So they cannot allocate: callers pass in every
buffer.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from fastcrf.jit.dispatch import Kernel
from fastcrf.jit.signatures import Mode
from fastcrf.jit.steps import Step

F = TypeVar("F", bound=Callable[..., Any])


def _callable(function: F, mode: Mode) -> F:
    run = Kernel(function, mode).run

    @functools.wraps(getattr(function, "function", function))  # it may be a `Step`
    def call(*arguments: Any) -> Any:  # Python calls a function sooner than it calls an object
        return run(arguments, 0, 0)

    return cast(F, call)


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL."""
    return _callable(function, Mode.FREE)


def gil_kernel(function: F) -> F:
    """Compile a function that Python calls and that holds the GIL, to touch Python objects."""
    return _callable(function, Mode.GIL)


def step(function: F) -> F:
    """Make a function callable from kernels, with positional arguments."""
    return cast(F, Step(function))


def inline_step(function: F) -> F:
    """Make a step that runs per token or more often, and must not cost a call."""
    return cast(F, Step(function, forceinline=True))


def view_step(function: Callable[..., tuple[Any]]) -> Callable[..., Any]:
    """Make an inline step that gives a view of an array.

    Without reference counts Numba lets a view be returned only inside a tuple. So the function
    returns a 1-tuple, and its callers get the view.
    """
    return cast(Any, Step(function, returns_view=True, forceinline=True))


def summing_step(function: F) -> F:
    """Make a step whose sums may be reordered, so that they vectorise."""
    return cast(F, Step(function, fastmath={"contract", "reassoc", "nsz"}))


def step_by_type(variants: dict[type, Any]) -> Callable[..., Any]:
    """Make a step that is one of several, by the NamedTuple class of its first argument."""
    return cast(Any, Step(variants))
