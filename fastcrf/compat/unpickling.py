"""Lets pickles of sklearn-crfsuite's estimator load as ours, where fastcrf stands in for it.

Such a pickle also names the classes of its model file and of its log, in private modules.
"""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from fastcrf.compat.training_log import LabelScore
from fastcrf.io.stored.pickled_estimator import MODEL_BYTES
from fastcrf.model import model_from

_THEIRS_ALONE = ("modelfile", "training_log_", "_tagger", "_info_cached", "_sklearn_version")


class _Fields:
    """Stands for an object of which only the attributes matter."""


def complete_alias(our_pycrfsuite: ModuleType) -> None:
    """If ``sys.modules["sklearn_crfsuite"]`` is fastcrf, supply the other modules too."""
    if sys.modules.get("sklearn_crfsuite") is not sys.modules["fastcrf"]:
        return
    _supply("sklearn_crfsuite._fileresource", FileResource=_Fields)
    if sys.modules.get("pycrfsuite") is None and importlib.util.find_spec("pycrfsuite") is None:
        sys.modules["pycrfsuite"] = our_pycrfsuite
    if sys.modules.get("pycrfsuite") is our_pycrfsuite:
        _supply("pycrfsuite._logparser", TrainLogParser=_Fields, LabelScore=LabelScore)


def _supply(name: str, **contents: Any) -> None:
    if sys.modules.get(name) is None:
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(contents)


def translated(state: dict[str, Any]) -> dict[str, Any]:
    """Turn the attributes of sklearn-crfsuite's estimator into those of ours."""
    attributes = {name: value for name, value in state.items() if name not in _THEIRS_ALONE}
    file = vars(state["modelfile"])
    data = file.get(MODEL_BYTES)
    if data is None and file["name"] is not None:
        if file["auto"]:  # the library's own class, which has put the bytes in a temporary file
            data = Path(file["name"]).read_bytes()
        else:
            attributes["model_filename"] = file["name"]
    if data is not None:
        attributes["model_"] = model_from(data, "the pickled model")
    return attributes
