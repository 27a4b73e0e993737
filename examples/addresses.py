"""Parse street addresses: train on synthetic ones, score held-out ones, and tag a few new ones."""

import random
import time

from fastcrf import CRF

STREETS = ["Oak", "Maple", "Lake", "Hill", "Park", "Mill", "Church", "River", "Spring", "Union"]
STREETS += ["Sunset", "Cedar", "Market", "Green Valley", "Old Forge", "5th", "21st", "Washington"]
KINDS = ["St", "Street", "Ave", "Avenue", "Rd", "Road", "Blvd", "Lane", "Dr", "Way"]
CITIES = ["Springfield", "Lake Forest", "Park City", "St Paul", "Union", "Salem", "Cedar Falls"]
CITIES += ["Denver", "Santa Rosa", "Washington", "Mill Valley", "North Bend", "Austin"]
STATES = ["CA", "IL", "UT", "MN", "NJ", "OR", "IA", "CO", "TX", "WA"]


def synthetic_address(draw: random.Random) -> tuple[list[str], list[str]]:
    """Return the words of a made-up address, and their labels."""
    parts = [
        ("number", str(draw.randint(1, 9999)), 0.95),
        ("direction", draw.choice(["N", "S", "E", "W", "North", "South"]), 0.3),
        ("street", draw.choice(STREETS), 1),
        ("kind", draw.choice(KINDS), 0.85),
        ("unit", f"{draw.choice(['Apt', 'Suite', 'Unit'])} {draw.randint(1, 400)}", 0.3),
        ("city", draw.choice(CITIES), 0.9),
        ("state", draw.choice(STATES), 0.8),
        ("zip", f"{draw.randint(1000, 99999):05}", 0.7),
    ]
    kept = [(label, text) for label, text, chance in parts if draw.random() < chance]
    pairs = [(word, label) for label, text in kept for word in text.split()]
    return [word for word, _ in pairs], [label for _, label in pairs]


def features(words: list[str]) -> list[dict[str, object]]:
    padded = ["<start>", *(word.lower() for word in words), "<end>"]
    return [
        {
            "word": padded[t + 1],
            "before": padded[t],
            "after": padded[t + 2],
            "digits": str(len(word)) if word.isdigit() else "no",
            "upper": word.isupper(),
        }
        for t, word in enumerate(words)
    ]


def main() -> None:
    draw = random.Random(0)
    addresses = [synthetic_address(draw) for _ in range(2500)]
    X, y = [features(words) for words, _ in addresses], [labels for _, labels in addresses]

    print("Training on 2,000 synthetic addresses. The first run ever also compiles the kernels.")
    began = time.perf_counter()
    crf = CRF(c1=0.01, c2=0.1).fit(X[:2000], y[:2000])
    print(f"Trained in {time.perf_counter() - began:.1f} s.")
    print(f"Token accuracy on 500 held-out addresses: {crf.score(X[2000:], y[2000:]):.3f}\n")

    for text in ("742 N Juniper Ave Apt 12 Boulder CO 80302", "18 Park Rd Park City UT"):
        words = text.split()
        labels = crf.predict_single(features(words))
        marginals = crf.predict_marginals_single(features(words))
        for word, label, probabilities in zip(words, labels, marginals, strict=True):
            print(f"  {word:10} {label:10} {probabilities[label]:.2f}")
        print()


if __name__ == "__main__":
    main()
