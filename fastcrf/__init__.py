"""Linear-chain conditional random fields, compiled by Numba."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastcrf import chain, functions, metrics, pycrfsuite, scorers, utils
    from fastcrf.classifier import CRFClassifier
    from fastcrf.core.spans import relabel
    from fastcrf.corpus import Corpus
    from fastcrf.estimator import CRF
    from fastcrf.io.data.reading import read
    from fastcrf.model import Model, load
    from fastcrf.results import Span
    from fastcrf.semi import SemiCRF
    from fastcrf.text_features import TextFeatures
    from fastcrf.tuning import CRFCV

__version__ = "0.3.0"
__all__ = [
    "CRF",
    "CRFCV",
    "CRFClassifier",
    "Corpus",
    "Model",
    "SemiCRF",
    "Span",
    "TextFeatures",
    "chain",
    "functions",
    "load",
    "metrics",
    "pycrfsuite",
    "read",
    "relabel",
    "scorers",
    "utils",
]

# Names resolve on first use, so that tagging with a saved model never imports scikit-learn.
_HOMES = {
    "CRF": "estimator",
    "CRFCV": "tuning",
    "CRFClassifier": "classifier",
    "Corpus": "corpus",
    "Model": "model",
    "SemiCRF": "semi",
    "Span": "results",
    "TextFeatures": "text_features",
    "load": "model",
    "read": "io.data.reading",
    "relabel": "core.spans",
}
_NEEDING_EXTRAS = ("plot", "torch")


def __getattr__(name: str) -> Any:
    if name not in (*__all__, *_NEEDING_EXTRAS):
        raise AttributeError(f"module 'fastcrf' has no attribute {name!r}")
    module = importlib.import_module(f"fastcrf.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
