"""Real daemons repair a link failure behind reverse-path filters, and over links without MAC addresses.

In the ring a-b-c-d-e, host h sends from a to b. Router e would send an unlabelled packet back to a.
"""

import contextlib
import fcntl
import os
import struct
import subprocess
import sys

import pytest

from qosd.control.client import ask
from tests.qosd.linux import tun_relay
from tests.qosd.linux.bench import Bench, Stream, default_route
from tests.support.boxes import QOSD
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

RING = ["ab", "bc", "cd", "de", "ea"]
TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001
FIREWALLD = """table inet firewalld {
    chain filter_PREROUTING {
        type filter hook prerouting priority filter + 10; policy accept;
        icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
        meta nfproto ipv6 fib saddr . mark . iif oif missing drop
    }
}"""


class Ring:
    """Runs a daemon in each router of a Bench."""

    def __init__(self, net, folder, stack):
        self._net, self._folder, self._stack = net, folder, stack
        self.routers = [getattr(net, name) for name in "abcde"]
        self.daemons = {}
        default_route(net.h, net.a)
        net.a.ip(f"route add {net.h.address} via fe80::{net.h.number} dev h")

    def join_by_tun(self, near, far):
        handles = []
        for node, other in ((near, far), (far, near)):
            handles.append(node.namespace.call(lambda: os.open("/dev/net/tun", os.O_RDWR)))
            self._stack.callback(os.close, handles[-1])
            fcntl.ioctl(handles[-1], TUNSETIFF, struct.pack("16sH22x", other.name.encode(), IFF_TUN_NO_PI))
            node.bring_up(other)
        self._own(
            subprocess.Popen([sys.executable, tun_relay.__file__, *map(str, handles)], pass_fds=handles)
        )

    def start(self, link_type):
        for router in self.routers:
            name = router.name
            lines = [f'router_id = "10.0.0.{router.number}"', f'control_socket = "{name}.sock"']
            lines += ["[[interface]]", 'name = "lo"', "passive = true"]
            for other in (link.replace(name, "") for link in RING if name in link):
                lines += ["[[interface]]", f'name = "{other}"', f'type = "{link_type}"']
                lines += ["cost = 10", "hello = 1", "dead = 4"]
            if name == "a":
                lines += ["[[interface]]", 'name = "h"', "passive = true"]
                router.ip("address add 2001:db8::ffff/64 dev h noprefixroute")
            config = self._folder / f"{name}.toml"
            config.write_text("\n".join(lines))
            log = self._stack.enter_context((self._folder / f"{name}.log").open("w"))
            run = router.namespace.call(lambda c=config, f=log: subprocess.Popen([*QOSD, "run", c], stderr=f))
            self.daemons[name] = self._own(run)
        poll(self._is_protected, "routes and backups on every router", timeout=60, interval=0.2)

    def log(self, router):
        return (self._folder / f"{router.name}.log").read_text()

    def _is_protected(self):
        return all(
            len(each.routes("proto ospf")) >= 4
            and len(each.run("ip -6 route show table all metric 1101").splitlines()) >= 4
            and ask(self._folder / f"{each.name}.sock", {"command": "show", "what": "summary"})["settled"]
            for each in self.routers
        )

    def _own(self, process):
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


@contextlib.contextmanager
def ring_of(links, folder):
    with Bench(links, routers="") as net, contextlib.ExitStack() as stack:
        ring = Ring(net, folder, stack)
        yield net, ring
        assert all("Traceback" not in ring.log(each) for each in ring.routers)


def lost_in_a_link_failure(net):
    with Stream(net.h, net.b) as stream:
        net.a.ip("link set dev b down")
        net.b.ip("link set dev a down")
        stream.await_more(1500)  # The ordered update is over by then.
    print("lost", stream.lost)
    return stream.lost


def test_a_failure_behind_firewalls_loses_next_to_nothing_and_spoofed_packets_are_dropped(tmp_path):
    with ring_of("h-a a-b b-c c-d d-e e-a", tmp_path) as (net, ring):
        for router in ring.routers:
            router.namespace.run(["nft", "-f", "-"], [FIREWALLD])
        before = net.c.state()
        ring.start("point-to-point")
        for router in ring.routers:
            assert ring.log(router).count("pass the reverse-path filter in table inet firewalld") == 1

        tap = net.b.watch(net.a)
        own, net.h.prefix = net.h.prefix, net.d.prefix
        net.h.send(net.b, source_ports=[1])
        net.h.prefix = own
        net.h.send(net.b, source_ports=[2])
        assert [each.source_port for each in tap.take(1)] == [2]

        assert lost_in_a_link_failure(net) <= 5
        ring.daemons["c"].terminate()
        ring.daemons["c"].wait(10)
        assert net.c.state() == before


def test_a_routers_own_packets_pass_its_firewall_when_a_backup_leads_them_back(tmp_path):
    with ring_of("h-a a-b b-c c-d d-e e-a", tmp_path) as (net, ring):
        for router in ring.routers:
            router.namespace.run(["nft", "-f", "-"], [FIREWALLD])
        ring.start("point-to-point")
        with Stream(net.a, net.c) as stream:  # The backup of b leads through a, e and d.
            net.b.ip("link set dev c down")
            net.c.ip("link set dev b down")
            stream.await_more(1500)
        print("lost", stream.lost)
        assert stream.lost <= 5


def test_a_failure_in_a_ring_of_broadcast_tunnels_loses_next_to_nothing(tmp_path):
    with ring_of("h-a h-b h-c h-d h-e", tmp_path) as (net, ring):  # Only the first of these is used.
        for near, far in RING:
            ring.join_by_tun(getattr(net, near), getattr(net, far))
        ring.start("broadcast")
        assert lost_in_a_link_failure(net) <= 5
