"""A counter clamped to 0..3 gets the inputs -1, 0 and +1, and its value is the label.

The next value depends on the last value and the input together. Features in the style of an HMM see
each of those alone, so they cannot learn the rule. Edge features can.
"""

import random

from fastcrf import CRF


def step(value: int, change: int) -> int:
    return min(max(value + change, 0), 3)


def sequence(draw: random.Random, length: int = 40) -> tuple[list[int], list[int]]:
    inputs, value = [draw.choice((-1, 0, 1)) for _ in range(length)], draw.randrange(4)
    return inputs, [value := step(value, change) for change in inputs]


def settled_at(inputs: list[int]) -> int:
    """Return the first position at which the inputs determine the counter, whatever its start."""
    possible = set(range(4))
    for t, change in enumerate(inputs):
        if len(possible := {step(value, change) for value in possible}) == 1:
            return t
    return len(inputs)


def features(inputs: list[int]) -> list[list[str]]:
    return [[f"input={change}"] for change in inputs]


def accuracies() -> dict[str, float]:
    """Return each model's accuracy on fresh sequences, from where the counter is determined."""
    draw = random.Random(0)
    train, test = ([sequence(draw) for _ in range(300)] for _ in range(2))
    X, y = [features(inputs) for inputs, _ in train], [values for _, values in train]
    results = {}
    for name, edge_features in (("HMM-style features", False), ("edge features", True)):
        crf = CRF(c2=0.01, edge_features=edge_features, all_possible_transitions=True).fit(X, y)
        right = [
            guess == value
            for inputs, values in test
            for guess, value in list(
                zip(crf.predict_single(features(inputs)), values, strict=True)
            )[settled_at(inputs) :]
        ]
        results[name] = sum(right) / len(right)
    return results


if __name__ == "__main__":
    for name, accuracy in accuracies().items():
        print(f"{name:20}{accuracy:.3f}")
