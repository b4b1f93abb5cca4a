"""What our own encoder writes, as pyroute2 reads it, and the reverse."""

import random
import subprocess
import sys
from socket import AF_INET6

import pytest
from pyroute2.netlink import nla, nlmsg
from pyroute2.netlink.rtnl import rt_type
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ndmsg import NUD_FAILED, NUD_STALE, ndmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from packets.addresses import Prefix, parse_address
from qosd.base.driver import LabelHop, NextHop
from qosd.linux import mpls_routes, nexthops, routes
from qosd.linux.messages import decode, encode
from qosd.linux.neighbors import parse_neighbor
from qosd.linux.prefix_index import PrefixIndex, key_of
from qosd.linux.rules import Rule, Rules

PREFIX, WHERE = Prefix.parse("2001:db8:7::/48"), routes.TableAndMetric(20034, 1101)
ONE, TWO = parse_address("fe80::1"), parse_address("fe80::2")


class nhmsg(nlmsg):
    """linux/nexthop.h, which pyroute2 lacks."""

    fields = (("family", "B"), ("scope", "B"), ("protocol", "B"), ("reserved", "B"), ("flags", "I"))
    nla_map = (
        (1, "NHA_ID", "uint32"),
        (2, "NHA_GROUP", "array(uint32)"),
        (3, "NHA_GROUP_TYPE", "uint16"),
        (5, "NHA_OIF", "uint32"),
        (6, "NHA_GATEWAY", "ip6addr"),
        (12, "NHA_RES_GROUP", "resilient"),
    )

    class resilient(nla):
        nla_map = ((1, "NHA_RES_GROUP_BUCKETS", "uint16"), (2, "NHA_RES_GROUP_IDLE_TIMER", "uint32"))


def read(kind, request):
    return decode(kind, request.payload, lambda message: message)


def attributes(message):
    return {name: message.get_attr(name) for name in (each[0] for each in message["attrs"])}


@pytest.mark.parametrize(
    ("target", "kind", "more"),
    [
        ((NextHop(4, ONE),), "unicast", {"RTA_OIF": 4, "RTA_GATEWAY": "fe80::1"}),
        ((NextHop(4, None),), "unicast", {"RTA_OIF": 4}),
        ((), "throw", {}),
        (routes.DISCARD, "unreachable", {}),
    ],
)
def test_a_route(target, kind, more):
    message = read(rtmsg, routes.put_route(210, WHERE, PREFIX, target))
    header = [message[name] for name in ("family", "dst_len", "src_len", "tos", "proto", "type", "flags")]
    assert header == [AF_INET6, 48, 0, 0, 210, rt_type[kind], 0]
    key = {"RTA_DST": "2001:db8:7::", "RTA_TABLE": 20034, "RTA_PRIORITY": 1101}
    assert attributes(message) == key | more
    assert attributes(read(rtmsg, routes.remove_route(210, WHERE, PREFIX))) == key


def test_a_route_with_weighted_next_hops_both_ways():
    target = NextHop(4, ONE, 1), NextHop(5, TWO, 256)
    message = read(rtmsg, routes.put_route(188, WHERE, PREFIX, target))
    hops = [
        (each["oif"], each["hops"], each.get_attr("RTA_GATEWAY"))
        for each in message.get_attr("RTA_MULTIPATH")
    ]
    assert hops == [(4, 0, "fe80::1"), (5, 255, "fe80::2")]
    listed = [{"oif": oif, "hops": extra, "attrs": [("RTA_GATEWAY", via)]} for oif, extra, via in hops]
    theirs = encode(rtmsg, family=AF_INET6, dst_len=48, type=1, RTA_DST="2001:db8:7::", RTA_MULTIPATH=listed)
    assert routes.parse_route(theirs)[2:] == (PREFIX, target, None, False)


def test_mpls_routes():
    swap = read(rtmsg, mpls_routes.put_label(188, 100, LabelHop(4, ONE, 200, "mpls")))
    labels = [
        [(each["label"], each["bos"]) for each in swap.get_attr(name)] for name in ("RTA_DST", "RTA_NEWDST")
    ]
    assert (labels, swap["proto"], swap["dst_len"]) == ([[(100, 1)], [(200, 1)]], 188, 20)
    assert (swap.get_attr("RTA_OIF"), swap.get_attr("RTA_VIA")["addr"]) == (4, "fe80::1")
    push = read(rtmsg, routes.put_route(188, WHERE, PREFIX, (NextHop(4, ONE),), mpls_routes.push_label(300)))
    assert push.get_attr("RTA_ENCAP").get_attr("MPLS_IPTUNNEL_DST")[0]["label"] == 300


def test_nexthop_objects():
    single = read(nhmsg, nexthops.put_nexthop(210, 7, nexthops.Gateway(4, ONE)))
    assert (single["protocol"], attributes(single)) == (
        210,
        {"NHA_ID": 7, "NHA_OIF": 4, "NHA_GATEWAY": "fe80::1"},
    )
    group = read(nhmsg, nexthops.put_nexthop(210, 9, nexthops.NexthopGroup(((7, 256), (8, 1)), True)))
    assert (list(group.get_attr("NHA_GROUP")), group.get_attr("NHA_GROUP_TYPE")) == ([7, 255, 8, 0], 1)
    assert list(attributes(group.get_attr("NHA_RES_GROUP")).values()) == [120, 0]


@pytest.mark.parametrize(("state", "mac"), [(NUD_STALE, bytes.fromhex("020000000001")), (NUD_FAILED, None)])
def test_a_neighbour_event(state, mac):
    event = encode(
        ndmsg, family=AF_INET6, ifindex=4, state=state, NDA_DST="fe80::1", NDA_LLADDR="02:00:00:00:00:01"
    )
    assert parse_neighbor(event) == ((4, ONE), mac)


def test_a_kernel_that_matches_the_whole_traffic_class_gets_a_rule_for_each_ecn_value():
    class OldKernel:
        protocol = 188

        def __init__(self):
            self.classes = set()

        def send(self, requests):
            self.classes ^= {read(fibmsg, each)["tos"] for each in requests}

        attempt = send

    kernel = OldKernel()
    rules = Rules(kernel, ())
    rules.add({Rule(20034, 20034, 34), Rule(32800, 20100)})
    assert kernel.classes == {0, 0x88, 0x89, 0x8A, 0x8B}
    rules.keep_only(set())
    assert kernel.classes == set()


def test_the_prefix_index_agrees_with_a_search_through_all():
    chance = random.Random(1)
    prefixes = [
        Prefix.of(chance.getrandbits(6) << 122 | chance.getrandbits(1), n) for n in (0, 1, 3, 6, 128) * 40
    ]
    members, index = set(), PrefixIndex()
    for changed, asked in zip(prefixes, chance.sample(prefixes, len(prefixes)), strict=True):
        (index.remove if changed in members else index.add)(key_of(changed))
        members ^= {changed}
        assert set(index.covering(asked)) == {each for each in members if each.covers(asked)}
        assert set(index.inside(asked)) == {each for each in members - {asked} if asked.covers(each)}


def test_the_daemon_loads_little_of_pyroute2_and_a_plug_in_can_still_have_all():
    script = (
        "import sys; from qosd.cli.preload import preload; preload()\n"
        "assert 'pyroute2.netlink' in sys.modules and 'pyroute2.ndb' not in sys.modules\n"
        "from pyroute2 import IPRoute, NDB"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
