"""The interface of python-crfsuite: ``from fastcrf import pycrfsuite``."""

from typing import TYPE_CHECKING, Any

from fastcrf.compat.items import ItemSequence
from fastcrf.compat.tagger import Tagger

if TYPE_CHECKING:
    from fastcrf.compat.trainer import Trainer

__all__ = ["ItemSequence", "Tagger", "Trainer"]


def __getattr__(name: str) -> Any:
    if name != "Trainer":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from fastcrf.compat.trainer import Trainer  # late: most programs only tag

    return Trainer


def __dir__() -> list[str]:
    return __all__
