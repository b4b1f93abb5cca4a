"""The lab's netlink requests and readings, against those of iproute2."""

import json
import os
import re
import struct
import subprocess

import pytest

from emulation.lab.namespace import Namespace
from emulation.lab.rtnetlink import add_device, index_of, main_routes, send, set_device
from emulation.lab.traffic_control import netem, shaping
from emulation.plan.conditions import LinkQuality
from emulation.plan.shaping import shape
from qosd.base.errors import UserError
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

BURST = re.compile(r"burst (\d+)([KMG]?)b")


def bursts(text):
    return [int(size) * 1024 ** " KMG".index(unit or " ") for size, unit in BURST.findall(text)]


@pytest.fixture
def namespace():
    with subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE) as holder:
        poll(lambda: Namespace.of(holder.pid).cookie != Namespace.of(os.getpid()).cookie, "a namespace")
        made = Namespace.of(holder.pid)
        made.run(
            ["ip", "-batch", "-"],
            ["link add name a type veth peer name b", "link set dev a up", "link set dev b up"],
        )
        yield made


@pytest.mark.parametrize("bandwidth", [8000, 10**7, 4 * 10**10, 10**13])
def test_queues_are_those_that_tc_makes(namespace, bandwidth):
    first, second = LinkQuality(10**6), LinkQuality(bandwidth, queue=7)
    index = index_of(namespace, "a")
    send(namespace, [*shaping(index, LinkQuality(), first), *shaping(index, first, second)])
    namespace.run(["tc", "-batch", "-"], [*shape("b", None, 10**6), *shape("b", 10**6, bandwidth, 7)])
    for what in ("qdisc", "class"):
        ours, theirs = (namespace.run(["tc", "-d", what, "show", "dev", device]) for device in "ab")
        assert BURST.sub("", ours) == BURST.sub("", theirs) != ""
        # Older versions of tc round a burst's time down to whole microseconds, and newer ones round up.
        assert bursts(ours) == pytest.approx(bursts(theirs), rel=0.002, abs=bandwidth / 8e6 + 1)
    assert matched_bytes(namespace, "a") == matched_bytes(namespace, "b")


def matched_bytes(namespace, device):
    """Returns each rule's class and bytes. tc aligns its keys to four bytes, and pyroute2 does not."""
    rules = namespace.run(["tc", "filter", "show", "dev", device]).split("flowid")[1:]
    assert len(rules) > 10
    return [
        {rule.split()[0]}
        | {
            (int(offset) + n, *pair)
            for value, mask, offset in re.findall(r"match (\w+)/(\w+) at (\d+)", rule)
            for n, pair in enumerate(zip(bytes.fromhex(value), bytes.fromhex(mask), strict=True))
            if pair[1]
        }
        for rule in rules
    ]


def test_routes_are_those_that_ip_shows(namespace):
    commands = [
        "route add ::/0 via fe80::1 dev a metric 5",
        "route add 2001:db8::1/128 via fe80::1 dev a",
        "route add 2001:db8::2/128 via fe80::1 dev a",
        "route add 2001:db8:1::/48 nexthop via fe80::1 dev a weight 3 nexthop via fe80::2 dev b",
        "route add 2001:db8:2::/48 via fe80::1 dev a table 1000",
        "nexthop add id 1 via fe80::2 dev b",
        "route add 2001:db8:3::/48 nhid 1",
    ]
    namespace.run(["ip", "-6", "-batch", "-"], commands)
    shown = {
        (
            {"default": "::/0"}.get(route["dst"], route["dst"]),
            route["metric"],
            tuple(
                (index_of(namespace, hop["dev"]), hop.get("gateway", ""), hop.get("weight", 1))
                for hop in route.get("nexthops", [route])
            ),
        )
        for route in json.loads(namespace.run(["ip", "-6", "-json", "route"]))
    }
    assert {(str(prefix).removesuffix("/128"), *rest) for prefix, *rest in main_routes(namespace)} >= shown
    assert "2001:db8:2::/48" not in {str(route.prefix) for route in main_routes(namespace)}


def test_a_refusal_names_the_request(namespace):
    with pytest.raises(UserError, match="cannot make the bridge device a: File exists"):
        send(namespace, [set_device(1, up=True), add_device("a", "bridge")])


def test_netem_s_options_are_a_tc_netem_qopt():
    """This kernel may lack netem. The struct counts time in ticks of 64 ns, and loss in 2^-32."""
    request = netem(1, LinkQuality(delay=0.05, jitter=0.02, loss=0.25))
    delay, limit, loss, gap, duplicate, jitter = struct.unpack("=6I", request.payload[-24:])
    assert (delay * 64, jitter * 64, loss + 1, gap, duplicate) == (50e6, 20e6, 2**30, 0, 0)
    assert limit > 100_000
