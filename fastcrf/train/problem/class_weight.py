"""Class weights, as logit adjustment (Menon et al., 2021).

A sequence's loss is no sum over tokens, so tokens cannot be weighted one by one. Instead, training
sees each label's score lowered by log(weight). The weights make up for that, and prediction, which
has no offset, finds the label's odds multiplied by its weight, as a weighted classifier does.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.features.labels import Labels


def label_offsets(class_weight: Any, labels: Labels) -> Array:
    """Return what training adds to each label's score."""
    n_labels = len(labels.classes)
    if class_weight is None:
        return np.zeros(n_labels)
    if isinstance(class_weight, str) and class_weight == "balanced":
        counts = np.maximum(np.bincount(labels.ids[labels.ids >= 0], minlength=n_labels), 1)
        return np.log(counts / counts.mean())
    if not isinstance(class_weight, Mapping):
        raise TypeError(f"class_weight must be 'balanced' or a dict, not {class_weight!r}")
    for label, weight in class_weight.items():
        if not (isinstance(weight, numbers.Real) and 0 < float(weight) < math.inf):
            raise ValueError(
                f"class_weight[{label!r}] is {weight!r}; it must be above 0 and finite"
            )
    # A fold may lack a rare label. That is no mistake if the dict covers all that it has.
    unknown = set(class_weight) - set(labels.classes)
    if unknown and not set(labels.classes) <= set(class_weight):
        raise ValueError(f"class_weight names labels that y lacks: {sorted(map(repr, unknown))}")
    return -np.log([float(class_weight.get(label, 1)) for label in labels.classes])
