"""Print synthetic street addresses in CoNLL columns: ``python addresses.py COUNT SEED``."""

import random
import sys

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


if __name__ == "__main__":
    count, seed = map(int, sys.argv[1:])
    draw = random.Random(seed)
    for _ in range(count):
        for word, label in zip(*synthetic_address(draw), strict=True):
            print(word, label)
        print()
