"""The objective summed over the workers of a Dask cluster.

The corpus is cut into more shares than there are workers. Before each round of counting and each
evaluation they are dealt anew among the workers that are running, and only those that changed
hands are sent. Losing a worker is one more such change, after which the step is repeated.
"""

import asyncio
import functools
import itertools
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.io.roster import Lost, Roster, log
from fastcrf.train.objective import relay
from fastcrf.train.objective.dealing import Share, by_reference, cut_shares, deal
from fastcrf.train.objective.station import open_station
from fastcrf.train.problem.counts import Counts, add_counts
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.shape import ModelShape

_TOKENS_PER_THREAD = 1 << 19  # that an adaptive cluster is sized for
_MOST_THREADS = 512  # that it is asked for
_SHARES_PER_ROUND = 16  # of counting; workers that have come join in the next
_SPARE_LOSSES = 10  # one step may lose every worker, and so many more

T = TypeVar("T")


@dataclass
class _Member:
    """A worker in this fit, as the client knows it."""

    address: str
    lease: Any  # a future
    hand: list[int] = field(default_factory=list)  # the shares dealt to it
    held: set[int] = field(default_factory=set)  # those that it has been sent
    counted: list[int] = field(default_factory=list)  # those in its counts, now or soon
    serial: int | None = None  # of its packing, if that is of its hand and the current plan
    sees_corpus: bool = True

    def stop(self, argument: Any) -> relay.Stop:
        return relay.Stop(self.address, self.lease.key, argument)


class Cluster:
    """Counts features, and is then an `Objective`. Close it to free the workers."""

    def __init__(self, client: Any) -> None:
        self._roster, self._client = Roster(client), client
        self._members: dict[str, _Member] = {}
        self._shares: list[Share] = []
        self._plan: PackingPlan | None = None
        self._is_direct = client.direct_to_workers is not False  # or by way of the scheduler
        self._serials = itertools.count()
        self._threads: dict[str, int] = {}  # of the workers at the last deal

    def count(self, parts: list[Part], shape: ModelShape) -> Counts:
        self.close()
        n_tokens = sum(len(part.labels) for part in parts)
        self._roster.ask_for(min(-(-n_tokens // _TOKENS_PER_THREAD), _MOST_THREADS))
        self._shares = cut_shares(parts, len(self._roster.usable()))
        return self._surely(functools.partial(self._count, relay.wrapped(shape)))

    def objective(self, plan: PackingPlan) -> "Cluster":
        self._plan = plan
        for member in self._members.values():
            member.serial = None
        self._surely(self._pack)
        return self

    def __call__(self, weights: Array, gradient: Array) -> float:
        def evaluate() -> list[tuple[float, Array]]:
            route = [member.stop(member.serial) for member in self._pack()]
            return self._ask(route, "evaluate", relay.wrapped(weights))

        losses, (first, *others) = zip(*self._surely(evaluate), strict=True)
        np.add(first, functools.reduce(np.add, others) if others else 0, out=gradient)
        return float(sum(losses))

    def close(self) -> None:
        self._roster.close()
        while self._members:
            self._members.popitem()[1].lease.release()
        self._threads = {}

    def _count(self, shape: relay.Parcel) -> Counts:
        while True:
            members = self._deal()
            counted = {number for member in members for number in member.counted}
            if len(counted) == len(self._shares):
                route = [member.stop(member.counted) for member in members if member.counted]
                return functools.reduce(add_counts, self._ask(route, "total", shape))
            due = {
                member.address: [k for k in member.hand if k not in counted][:_SHARES_PER_ROUND]
                for member in members
            }
            self._deliver(due)
            for member in members:
                member.counted += due[member.address]
            self._ask([m.stop(m.counted) for m in members if due[m.address]], "count", shape)

    def _pack(self) -> list[_Member]:
        """Return the workers that have shares, all ready to evaluate."""
        members = self._deal()
        for idle in [member for member in members if member.held and not member.hand]:
            self._members.pop(idle.address).lease.release()
        if stale := [member for member in members if member.hand and member.serial is None]:
            self._deliver({member.address: member.hand for member in stale})
            serial = next(self._serials)
            for member in stale:
                member.held = set(member.hand)
            route = [member.stop((serial, member.hand)) for member in stale]
            self._ask(route, "pack", relay.wrapped(self._plan))
            for member in stale:
                member.serial = serial
        return [member for member in members if member.hand]

    def _surely(self, step: Callable[[], T]) -> T:
        """Repeat a step until it has lost no worker."""
        most_workers = 0
        for n_losses in itertools.count(1):
            try:
                return step()
            except Lost as lost:
                address, reason = lost.args
            most_workers = max(most_workers, len(self._members))
            self._dismiss(address, reason)
            if n_losses > most_workers + _SPARE_LOSSES:
                break
        raise ValueError(
            f"workers were lost {n_losses} times in one step, and the last, {address}, {reason}; "
            "see their logs, and give them more memory if they ran out"
        )

    def _dismiss(self, address: str, reason: str) -> None:
        log.warning("the Dask worker %s %s; its shares go to others", address, reason)
        self._roster.rest(address)
        self._threads = {}
        if address in self._members:
            self._members.pop(address).lease.release()

    def _deal(self) -> list[_Member]:
        """Share the corpus among the workers that can be used now."""
        threads = self._roster.usable()
        for address in self._members.keys() - threads.keys():
            self._dismiss(address, self._roster.why_not(address))
        if threads != self._threads:
            hands = {address: member.hand for address, member in self._members.items()}
            hands = deal(len(self._shares), hands, threads)
            new = [a for a, hand in hands.items() if hand and a not in self._members]
            self._roster.run(_each(self._enlist, new), new)
            for address, member in self._members.items():
                if member.hand != hands[address]:
                    member.hand, member.serial = hands[address], None
            self._threads, in_use = threads, [address for address in hands if hands[address]]
            log.info(
                "training on %d of %d Dask workers, with %d threads and %d shares",
                *(len(in_use), len(threads), sum(map(threads.__getitem__, in_use))),
                len(self._shares),
            )
        return [self._members[address] for address in sorted(self._members)]

    async def _enlist(self, address: str) -> None:
        client, key = self._client, f"fastcrf-lease-{uuid.uuid4().hex}"
        try:  # shielded, since a lease that arrived unseen could not be released
            leases = await asyncio.shield(client.scatter({key: 0}, workers=[address], direct=False))
            await client.run(open_station, key, workers=[address])
        except Exception as error:  # Dask has many ways to say that a worker has gone
            raise Lost(address, f"could not be set up ({error!r})") from None
        try:
            if self._is_direct:
                await client.rpc(address).ping()
        except OSError as error:
            if self._members and self._is_direct:  # others answer, so the fault is this one's
                raise Lost(address, f"cannot be reached ({error!r})") from None
            log.warning("%s cannot be reached, so all data goes through the scheduler", address)
            self._is_direct = False
        self._members[address] = _Member(address, leases[key])

    def _deliver(self, wanted: dict[str, list[int]]) -> None:
        """See that workers hold these shares: from the corpus's folder, or else sent whole."""

        async def deliver(address: str) -> None:
            member = self._members[address]
            for number in [k for k in wanted[address] if k not in member.held]:
                share, route = self._shares[number], [member.stop(number)]
                parcel = relay.wrapped(by_reference(share))
                (obstacle,) = await relay.ask(self._send, route, "take", parcel)
                if obstacle:
                    if member.sees_corpus:
                        log.warning("on %s, %s; sending the data instead", address, obstacle)
                    member.sees_corpus = False
                    await relay.ask(self._send, route, "take", relay.wrapped(share))
                member.held.add(number)

        self._roster.run(_each(deliver, list(wanted)), wanted)

    def _ask(self, route: list[relay.Stop], request: str, parcel: relay.Parcel) -> list[Any]:
        work = relay.ask(self._send, route, request, parcel)
        return self._roster.run(work, [stop.address for stop in route])

    def _send(self, address: str, message: dict[str, Any]) -> Any:
        if self._is_direct:
            return getattr(self._client.rpc(address), relay.OPERATION)(**message)
        return self._client.scheduler.proxy(worker=address, msg=message | {"op": relay.OPERATION})


async def _each(work: Callable[[str], Any], addresses: list[str]) -> None:
    await relay.together(*map(work, addresses))
