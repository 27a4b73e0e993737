"""The decorators that compile kernels.

Kernels run without Numba's reference counting, whose atomic updates would make threads fight over
the arrays they share. So they cannot allocate: callers pass in every buffer.

A kernel is built from steps, which Python cannot call.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from fastcrf.jit.cache import KernelCache
from fastcrf.jit.compiler.translation import OPTIONS, translate

F = TypeVar("F", bound=Callable[..., Any])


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


def _register(function: F, unwraps: bool = False, **options: Any) -> F:
    vars(function)["options"] = options

    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: Any, kwargs: Any) -> Any:
            returned = translate(function, args).signature.return_type
            return (returned[0] if unwraps else returned)(*map(types.unliteral, args))

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        translated = translate(function, signature.args)
        context.add_linking_libs([translated.library])
        result = context.call_internal(builder, translated.fndesc, translated.signature, args)
        return builder.extract_value(result, 0) if unwraps else result

    return function


def step(function: F) -> F:
    """Make a function callable from kernels, with positional arguments."""
    return _register(function)


def inline_step(function: F) -> F:
    """Make a step that runs per token or more often, and must not cost a call."""
    return _register(function, forceinline=True)


def view_step(function: Callable[..., tuple[Any]]) -> Callable[..., Any]:
    """Make an inline step that gives a view of an array.

    Without reference counts Numba lets a view be returned only inside a tuple. So the function
    returns a 1-tuple, and its callers get the view.
    """
    return _register(function, unwraps=True, forceinline=True)


def summing_step(function: F) -> F:
    """Make a step whose sums may be reordered, so that they vectorise."""
    return _register(function, fastmath={"contract", "reassoc", "nsz"})


def step_by_type(variants: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """Make a step that is one of several, by the NamedTuple class of its first argument."""

    def chosen(*arguments: Any) -> Any:
        return variants[type(arguments[0])](*arguments)

    vars(chosen)["variants"] = variants
    return _register(chosen)
