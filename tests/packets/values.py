"""Seeded values of every declared record, and one LSA of each kind."""

import random
import struct

from packets.addresses import Prefix, parse_address
from packets.codepoints import LsType
from packets.declarations import EXTENSIONS, TLVS, layout_of
from packets.lsa import Lsa
from packets.lsa_bodies import (
    ExternalLsa,
    InterAreaPrefixLsa,
    InterAreaRouterLsa,
    IntraAreaPrefixLsa,
    LinkLsa,
    NetworkLsa,
    PrefixEntry,
    RouterLink,
    RouterLsa,
)
from packets.messages import LinkStateUpdate
from packets.qos_lsa import QosLsa

A, B, C = 0x0A000001, 0x0A000002, 0x0A000003


def entry(text, options=0, metric=0):
    return PrefixEntry(Prefix.parse(text), options, metric)


BODIES = {
    LsType.ROUTER: RouterLsa(3, 0x813, (RouterLink(1, 10, 5, 6, B), RouterLink(2, 65535, 7, 8, C))),
    LsType.NETWORK: NetworkLsa(0x13, (A, B, C)),
    LsType.INTER_AREA_PREFIX: InterAreaPrefixLsa(0xABCDEF, entry("2001:db8:8000::/33", 1)),
    LsType.INTER_AREA_ROUTER: InterAreaRouterLsa(0x13, 70000, C),
    LsType.AS_EXTERNAL: ExternalLsa(
        True, 20, entry("2001:db8:5::/48", 0, 0x2001), parse_address("2001:db8::9"), 77, B
    ),
    LsType.NSSA: ExternalLsa(False, 30, entry("::/0", 8)),
    LsType.LINK: LinkLsa(200, 0x813, parse_address("fe80::1"), (entry("2001:db8:1::/64"),)),
    LsType.INTRA_AREA_PREFIX: IntraAreaPrefixLsa(
        (0x2001, 0, A), (entry("2001:db8::1/128", 2), entry("2001:db8:2::/65", 0, 10))
    ),
}


def lsa(ls_type, body, ls_id=0):
    return Lsa.build((ls_type, ls_id, A), 0x80000001, body if isinstance(body, bytes) else body.encode(), 1)


def draw(kind, source, most_items=3):
    """A value that the wire can carry exactly."""
    scalars, lists = layout_of(kind)
    values = []
    for each in scalars:
        if each.wire.names:
            values.append(source.choice(list(each.wire.names)))
            continue
        bits = 8 * each.size
        raw = source.getrandbits(source.choice([1, bits // 2, bits - 3, bits, bits]))
        data = raw.to_bytes(each.size).ljust(each.padded_size, b"\0")
        values.append(each.wire.from_wire(*struct.unpack("!" + each.wire.format, data)))
    for each in lists:
        values.append(tuple(draw(each.kind, source) for _ in range(source.randint(0, most_items))))
    return kind(*values)


def messages(rounds):
    """Every extension packet, and an update with every TLV between other LSAs, `rounds` times."""
    source = random.Random(1)
    for _ in range(rounds):
        yield from (draw(kind, source) for kind in EXTENSIONS.values())
        qos = lsa(LsType.QOS, QosLsa(tuple(draw(kind, source) for kind in TLVS.values())))
        yield LinkStateUpdate((lsa(0xA00F, b"new!"), qos, lsa(LsType.ROUTER, BODIES[LsType.ROUTER])))
