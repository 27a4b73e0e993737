"""Draws the figures of pictures.md."""

import random
import runpy
from pathlib import Path

from fastcrf import CRF, plot

HERE = Path(__file__).parent

if __name__ == "__main__":
    synthetic_address = runpy.run_path(str(HERE.parent / "examples/addresses.py"))[
        "synthetic_address"
    ]
    draw = random.Random(0)
    crf = CRF(features="text").fit(*zip(*(synthetic_address(draw) for _ in range(60)), strict=True))
    address = "18 Elm Park Grove Suite 4 Grand Island NE 68801"
    plot.trellis(crf, address.split()).figure.savefig(HERE / "trellis.png", dpi=100)
    plot.transitions(crf).figure.savefig(HERE / "transitions.png", dpi=90)
