"""The ways in to a cluster: from a Dask client, or from a scheduler's address."""

import contextlib
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from fastcrf.core.extras import import_extra

if TYPE_CHECKING:
    from fastcrf.distributed.cluster import Cluster


def cluster_of(client: Any) -> "Cluster | None":
    """Return what trains on a Dask client's workers, or None without a client."""
    if client is None:
        return None
    from fastcrf.distributed.cluster import Cluster  # late: it imports asyncio, which is slow

    return Cluster(client)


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
