"""Uses an installed wheel, and fails if anything compiles. `make test-arm` runs it under qemu."""

import os
import platform
import tempfile

import fastcrf
from fastcrf.cli.main import main
from fastcrf.jit import dispatch, targets

X = [[{"word": f"w{(7 * s + t * t) % 300}"} for t in range(20)] for s in range(600)]
y = [["B-ODD" if int(token["word"][1:]) % 2 else "O" for token in x] for x in X]

with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    crf = fastcrf.CRF().fit(X, y)
    crf.save("model")
    assert fastcrf.load("model").predict(X) == y
    fastcrf.Corpus.build(X, y, path="corpus")
    assert fastcrf.CRF().fit(fastcrf.Corpus.open("corpus")).loss_ == crf.loss_
    with open("data", "w", encoding="utf-8") as file:
        file.write("Ada B-PER\nleft O\n\n" * 20)
    for command in ("train data -m m -q", "eval data -m m", "tag data -m m --jsonl"):
        assert main(command.split()) == 0
assert [unit.name for unit in dispatch.compiled] == []
print(platform.machine(), targets.llvm().get_host_cpu_name(), fastcrf.__file__, crf.loss_)
