"""Synthetic data on which the default settings find too few spans."""

import numpy as np


def rare_names(n_sequences, seed=0):
    """One sequence in three has a name. Its cue also stands on twice as many other tokens."""
    random, X, y = np.random.default_rng(seed), [], []
    for _ in range(n_sequences):
        labels = ["O"] * random.integers(4, 9)
        if random.random() < 1 / 3:
            at = random.integers(len(labels) - 1)
            labels[at : at + 2] = "B-PER", random.choice(["I-PER", "O", "O", "O"]).item()
        cues = [label[0] if label != "O" or random.random() > 0.09 else "B" for label in labels]
        X.append([{"bias": 1.0, "cue": cue, "noise": str(random.integers(5))} for cue in cues])
        y.append(labels)
    return X, y
