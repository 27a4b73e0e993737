"""Segment a synthetic sensor signal with Gaussian features.

"idle" and "shaking" have the same mean and differ only in variance, which the x^2 feature sees.
"""

import numpy as np

from fastcrf import CRF, functions

STATES = {"idle": (0.0, 0.3), "shaking": (0.0, 2.0), "running": (2.0, 0.7)}  # mean, deviation


def recording(random: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    runs = [(str(random.choice(list(STATES))), int(random.integers(15, 40))) for _ in range(8)]
    signal = np.concatenate([random.normal(*STATES[state], length) for state, length in runs])
    return signal, [state for state, length in runs for _ in range(length)]


def main() -> float:
    random = np.random.default_rng(0)
    X, y = zip(*(recording(random) for _ in range(30)), strict=True)
    staying = [functions.transition(state, state) for state in STATES]
    crf = CRF(features=[*functions.gaussian(STATES), *staying], c2=0.01).fit(X[:20], y[:20])
    for start, end, state, probability in crf.predict_spans(X[20:21])[0]:
        print(f"{start:4} to {end:4}  {state:8} these exact bounds: {probability:.2f}")
    accuracy = crf.score(X[20:], y[20:])
    print(f"Accuracy on held-out recordings: {accuracy:.3f}")
    return accuracy


if __name__ == "__main__":
    main()
