"""Arrays backed by a file that has no name, for data that need not fit in memory."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.core.arrays import CACHE_LINE, Array, round_up, starts_of
from fastcrf.core.memory_maps import map_file


def on_disk(folder: Path, wanted: list[tuple[int, Any]]) -> list[Array]:
    """Return an array of zeros for each (length, dtype), all mapped from one temporary file.

    The file is in `folder` if that is writable, and otherwise in the temporary folder.
    """
    offsets = starts_of(
        [round_up(n * np.dtype(kind).itemsize + 1, CACHE_LINE) for n, kind in wanted]
    )
    place = folder if os.access(folder, os.W_OK) else Path(tempfile.gettempdir())
    with tempfile.TemporaryFile(dir=place) as stream:
        try:
            stream.truncate(offsets[-1])
            # Reserve the space now: a write to the map on a full disk would end in SIGBUS.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(stream.fileno(), 0, offsets[-1])
        except OSError as error:
            problem = (
                f"{error.strerror} for {offsets[-1] / 1e6:,.1f} MB more of training's scratch "
                "files. Make room, or use another disk, and fit again"
            )
            raise OSError(error.errno, problem, str(place)) from None
        memory = map_file(stream, writes_through=True).bytes()
    return [memory[at:].view(kind)[:n] for (n, kind), at in zip(wanted, offsets, strict=False)]
