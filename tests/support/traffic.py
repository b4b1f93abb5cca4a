"""Real packets between the nodes of a lab, sent and received by the test's own sockets."""

import contextlib
import itertools
import select
import socket
import struct
import threading
import time

HEADERS = 14 + 40 + 8
_IPV6_RECVERR = 25
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMPNS = 35


def udp_socket(lab, node):
    opened = lab.call(node, lambda: socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
    opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 32_000_000)
    opened.setblocking(False)
    opened.bind(("::", 0))
    return opened


def reachable_pairs(lab, nodes=None, *, expected=None, timeout=5):
    """The (from, to) pairs between which a datagram arrives. Returns early once all `expected` have."""
    nodes = nodes or [node.name for node in lab.plan.routers + lab.plan.hosts]
    pairs = set(itertools.permutations(nodes, 2))
    arrived = set()
    deadline = time.monotonic() + timeout
    with contextlib.ExitStack() as stack:
        sockets = {node: stack.enter_context(udp_socket(lab, node)) for node in nodes}
        while time.monotonic() < deadline:
            for source, target in pairs - arrived:
                with contextlib.suppress(OSError):  # No route.
                    address = (lab.address(target), sockets[target].getsockname()[1])
                    sockets[source].sendto(source.encode(), address)
            while ready := select.select(list(sockets.values()), [], [], 0.1)[0]:
                arrived |= {
                    (sockets[node].recv(999).decode(), node) for node in nodes if sockets[node] in ready
                }
            if arrived >= (pairs if expected is None else expected):
                break
    return arrived


def assert_connected(lab, *groups):
    """Packets pass within each group of nodes, both ways, and reach no other node."""
    groups = groups or [[node.name for node in lab.plan.routers + lab.plan.hosts]]
    expected = {pair for group in groups for pair in itertools.permutations(group, 2)}
    assert reachable_pairs(lab, expected=expected) == expected


class Flow:
    """Datagrams over the direct link from one router to another, so that no route is needed."""

    def __init__(self, lab, source, target, *, dscp=0, frame=200, strict=False):
        """With `strict`, a drop that the sender's kernel knows of raises an error."""
        near = lab.plan.ports_towards(source, target)[0]
        far = lab.plan.ports_towards(target, source, near.link)[0]
        self._sender, self._receiver = udp_socket(lab, source), udp_socket(lab, target)
        self._sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
        self._sender.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, strict)
        self._receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._address = (far.link_local, self._receiver.getsockname()[1], 0, near.ifindex)
        self.port = self._address[1]
        self.frame = frame
        self.sent = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._sender.close()
        self._receiver.close()

    def send(self):
        self._sender.sendto(struct.pack("q", time.time_ns()).ljust(self.frame - HEADERS), self._address)
        self.sent += 1

    def arrivals(self, quiet=0.2):
        """(arrival time, one-way delay) of each datagram, in seconds, by the kernel's clock."""
        found = []
        while select.select([self._receiver], [], [], quiet)[0]:
            data, ancillary, _, _ = self._receiver.recvmsg(2000, 64)
            seconds, nanoseconds = struct.unpack("ll", ancillary[0][2])
            stamp = seconds * 10**9 + nanoseconds
            found.append((stamp / 1e9, (stamp - struct.unpack_from("q", data)[0]) / 1e9))
        return found


def play(rates, seconds):
    """Sends each Flow at its rate, in packets a second."""
    schedule = [(n / rate, flow) for flow, rate in rates.items() for n in range(round(rate * seconds))]
    start = time.monotonic()
    for due, flow in sorted(schedule, key=lambda entry: entry[0]):
        if (wait := start + due - time.monotonic()) > 0:
            time.sleep(wait)
        flow.send()


class CountedStream:
    """200 routed datagrams a second while the block lasts. Afterwards, `sent`, `lost` and `missing`."""

    def __init__(self, lab, source, target, *, dscp=0):
        self._sender, self._receiver = udp_socket(lab, source), udp_socket(lab, target)
        self._sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
        self._address = lab.address(target), self._receiver.getsockname()[1]
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._send)
        self.sent = self.lost = 0
        self.missing = []

    def __enter__(self):
        self._thread.start()
        return self

    def stop(self):
        self._done.set()
        self._thread.join()

    def __exit__(self, *_):
        self.stop()
        arrived = set()
        with self._sender, self._receiver:
            while len(arrived) < self.sent and select.select([self._receiver], [], [], 0.5)[0]:
                arrived.add(int(self._receiver.recv(99)))
        self.missing = sorted(set(range(1, self.sent + 1)) - arrived)
        self.lost = len(self.missing)

    def _send(self):
        while not self._done.wait(0.005):
            self.sent += 1
            with contextlib.suppress(OSError):  # No route, which counts as a loss.
                self._sender.sendto(b"%d" % self.sent, self._address)
