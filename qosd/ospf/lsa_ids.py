"""Link State IDs for the LSAs that carry one prefix each."""

import zlib
from collections.abc import Container

from packets.addresses import Prefix


class LsaIds:
    """Derives each ID from its prefix, so that it is the same after a restart (RFC 5187 3.1)."""

    def __init__(self) -> None:
        self._ids: dict[Prefix, int] = {}
        self._taken: set[int] = set()

    def take(self, prefix: Prefix) -> int:
        """A prefix keeps its ID until it is released."""
        ls_id = self._ids.get(prefix)
        if ls_id is None:
            ls_id = zlib.crc32(prefix.address.to_bytes(16), prefix.length)
            while ls_id in self._taken:
                ls_id = ls_id + 1 & 0xFFFFFFFF
            self._ids[prefix] = ls_id
            self._taken.add(ls_id)
        return ls_id

    def release(self, prefix: Prefix) -> None:
        self._taken.remove(self._ids.pop(prefix))

    def keep_only(self, prefixes: Container[Prefix]) -> None:
        for prefix in [each for each in self._ids if each not in prefixes]:
            self.release(prefix)
