"""What kernels are written with, as objects that import Numba only when it asks for their types."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from fastcrf.core.concurrency import cached_attribute


class _Callee:
    """Something that kernels call, and Python cannot."""

    @cached_attribute
    def _numba_type_(self) -> Any:  # Numba looks for this attribute
        return importlib.import_module("fastcrf.jit.compiler.translation").type_of(self)


class Step(_Callee):
    """A Python function to compile into its callers, or one for each class of a first argument."""

    def __init__(
        self,
        function: Callable[..., Any] | Mapping[type, "Step"],
        returns_view: bool = False,
        **options: Any,
    ) -> None:
        self.function: Any = function
        self.returns_view, self.options = returns_view, options


class Primitive(_Callee):
    """An intrinsic in a module of `compiler/`."""

    def __init__(self, module: str, name: str) -> None:
        self.module, self.name = module, name


class CFunction(_Callee):
    """A function in this process, with a signature in Numba's notation."""

    def __init__(self, name: str, signature: str) -> None:
        self.name, self.signature = name, signature
