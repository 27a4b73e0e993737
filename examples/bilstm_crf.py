"""A BiLSTM-CRF part-of-speech tagger: ``python bilstm_crf.py TRAIN.conllu TEST.conllu``."""

import random
import sys
from collections import defaultdict
from os import PathLike

import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from fastcrf import read
from fastcrf.metrics import flat_accuracy_score
from fastcrf.torch import CRF

BATCH, SIZE = 32, 96


def pieces(word: str) -> list[str]:
    """A word's vector is the sum of these pieces' vectors, so that unseen words get one too."""
    lower, shape = (
        word.lower(),
        f"{word.istitle()}{word.isupper()}{word.isalpha()}{word[0].isdigit()}",
    )
    return [f"w{lower}", f"p{lower[:3]}", *(f"s{n}{lower[-n:]}" for n in (1, 2, 3)), shape]


class Tagger(nn.Module):
    def __init__(self, n_pieces: int, n_tags: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(n_pieces + 1, SIZE, padding_idx=0)
        self.embedding.weight.data *= 0.1
        self.lstm = nn.LSTM(SIZE, SIZE, batch_first=True, bidirectional=True)
        self.output = nn.Sequential(nn.Dropout(0.4), nn.Linear(2 * SIZE, n_tags))
        self.crf = CRF(n_tags, batch_first=True)

    def forward(self, sentences: list[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the emission scores and the mask."""
        ids, lengths = (
            pad_sequence(sentences, batch_first=True),
            torch.tensor(list(map(len, sentences))),
        )
        if self.training:  # hide some pieces, as unseen words will
            ids = ids * (torch.rand(ids.shape) > 0.25)
        packed = pack_padded_sequence(
            self.embedding(ids).sum(dim=2), lengths, True, enforce_sorted=False
        )
        states, _ = pad_packed_sequence(self.lstm(packed)[0], batch_first=True)
        return self.output(states), torch.arange(ids.shape[1]) < lengths[:, None]


def train(
    train_path: str | PathLike[str], test_path: str | PathLike[str], epochs: int = 12
) -> float:
    """Return the accuracy on the test file."""
    torch.manual_seed(0)
    (X, y), (X_test, y_test), draw = read(train_path), read(test_path), random.Random(0)
    tags = sorted({tag for row in y for tag in row})
    known = dict.fromkeys(piece for row in X for word in row for piece in pieces(word))
    numbers = defaultdict(int, {piece: k for k, piece in enumerate(known, 1)})

    def encoded(words: list[str]) -> torch.Tensor:
        return torch.tensor([[numbers[piece] for piece in pieces(word)] for word in words])

    data = [
        (encoded(row), torch.tensor(list(map(tags.index, gold))))
        for row, gold in zip(X, y, strict=True)
    ]
    model = Tagger(len(known), len(tags))
    optimiser = torch.optim.Adam(model.parameters(), lr=5e-3)
    for epoch in range(1, epochs + 1):
        draw.shuffle(data)
        for first in range(0, len(data), BATCH):
            sentences, gold = zip(*data[first : first + BATCH], strict=True)
            emissions, mask = model(list(sentences))
            loss = -model.crf(
                emissions, pad_sequence(list(gold), batch_first=True), mask, "token_mean"
            )
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        print(f"epoch {epoch}: loss per token {loss.item():.3f} on the last batch", file=sys.stderr)

    with torch.no_grad():
        paths = model.crf.decode(*model.eval()(list(map(encoded, X_test))))
    return flat_accuracy_score(y_test, [[tags[j] for j in path] for path in paths])


if __name__ == "__main__":
    print(f"Accuracy: {train(*sys.argv[1:3]):.3f}")
