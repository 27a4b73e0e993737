"""Makes ``eli5.show_weights`` work on the estimators, without importing eli5 before users do."""

import importlib.util
import re
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from fastcrf.compat.dump import attribute_names
from fastcrf.core.spelling import PLAIN
from fastcrf.predict.predictor import weights_of

_DISPATCHER = "eli5.explain"


def register_with_eli5(estimator: type) -> None:
    """Register now if eli5 has been imported, or else when it is."""

    def register(module: ModuleType) -> None:
        module.explain_weights.register(estimator, explain_weights)

    if hasattr(sys.modules.get(_DISPATCHER), "explain_weights"):
        register(sys.modules[_DISPATCHER])
    else:
        sys.meta_path.insert(0, _AfterImport(_DISPATCHER, register))


class _AfterImport:
    """A finder and loader that lets the others import one module, and then acts on it."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self._name, self._action, self._is_searching = name, action, False
        self._loader: Any = None

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self._name or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None:
            self._loader, spec.loader = spec.loader, self
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._action(module)


def explain_weights(
    crf: Any,
    top: Any = 20,
    target_names: Any = None,
    targets: Any = None,
    feature_re: Any = None,
    feature_filter: Any = None,
) -> Any:
    """Return what eli5 does for sklearn-crfsuite. Its own code needs that library installed."""
    from eli5._feature_weights import get_top_features
    from eli5.base import Explanation, TargetExplanation, TransitionFeatureWeights
    from eli5.utils import get_target_display_names

    weights = weights_of(crf)
    if weights.space.slots is not None:
        problem = "eli5 shows first-order chains only; use explain, or fastcrf inspect"
        return Explanation(estimator=repr(crf), error=problem)
    if feature_re is not None and feature_filter is not None:
        raise ValueError("pass either feature_filter or feature_re")
    wanted = feature_filter if feature_re is None else re.compile(feature_re).search
    names = {c: name for c, name in attribute_names(weights).items() if not wanted or wanted(name)}
    columns, classes = weights.states.columns(), list(weights.classes)
    is_shown = np.isin(columns, list(names))
    if targets is None:
        targets = sorted(classes, key=_by_kind)
    numbers, titles = zip(*get_target_display_names(classes, target_names, targets), strict=True)

    def strongest(label: int) -> Any:
        own = is_shown & (weights.states.labels == label)
        own_names = np.array([names[column] for column in columns[own].tolist()], object)
        return get_top_features(own_names, weights.states.values[own], top)

    return Explanation(
        estimator=repr(crf),
        method="CRF",
        targets=[
            TargetExplanation(title, strongest(number))
            for number, title in zip(numbers, titles, strict=True)
        ],
        transition_features=TransitionFeatureWeights(
            list(titles), weights.transitions[np.ix_(numbers, numbers)]
        ),
    )


def _by_kind(label: Any) -> tuple[str, str]:
    """Put B-PER beside I-PER, after the labels that mark no span."""
    tag = PLAIN.tag(label)
    return tag.kind if tag and len(label) > 2 else "", str(label)
