"""Kernels whose arguments but one stay the same from call to call."""

from collections.abc import Callable
from typing import Any

from fastcrf.jit.decorators import gil_kernel


def bindable(function: Callable[..., int]) -> Callable[..., Callable[[int], int]]:
    """Compile ``function(number, *arguments)`` into ``bind(*arguments)(number)``."""
    compiled = gil_kernel(function)

    def bind(*arguments: Any) -> Callable[[int], int]:
        return lambda number: compiled(number, *arguments)

    return bind
