"""Namespaces joined by veth pairs, whose kernels are driven with hand-made forwarding states.

Node N has the address 2001:db8::N, and fe80::N on each link. An interface is named after its other end.
"""

import contextlib
import itertools
import json
import os
import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from emulation.lab.namespace import Namespace
from packets.addresses import Prefix, format_address, parse_address
from qosd.base.driver import Forwarding, LabelHop, NextHop
from tests.support.polling import poll

PORT = 5000
_ROOT = Path(__file__).parents[3]
_SYSCTLS = {"conf/all/forwarding": 1, "conf/default/accept_dad": 0, "conf/default/addr_gen_mode": 1}
_SYSCTLS |= {"fib_multipath_hash_policy": 1, "auto_flowlabels": 0}
_ALL_PROTOCOLS, _IPV6, _MPLS = 3, 0x86DD, 0x8847
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35


class Node:
    def __init__(self, name, number, stack):
        self.name, self.number, self._stack = name, number, stack
        self.address = f"2001:db8::{number:x}"
        self.prefix = Prefix.parse(self.address)
        self.link_local = parse_address(f"fe80::{number:x}")
        self.indexes = {}
        self._driver = None
        holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder)
        os.write(holder.stdin.fileno(), b"?")
        assert holder.stdout.read(1) == b"?"
        self.namespace = Namespace.of(holder.pid)
        for setting, value in _SYSCTLS.items():
            self.namespace.call(lambda s=setting, v=value: Path("/proc/sys/net/ipv6", s).write_text(str(v)))
        self.ip("link set lo up", f"address add {self.address} dev lo")
        stack.callback(self.kill)

    def ip(self, *lines):
        self.namespace.run(["ip", "-batch", "-"], lines)

    def bring_up(self, other):
        address = f"address replace {format_address(self.link_local)}/64 dev {other.name}"
        self.ip(f"link set dev {other.name} master bridge0" if self.name == "lan" else address)
        self.ip(f"link set dev {other.name} up")

    def run(self, command):
        return self.namespace.run(command.split())

    def routes(self, selector=""):
        return json.loads(self.run(f"ip -6 -json route show {selector}"))

    def state(self):
        """All that the daemon could leave behind."""
        shows = ("-6 route show table all", "-6 rule", "nexthop", "-6 neighbour show nud permanent")
        lines = [line for show in shows for line in self.run(f"ip {show}").splitlines()]
        return {*lines, *self.run("nft --stateless list ruleset").splitlines()}

    def to(self, other, link=None):
        return NextHop(self.indexes[(link or other).name], other.link_local)

    def hop(self, other, label, plane="flowlabel", link=None):
        return LabelHop(*self.to(other, link)[:2], label, plane)

    def believes(self, *others):
        return {self.indexes[other.name]: None for other in others}

    def start(self, manner="sweeping"):
        command = [sys.executable, "-m", "tests.qosd.linux.driver", str(self.number), manner, *self.indexes]
        self._driver = self.namespace.call(
            lambda: subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=_ROOT)
        )

    def ask(self, name, *arguments):
        pickle.dump((name, arguments), self._driver.stdin)
        self._driver.stdin.flush()
        assert select.select([self._driver.stdout], [], [], 120)[0], f"{self.name} does not answer"
        return pickle.load(self._driver.stdout)

    def forward(self, **members):
        """Changes these members of the state last asked for, and waits until the kernel has it all."""
        self.members = getattr(self, "members", {}) | members
        self.ask("forward", Forwarding(**self.members))
        poll(
            lambda: self.ask("in_sync") or self.assert_no_complaints(), f"{self.name}'s kernel", interval=0.01
        )

    def assert_no_complaints(self):
        complaints = self.ask("complaints")
        assert not complaints, complaints

    @contextlib.contextmanager
    def frozen(self):
        self._driver.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._driver.send_signal(signal.SIGCONT)

    def stop(self):
        self._driver.communicate(timeout=60)
        assert self._driver.returncode == 0

    def kill(self):
        if self._driver and self._driver.poll() is None:
            self._driver.kill()
            self._driver.communicate()

    def socket(self, *arguments):
        opened = self._stack.enter_context(self.namespace.call(lambda: socket.socket(*arguments)))
        opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 32_000_000)
        return opened

    def send(self, target, *, flow_label=0, source_ports=(4000,), port=PORT, dscp=0, size=100):
        """A datagram from each source port, in a frame of `size` bytes."""
        with self.namespace.call(lambda: socket.socket(socket.AF_INET6, socket.SOCK_RAW, 255)) as raw:
            for source_port in source_ports:
                header = struct.pack("!IHBB", 6 << 28 | dscp << 22 | flow_label, size - 54, 17, 64)
                header += self.prefix.address.to_bytes(16) + target.prefix.address.to_bytes(16)
                datagram = struct.pack("!HHHH", source_port, port, size - 54, 0).ljust(size - 54, b"\0")
                raw.sendto(header + datagram, (target.address, 0))

    def watch(self, other):
        return Tap(self, other.name)


class Seen(NamedTuple):
    mpls_label: int | None
    flow_label: int
    dscp: int
    source_port: int
    hop_limit: int


class Tap:
    """The UDP datagrams that arrive on one interface, other than those of a Stream."""

    def __init__(self, node, interface):
        self._socket = node.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
        self._socket.bind((interface, _ALL_PROTOCOLS))
        self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # Clears "Network is down".

    def take(self, count=0):
        """Waits for `count` of them, and returns all that have come."""
        seen = []
        while select.select([self._socket], [], [], 5 if len(seen) < count else 0)[0]:
            data, (_, protocol, direction, *_) = self._socket.recvfrom(2000)
            label = None
            if protocol == _MPLS:
                label, data = int.from_bytes(data[:4]) >> 12, data[4:]
            is_udp = protocol in (_IPV6, _MPLS) and data[6] == 17
            if is_udp and direction != socket.PACKET_OUTGOING and not data[48:].isdigit():
                word = int.from_bytes(data[:4])
                seen.append(
                    Seen(label, word & 0xFFFFF, word >> 22 & 63, int.from_bytes(data[40:42]), data[7])
                )
        assert len(seen) >= count, f"{len(seen)} of {count} arrived"
        return seen


class Stream:
    """Numbered datagrams at 1,000 a second from a connected socket, for as long as the `with` block lasts."""

    def __init__(self, source, target, address=None, prepare=lambda: None):
        """The sending thread calls `prepare` first."""
        self._prepare = prepare
        self._receiver = target.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        self._receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._receiver.bind(("::", 0))
        self._sender = source.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        self._sender.bind((source.address, 0))
        self._sender.connect((address or target.address, self._receiver.getsockname()[1]))
        self._thread = threading.Thread(target=self._send)
        self._stop = threading.Event()
        self.sent = 0
        self.arrivals = {}
        """The receiving kernel's time, by number."""

    def __enter__(self):
        self._thread.start()
        try:
            self.await_more()
        except BaseException:
            self._stop.set()
            raise
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._collect()

    @property
    def lost(self):
        return self.sent - len(self.arrivals)

    def await_more(self, count=20):
        """Waits until so many datagrams that are sent from now on have arrived."""
        first = self.sent
        poll(lambda: sum(each > first for each in self._collect()) >= count, "the stream", interval=0.02)

    def _collect(self):
        while select.select([self._receiver], [], [], 0)[0]:
            data, ancillary, _, _ = self._receiver.recvmsg(100, 64)
            seconds, nanoseconds = struct.unpack("ll", ancillary[0][2])
            self.arrivals[int(data)] = seconds + nanoseconds / 1e9
        return self.arrivals

    def _send(self):
        self._prepare()
        start = time.monotonic()
        while not self._stop.wait(start + self.sent / 1000 - time.monotonic()):
            with contextlib.suppress(OSError):  # No route: it counts as lost.
                self._sender.send(b"%d" % self.sent)
            self.sent += 1


class Bench:
    """`Bench("h-a a-b", routers="a")` has the attributes h, a and b. A node called `lan` is a bridge."""

    def __init__(self, links, routers):
        self._stack = contextlib.ExitStack()
        self._links = [link.split("-") for link in links.split()]
        self._routers = routers.split()

    def __enter__(self):
        with contextlib.ExitStack() as self._stack:
            names = dict.fromkeys(itertools.chain(*self._links))
            nodes = {name: Node(name, number, self._stack) for number, name in enumerate(names, 1)}
            vars(self).update(nodes)
            if "lan" in nodes:
                self.lan.ip("link add name bridge0 up type bridge mcast_snooping 0")
            for number, (near, far) in enumerate(self._links, 5):
                self._join(nodes[near], nodes[far], 2 * number)
            self.routers = [nodes[name] for name in self._routers]
            for router in self.routers:
                router.start()
            for router in self.routers:
                poll(lambda r=router: all(link.up for link in r.ask("links").values()), "carrier")
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    @staticmethod
    def _join(near, far, index):
        # With different indexes at its two ends, the kernel reports a veth's carrier at once.
        peer = f"peer name {near.name} index {index + 1} netns {far.namespace.pid}"
        near.ip(f"link add name {far.name} index {index} type veth {peer}")
        near.indexes[far.name], far.indexes[near.name] = index, index + 1
        near.bring_up(far)
        far.bring_up(near)


def default_route(node, gateway, link=None):
    node.ip(f"route add ::/0 via {format_address(gateway.link_local)} dev {(link or gateway).name}")
