"""Connects a command to the Dask scheduler that --scheduler names."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from fastcrf.core.extras import import_extra


@contextlib.contextmanager
def connected(address: str | None, quiet: bool) -> Iterator[Any]:
    """Yield a client, or None. Unless `quiet`, show which workers are in use meanwhile."""
    if not address:
        yield None
        return
    log, handler = logging.getLogger("fastcrf"), logging.StreamHandler()
    with import_extra("distributed", "dask").Client(address) as client:
        level = log.level
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        log.addHandler(handler)
        try:
            yield client
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
