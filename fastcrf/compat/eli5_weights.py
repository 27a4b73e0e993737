"""Makes ``eli5.show_weights`` work on the estimators, without importing eli5 before users do."""

import functools
import re
import sys
from typing import Any

import numpy as np

from fastcrf.compat.dump import attribute_names
from fastcrf.core.spelling import PLAIN
from fastcrf.predict.predictor import weights_of


class Eli5Support:
    """Registers an estimator with eli5 at the moment when eli5 is asked about it.

    eli5 picks an explainer with `functools.singledispatch`, and has no hook for other libraries.
    Importing it to register would add a second to every start, and an import hook would change how
    the whole process imports. But singledispatch reads ``estimator.__class__`` before it picks, so
    that is where we register, whichever library was imported first.
    """

    @property
    def __class__(self) -> type:
        if dispatcher := getattr(sys.modules.get("eli5.explain"), "explain_weights", None):
            _register(dispatcher)
        return type(self)

    @__class__.setter
    def __class__(self, new_class: type) -> None:
        vars(object)["__class__"].__set__(self, new_class)


@functools.cache
def _register(dispatcher: Any) -> None:
    dispatcher.register(Eli5Support, explain_weights)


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
        problem = "eli5 shows plain first-order chains only; use explain, or fastcrf inspect"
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
        of_label = is_shown & (weights.states.labels == label)
        feature_names = np.array([names[column] for column in columns[of_label].tolist()], object)
        return get_top_features(feature_names, weights.states.values[of_label], top)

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
