"""Hypothesis strategies for small chains."""

import numpy as np
from hypothesis import strategies as st


@st.composite
def chains(draw, forbid=True, per_step=True):
    """Draw (emissions, transitions), from tame to scores of 1e4 with some -inf."""
    n_tokens, n_labels = draw(st.integers(1, 5)), draw(st.integers(1, 4))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))

    def scores(*shape):
        values = random.normal(size=shape) * draw(st.sampled_from([1, 1, 5, 20]))
        if draw(st.booleans()):
            values += random.choice([-1e4, 0, 1e4], shape)
        if forbid and draw(st.booleans()):
            values[random.random(shape) < 0.25] = -np.inf
        return values

    steps = (n_tokens - 1,) if per_step and draw(st.booleans()) else ()
    return scores(n_tokens, n_labels), scores(*steps, n_labels, n_labels)
