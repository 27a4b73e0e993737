"""A labelled corpus made ready for any trainer."""

from dataclasses import replace

import numpy as np

from fastcrf.corpus import Corpus
from fastcrf.features.labels import sequence_weights
from fastcrf.kernels.arrays import Array
from fastcrf.train.class_weight import label_offsets
from fastcrf.train.layout import Layout
from fastcrf.train.settings import Settings
from fastcrf.train.weight_set import choose_weights
from fastcrf.weights import Weights

# Gradients grow with feature values, sample weights and penalties, and are squared. Outside this
# range float32 could overflow, so training runs in float64.
_FLOAT32_RANGE = 1e-10, 1e10


class Problem:
    """The weights to learn, and the tokens packed for the kernels."""

    def __init__(self, corpus: Corpus, sample_weight: object, settings: Settings) -> None:
        weights = sequence_weights(sample_weight, len(corpus))
        if not weights.all():  # a weight of 0 is the same as leaving the sequence out
            corpus, weights = corpus[weights > 0], weights[weights > 0]
        tokens, labels = corpus._tokens, corpus._labels
        if len(tokens.token_starts) == 1:
            raise ValueError("there is no data to train on: X is empty, or all its sequences are")
        if labels is None:
            raise ValueError("training needs labels: pass y, or a corpus built with y")
        if corpus._recipe is not None:
            settings = replace(settings, has_transitions=corpus._recipe.has_transitions)
        self.corpus, self.settings, self.classes = corpus, settings, labels.classes
        shape = corpus._columns.size, len(labels.classes)
        self.weight_set = choose_weights(tokens, labels.ids, weights, shape, settings)

        largest_value = max(tokens.values.max(initial=1), -tokens.values.min(initial=0))
        scale = max(largest_value * weights.max(), settings.c1, settings.c2)
        fits_float32 = _FLOAT32_RANGE[0] < weights.max() and scale < _FLOAT32_RANGE[1]
        dtype = settings.dtype if fits_float32 else "float64"
        self.layout = Layout(self.weight_set, len(labels.ids), dtype)
        self.data = self.layout.pack(tokens, labels.ids, weights)
        self.data.bias[: len(self.classes)] = label_offsets(settings.class_weight, labels)

    def weights_of(self, vector: Array) -> Weights:
        """Return the model that an optimiser's vector stands for."""
        chosen = self.weight_set
        return Weights(
            self.classes,
            self.corpus._columns,
            chosen.starts,
            chosen.labels,
            vector[: chosen.n_states].astype(np.float64),
            chosen.transition_matrix(vector),
            self.settings.dtype,
            self.corpus._input_width,
            self.corpus._recipe,
        )
