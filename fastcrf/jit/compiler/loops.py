"""The `range` that kernels loop over.

Numba's `range` keeps a count of the remaining items beside its index, and advances both only while
items remain. In a loop that holds another, LLVM turns that test into a chain of selects on every
pass, and can then no longer work out the trip count. This one is just an index and a comparison,
which is also less to compile.
"""

from types import FunctionType
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model, type_callable


def counted(*bounds: int) -> range:
    """Stand for `range` in kernels. Numba compiles calls to it as `_start` and `_next`."""
    return range(*bounds)


class _Counter(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("fastcrf.Counter", types.intp)


@register_model(_Counter)
class _CounterModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        place = types.EphemeralPointer(types.intp)
        fields = [("place", place), ("stop", types.intp), ("step", types.intp)]
        super().__init__(manager, kind, fields)


@type_callable(counted)
def _type_counted(context: Any) -> Any:
    def typer(first: Any, second: Any = None, third: Any = None) -> Any:
        given = (bound for bound in (first, second, third) if bound is not None)
        return (
            _Counter()
            if all(isinstance(b, (types.Integer, types.Boolean)) for b in given)
            else None
        )

    return typer


@lower_builtin(counted, types.VarArg(types.Any))
def _start(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    bounds = [
        context.cast(builder, bound, kind, types.intp)
        for bound, kind in zip(args, signature.args, strict=True)
    ]
    zero, one = (context.get_constant(types.intp, value) for value in (0, 1))
    start, stop, step = (zero, *bounds, one) if len(bounds) == 1 else (*bounds, one)[:3]
    counter = context.make_helper(builder, signature.return_type)
    counter.place = cgutils.alloca_once_value(builder, start)
    counter.stop = stop
    counter.step = step
    return counter._getvalue()


@lower_builtin("iternext", _Counter)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    counter = context.make_helper(builder, signature.args[0], args[0])
    place, stop, step = builder.load(counter.place), counter.stop, counter.step
    rises = builder.icmp_signed(">", step, step.type(0))
    below, above = builder.icmp_signed("<", place, stop), builder.icmp_signed(">", place, stop)
    result.set_valid(builder.select(rises, below, above))
    result.yield_(place)
    builder.store(builder.add(place, step, flags=["nsw"]), counter.place)


def with_counted_loops(function: Any) -> Any:
    """Return a copy of a function in which `range` is `counted`."""
    code = function.__code__  # Numba refuses another meaning for the name itself
    names = tuple("counted range" if name == "range" else name for name in code.co_names)
    scope = function.__globals__ | {"counted range": counted}
    copy = FunctionType(code.replace(co_names=names), scope, None, None, function.__closure__)
    copy.__qualname__, copy.__module__ = function.__qualname__, function.__module__
    return copy
