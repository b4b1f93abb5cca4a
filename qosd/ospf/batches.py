"""Splits lists over as many packets or LSAs as they need."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from packets.lsa import LSA_HEADER_SIZE, LsaHeader
from packets.messages import UPDATE_FIXED_SIZE, LinkStateAck, LinkStateUpdate
from qosd.ospf.lsdb import LsaEntry

T = TypeVar("T")

MAX_LSA_LIST_SIZE = 1180
"""The list in an LSA of ours is at most this long, so that the LSA crosses any IPv6 link unfragmented."""


def batches(items: Iterable[T], size_of: Callable[[T], int], max_size: int) -> Iterator[tuple[T, ...]]:
    """An item that is larger than `max_size` gets a batch of its own."""
    batch: list[T] = []
    used = 0
    for item in items:
        size = size_of(item)
        if batch and used + size > max_size:
            yield tuple(batch)
            batch, used = [], 0
        batch.append(item)
        used += size
    if batch:
        yield tuple(batch)


def updates(entries: Iterable[LsaEntry], max_size: int, now: float) -> Iterator[LinkStateUpdate]:
    lsas = (entry.for_sending(now) for entry in entries)
    return map(LinkStateUpdate, batches(lsas, lambda lsa: lsa.header.length, max_size - UPDATE_FIXED_SIZE))


def acks(headers: Iterable[LsaHeader], max_size: int) -> Iterator[LinkStateAck]:
    return map(LinkStateAck, batches(headers, lambda _: LSA_HEADER_SIZE, max_size))
