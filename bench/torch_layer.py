"""The PyTorch layer beside pytorch-crf, on the CPU."""

from pathlib import Path
from typing import Any

import torch
import torchcrf

from bench.measure import seconds
from bench.report import Rows
from fastcrf.torch import CRF


def _times(layer: Any, shape: tuple[int, int, int]) -> dict[str, float]:
    torch.manual_seed(0)
    emissions, tags = torch.randn(shape, requires_grad=True), torch.randint(shape[2], shape[:2])
    mask = torch.ones(shape[:2], dtype=torch.bool)
    training = seconds(lambda: layer(emissions, tags, mask).backward(), 30)
    with torch.no_grad():
        return {
            "loss and backward": training,
            "decode": seconds(lambda: layer.decode(emissions, mask), 30),
        }


def run(_: Path) -> Rows:
    rows: Rows = {}
    for shape in ((32, 64, 17), (32, 128, 45)):
        theirs, ours = (
            _times(kind(shape[2], batch_first=True), shape) for kind in (torchcrf.CRF, CRF)
        )
        for task in ours:
            title = f"{' x '.join(map(str, shape))}, {task}"
            rows[f"{title}: pytorch-crf, ms"] = 1e3 * theirs[task]
            rows[f"{title}: fastcrf, ms"] = 1e3 * ours[task]
            rows[f"{title}: ratio"] = theirs[task] / ours[task]
    return rows
