"""Makes extractors from an estimator's parameters, or from what a model file stores."""

import os
from collections.abc import Sequence
from typing import Any

from fastcrf.core.text_files import read_text
from fastcrf.features.extractors.base import FeatureExtractor, FileLayout
from fastcrf.features.extractors.callables import FeatureFunctions, SegmentFunction, name_of
from fastcrf.features.extractors.template import Template
from fastcrf.features.extractors.text import TextFeatures


class FunctionsError(ValueError):
    """The functions given are not those that a model was trained with."""


def choose_extractor(features: Any, template: Any) -> FeatureExtractor | None:
    if template is None:
        if features is None:
            return None
        if isinstance(features, str) and features == "text":
            return TextFeatures()
        raise ValueError(
            f"features must be 'text' or, for CRF alone, a list of functions, not {features!r}"
        )
    if features is not None:
        raise ValueError("give features or template, not both")
    if not isinstance(template, (str, os.PathLike)):
        raise TypeError(f"template must be a path or a template's text, not {template!r}")
    if (
        isinstance(template, str)
        and ("%" in template or "\n" in template)
        and not os.path.isfile(template)
    ):
        return Template(template)
    return Template(read_text(template), os.fspath(template))


def extractor_from_spec(spec: Any, functions: Sequence[Any] = ()) -> FeatureExtractor | None:
    """Rebuild an extractor from its stored `spec`, and the user's functions if it calls any."""
    _check_functions(spec.get("names", []) if isinstance(spec, dict) else [], functions)
    match spec:
        case None:
            return None
        case {"version": 1, "kind": "functions", "classes": list(classes)} if functions:
            return FeatureFunctions(functions, classes)
        case {"version": 1, "kind": "segments", "max_length": int(length)} if functions:
            return SegmentFunction(functions[0], length, extractor_from_spec(spec.get("inner")))
        case {"version": 1, "n_inputs": int() | None, "label_column": int() | str() | None}:
            layout = FileLayout.from_spec(spec)
            if layout and spec.get("kind") == "text":
                return TextFeatures(layout)
            if layout and spec.get("kind") == "template" and isinstance(spec.get("text"), str):
                return Template(spec["text"], "the model's template", layout)
    raise ValueError(
        "it holds a feature extractor that this release does not know; upgrade fastcrf"
    )


def _check_functions(stored: list[str], functions: Sequence[Any]) -> None:
    given = list(map(name_of, functions))
    if given == stored:
        return
    if not stored:
        raise FunctionsError("was trained without feature functions; load it without any")
    shown = ", ".join(stored[:10]) + (", ..." if len(stored) > 10 else "")
    wrong = next((pair for pair in zip(given, stored, strict=False) if pair[0] != pair[1]), None)
    raise FunctionsError(
        f"holds no code, and needs its {len(stored)} functions again, in order: call "
        f"load(path, features=[{shown}])" + (f"; got {wrong[0]} for {wrong[1]}" if wrong else "")
    )
