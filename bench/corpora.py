"""The public corpora of the benchmark, and the features drawn from them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

Sentence = list[list[str]]
Split = tuple[list[Any], list[list[str]]]

WHERE_TO_GET = (
    "The corpora are conll2000 and conll2002 from NLTK's data collection: run\n"
    "`python -m nltk.downloader -d DIR conll2000 conll2002`, then pass `--data DIR/corpora`.\n"
    "The section `grid` also needs a folder ud-ewt there, with the dev and test files of\n"
    "https://github.com/UniversalDependencies/UD_English-EWT, and `many_labels` a folder\n"
    "ud-finnish with those of UD_Finnish-TDT. `transformer` and `documents` need a folder\n"
    "litbank, with the files in entities/brat of https://github.com/dbamman/litbank."
)

# The chunking template of the CoNLL-2000 literature: (column, offsets) per attribute.
_NGRAMS = [(0, (offset,)) for offset in range(-2, 3)] + [(0, (-1, 0)), (0, (0, 1))]
_NGRAMS += [(1, tuple(range(at, at + n))) for n in (1, 2, 3) for at in range(-2, 4 - n)]
CHUNK_TEMPLATE = "B\n" + "".join(
    f"U{number:02}:" + "/".join(f"%x[{offset},{column}]" for offset in offsets) + "\n"
    for number, (column, offsets) in enumerate(_NGRAMS)
)


def read_sentences(path: Path) -> list[Sentence]:
    data = path.read_bytes()
    try:
        text = data.decode()
    except UnicodeDecodeError:  # NLTK's copy of CoNLL-2002
        text = data.decode("latin-1")
    sentences: list[Sentence] = [[]]
    for row in map(str.split, text.split("\n")):
        if row and row[0] != "-DOCSTART-":
            sentences[-1].append(row)
        else:
            sentences.append([])
    return list(filter(None, sentences))


def ngram_features(sentence: Sentence) -> list[list[str]]:
    """Return 19 word and tag n-grams per token, as strings."""
    padded = [["_B-2"] * 2, ["_B-1"] * 2, *sentence, ["_B+1"] * 2, ["_B+2"] * 2]
    return [
        [
            f"U{number:02}:" + "/".join(padded[t + offset][column] for offset in offsets)
            for number, (column, offsets) in enumerate(_NGRAMS)
        ]
        for t in range(2, len(sentence) + 2)
    ]


def spelling_features(sentence: Sentence, tags: bool = False) -> list[dict[str, Any]]:
    """Return the kind of dicts that sklearn-crfsuite's users write."""

    def around(t: int, offset: int) -> dict[str, Any]:
        if t + offset not in range(len(sentence)):
            return {"edge": True}
        word, tag = sentence[t + offset][:2]
        seen = {"lower": word.lower(), "title": word.istitle(), "upper": word.isupper()}
        return seen | {"tag": tag, "tag2": tag[:2]} if tags else seen

    return [
        {"bias": 1.0, "suf2": word[-2:], "suf3": word[-3:], "digit": word.isdigit()}
        | {f"{at}:{key}": value for at in (-1, 0, 1) for key, value in around(t, at).items()}
        for t, (word, *_) in enumerate(sentence)
    ]


def tagged_features(sentence: Sentence) -> list[dict[str, Any]]:
    return spelling_features(sentence, tags=True)


def featurise(path: Path, features: Callable[[Sentence], Any], label_column: int) -> Split:
    sentences = read_sentences(path)
    labels = [[row[label_column] for row in sentence] for sentence in sentences]
    return [features(sentence) for sentence in sentences], labels
