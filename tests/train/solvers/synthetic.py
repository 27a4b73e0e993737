"""Seeded corpora and settings that vary in all that a solver is sensitive to."""

import numpy as np


def draw_corpus(random, n_tokens=20_000):
    """Return X, y and a description. Labels come in runs, and words hint at them."""
    shape = {
        "run": random.choice([1, 3, 10, 30, 100]),
        "noise": random.choice([0.1, 0.5, 0.8, 0.95]),
        "n_labels": random.choice([2, 3, 5, 12]),
        "length": random.choice([5, 25, 100, 250]),
        "n_values": random.choice([0, 0, 2, 6]),
    }
    run, noise, n_labels, length, n_values = shape.values()
    runs = np.cumsum(random.random(n_tokens) < 1 / run)
    labels = random.integers(n_labels, size=n_tokens + 1)[runs]
    words = random.zipf(1.3, n_tokens) % 3000
    words += 3000 * np.where(random.random(n_tokens) < noise, 0, labels + 1)
    means = random.uniform(0.5, 0.5 + 2 * (1 - noise), (n_labels, n_values))
    sizes = 10 ** random.uniform(-0.5, 1, n_values)
    values = abs(means[labels] + random.normal(0, 0.7, (n_tokens, n_values))) * sizes
    tokens = [
        {"bias": 1.0, "word": str(word), "before": str(before), "ending": str(word % 37)}
        | {f"value{k}": value for k, value in enumerate(row)}
        for word, before, row in zip(words, np.roll(words, 1), values.tolist(), strict=True)
    ]
    cuts = np.cumsum(random.integers(length // 2, 3 * length // 2, n_tokens))
    cuts = [0, *cuts[cuts < n_tokens].tolist(), n_tokens]
    spans = list(map(slice, cuts, cuts[1:]))
    return [tokens[s] for s in spans], [labels[s].astype(str).tolist() for s in spans], shape


def draw_settings(random):
    c1, c2 = random.permutation([(0, 1), (0, 0.05), (0.1, 0.1), (0.1, 0.01), (1, 1e-3), (0.4, 0)])[
        0
    ]
    limit = random.choice([None, 20, 50, 100, 100, 200])
    return {"c1": c1, "c2": c2, "max_iterations": limit}
