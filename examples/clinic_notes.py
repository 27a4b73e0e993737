"""Write synthetic clinic notes for the tutorial into this folder: ``python clinic_notes.py``.

The sentences and doses are made up at random, and are no medical advice.
"""

import json
import random
from pathlib import Path

DRUGS = """aspirin, ibuprofen, warfarin, insulin, metformin, folic acid, codeine, morphine, heparin,
lithium, digoxin, diazepam, naproxen, atenolol, ramipril, losartan, omeprazole, prednisone,
amoxicillin, doxycycline, sertraline, fluoxetine, gabapentin, tramadol, furosemide, simvastatin,
salbutamol, levodopa, baclofen, clopidogrel, allopurinol, valproic acid, cetirizine, zolpidem,
tamoxifen, colchicine, verapamil, nystatin, acyclovir, loperamide, quinine, lactulose, senna,
haloperidol, ketamine, lidocaine, naloxone, phenytoin, rifampicin, sumatriptan"""
HABITS = """coffee, swimming, yoga, dairy, gluten, running, alcohol, tobacco, physiotherapy,
pilates, green tea, cycling, sugar, red meat, gardening, meditation, chocolate, rowing, salt,
dancing, tennis, counselling, massage, acupuncture, porridge, liquorice, grapefruit, golf, hiking,
karate, shellfish, sauna, wine, bread, football, night shifts, cocoa, fasting, spinach, badminton"""
SENTENCES = [
    "Started {} last week.",
    "Feels better since stopping {}.",
    "Asked about {} again.",
    "Advised to go on with {}.",
    "No trouble with {} so far.",
]


def items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def synthetic_note(draw: random.Random) -> dict[str, object]:
    """Return a text and its spans, as annotation tools export them."""
    text, spans = "", []
    for sentence in draw.sample(SENTENCES, draw.randint(1, 2)):
        before, after = sentence.split("{}")
        is_drug = draw.random() < 0.5
        parts = [(draw.choice(items(DRUGS if is_drug else HABITS)), "DRUG" if is_drug else None)]
        if is_drug and draw.random() < 0.3:
            parts += [(" at ", None), (f"{draw.choice([5, 10, 20, 50, 250])} mg", "DOSE")]
        for words, label in [(before, None), *parts, (after + " ", None)]:
            spans += [[len(text), len(text) + len(words), label]] if label else []
            text += words
    return {"text": text.strip(), "label": spans}


if __name__ == "__main__":
    draw = random.Random(0)
    for name, count in (("notes.jsonl", 80), ("test.jsonl", 60)):
        lines = (json.dumps(synthetic_note(draw)) + "\n" for _ in range(count))
        Path(name).write_text("".join(lines), "utf-8")
    Path("drugs.txt").write_text("\n".join(items(DRUGS)[:-5]), "utf-8")  # no list is complete
    Path("inbox").mkdir(exist_ok=True)
    for number in range(30):
        Path(f"inbox/{number:02}.txt").write_text(str(synthetic_note(draw)["text"]), "utf-8")
