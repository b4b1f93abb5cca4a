"""What a running router is sent: OSPF from Full neighbours, BFD, Pre_Resv and control requests.

An input is a few steps, each a mark, a byte that says how it is delivered, and then the message.
"""

import contextlib
import json
from functools import partial
from typing import NamedTuple

import msgspec

from emulation.sim.nodes import LinkEnd
from packets.bfd import BfdState
from packets.checksums import packet_checksum
from packets.codepoints import ALL_SPF_ROUTERS, PacketType
from packets.lsa import Lsa
from packets.messages import LinkStateUpdate
from packets.packet import Packet
from packets.path_messages import Constraint, Metric, Spider, SpiderKind, Strand
from packets.pre_resv import NO_PRICE, PreResv, PreResvAnswer, ServiceType, decode_datagram, encode_datagram
from packets.qos_lsa import Hop
from packets.recovery_messages import Destination, FalseDeathRequest, ListedRouter, Migration, Sleep
from qosd.base.driver import Incoming
from qosd.base.errors import UserError
from qosd.ospf.interface import Interface
from qosd.paths.registry import algorithm_names
from tests.fuzz.stage import FUZZED, Stage, play_out
from tests.fuzz.target import Target
from tests.fuzz.wire import BODIES, mended, sample_messages
from tests.qosd.lsp.support import order

_MARK = b"\xfa\xce\xd0"
_MOST_STEPS = 12
_PAUSES = (0, 0.001, 0.02, 0.1)
_PAUSE_SHIFT, _MULTICAST, _KEEP_SENDER, _UNMENDED = 3, 0x20, 0x40, 0x80
_PRE_RESV = 0x20

_ONE_AREA = """
routers: {a: {priority: 2}, b: , c: , d: }
defaults: {bandwidth: 10Mbit, delay: 1ms}
links: [[a, b], [a, c, d], [b, c], [a, d]]
hosts: {h: a}
classes: [{name: video, dscp: 34, bandwidth: 1Mbit}]
pre_resv: {bandwidth: 5Mbit}
paths:
  - {name: own, ingress: a, to: b, bandwidth: 1Mbit, udp_port: 1, protect: makam}
  - {name: crossing, ingress: b, to: d, via: [a], bandwidth: 1Mbit, udp_port: 2, protect: spider}
"""
_AREAS = """
routers: {a: , b: , c: , d: , e: {area: 4}}
defaults: {bandwidth: 10Mbit, delay: 1ms}
links:
  - {ends: [a, b]}
  - {ends: [a, c], area: 1, instance: 5}
  - {ends: [a, d], area: 2, keys: []}
  - {ends: [a, e], area: 3}
areas: [{id: 1, type: stub}, {id: 2, type: nssa, ranges: ["2001:db8:80::/41"]}]
virtual_links: [{ends: [a, e], area: 3}]
externals: [{router: b, prefixes: ["::/0"]}, {router: d, prefixes: ["2001:db8:99::/48"], type: 1, tag: 7}]
keys: [{id: 1, secret: only-for-fuzzing}]
classes: [{name: video, dscp: 34, bandwidth: 1Mbit}]
"""
_SMALL = """
routers: [a, b, c]
defaults: {bandwidth: 10Mbit, delay: 1ms}
links: [[a, b], [b, c], [a, c]]
hosts: {h: a}
classes: [{name: video, dscp: 34, bandwidth: 1Mbit}]
pre_resv: {bandwidth: 5Mbit}
bfd: true
"""


class _Peer(NamedTuple):
    sender: Interface
    """A neighbour's own, which knows its area, its addresses and its keys."""
    arrival: LinkEnd

    @property
    def source(self):
        return self.sender.link.link_local

    def destination(self, *, multicast=False):
        return self.sender.device_and_address(ALL_SPF_ROUTERS if multicast else self.arrival.link_local)[1]


def _peers(network):
    peers = []
    for near in network.machines[FUZZED].ends.values():
        for far in near.wire.ends:
            if far is not near and far.machine.router:
                ospf = far.machine.router.ospf
                senders = ospf.interfaces[far.port.name], *ospf.virtual_links.values()
                peers += [_Peer(each, near) for each in senders]
    return peers


def _steps(network, data):
    """Each step's peer, its delivery byte and its message. Time passes between them."""
    peers = _peers(network)
    for step in [each for each in data.split(_MARK) if each][:_MOST_STEPS]:
        how = step[0]
        yield peers[(how & 7) % len(peers)], how, step[1:]
        network.follow(network.machines[FUZZED])
        network.run(_PAUSES[how >> _PAUSE_SHIFT & 3])
    play_out(network)


def _step(how, message):
    return _MARK + bytes([how]) + message


def _deliver(network, peer, destination, data, *, bfd=False):
    incoming = Incoming(peer.arrival.port.ifindex, peer.source, destination, data, network.now, bfd)
    network.router(FUZZED).receive(network.now, incoming)


def _overheard(network, story, *, bfd=False):
    """What the router's neighbours tell it during `story`, each with its delivery byte."""
    heard, ways = [], {}
    for number, peer in enumerate(_peers(network)):
        for how in (_MULTICAST, 0):
            ways[peer.source, peer.destination(multicast=bool(how))] = how | number | 1 << _PAUSE_SHIFT

    def listen(_, packet):
        if packet.bfd == bfd and (packet.source, packet.destination) in ways:
            heard.append((ways[packet.source, packet.destination], packet.data))

    network.taps.append(listen)
    story(network)
    return heard


# OSPF.


def _receive_ospf(stage, data):
    network = stage.fresh()
    for peer, how, message in _steps(network, data):
        destination, sender = peer.destination(multicast=bool(how & _MULTICAST)), peer.sender
        if not how & _UNMENDED:
            packet = bytearray(mended(message))
            packet[8:12], packet[14] = sender.area.id.to_bytes(4), sender.settings.instance
            if not how & _KEEP_SENDER:
                packet[4:8] = sender.ospf.router_id.to_bytes(4)
            if sender.authenticator.key_ids:
                message = sender.authenticator.sign(bytes(packet), peer.source)
            else:
                packet[12:14] = packet_checksum(packet, peer.source, destination).to_bytes(2)
                message = bytes(packet)
        _deliver(network, peer, destination, message)
    return network.router(FUZZED).log.counters


def _restart(network, name="b"):
    network.start(name)
    network.run(3)


def _fail(a, b, failure, network):
    network.set_link(a, b, failure)
    network.run(2.5)


def _signal(network):
    for port, protect in enumerate(("haskin", "spider"), 10):
        network.ask("b", order(network, "d", "1Mbit", protect, udp_port=port, protect=protect, via="a"))
    network.ask("b", {"command": "path-del", "name": "haskin"})
    _fail("a", "d", "carrier", network)


def _ospf_seeds(stage, stories):
    seeds = []
    for story in stories:
        heard = _overheard(stage.fresh(), story)
        steps = [(data[1], _step(how, data[: int.from_bytes(data[2:4])])) for how, data in heard]
        rare = [step for code, step in steps if code not in (PacketType.QOS_STATE, PacketType.QOS_STATE_ACK)]
        seeds += [b"".join(rare[start : start + 6]) for start in range(0, min(len(rare), 36), 6)]
        seeds += dict(steps).values()  # One of each type.
    seeds += {how: _step(how | _UNMENDED, data) for how, data in heard}.values()
    seeds += [_step(0, Packet(0, 0, each).encode()) for each in sample_messages()]
    for number, peer in enumerate(_peers(stage.fresh())):
        seeds += [_step(number, Packet(0, 0, each).encode()) for each in _news_from(peer.sender)]
    seeds += [_step(0, Packet(0, 0, each).encode()) for each in _errands(stage.fresh())]
    return list(dict.fromkeys(seeds))


def _errands(network):
    """What the stories leave out, from the first neighbour across the router to the last."""
    first, *_, last = _peers(network)
    own = network.router(FUZZED).ospf.router_id
    start, end = first.sender.ospf.router_id, last.sender.ospf.router_id
    destinations = (Destination(128, network.machines["d"].address),)
    yield Migration(start, 3.0, 34, (Hop(own, last.arrival.port.ifindex), Hop(end, 0)), destinations)
    yield Sleep(3.0, 34, destinations)
    yield FalseDeathRequest(1, end, tuple(map(ListedRouter, (start, own, end))))
    trail = (Strand(start, first.sender.id, 10**7, 10**6, 0.001, 0.0, 0.0, 1),)
    bounds = Constraint(Metric.DELAY, 10**5), Constraint(Metric.LOSS, 10**4)
    for kind in (SpiderKind.SCOUT, SpiderKind.FATHER):
        yield Spider(start, 7, 7, start, end, kind, False, True, 9, 1000, 1.0, 0, trail, bounds)


def _news_from(sender):
    """Updates with a newer instance of its LSAs and of the fuzzed router's, and with every other type."""
    lsas = [each.lsa for database in (sender.lsdb, sender.area.lsdb) for each in database]
    for router in sorted({sender.ospf.router_id, *sender.neighbors}):
        own = [each for each in lsas if each.header.router == router]
        yield LinkStateUpdate(tuple(Lsa.build(x.header.key, x.header.sequence + 1, x.body) for x in own))
    for ls_type, body in BODIES.items():
        yield LinkStateUpdate((Lsa.build((ls_type, 99, sender.ospf.router_id), 0x80000001, body.encode()),))


# BFD and Pre_Resv, which share a stage. The delivery byte chooses between them.


def _receive_datagrams(stage, data):
    network, answers = stage.fresh(), []
    router, host = network.router(FUZZED), network.machines["h"]
    for peer, how, message in _steps(network, data):
        if how & _PRE_RESV:
            interface = network.ends(FUZZED, "h")[0].port.name
            router.receive_request(network.now, interface, host.address, message, answers.append)
        else:
            _deliver(network, peer, peer.destination(), message, bfd=True)
    for answer in answers:
        decode_datagram(PreResvAnswer, answer)


def _datagram_seeds(stage):
    network = stage.fresh()
    assert all(each.state is BfdState.UP for each in network.router(FUZZED).bfd.sessions.values())
    ends = network.machines["h"].address, network.machines["c"].address
    requests = [
        PreResv(service, low_delay, lifetime, 7, *ends, 0, 5004, NO_PRICE, 10**6, 17)
        for service, low_delay in zip(ServiceType, (False, True, False), strict=True)
        for lifetime in (60, 0)
    ]
    steps = [_step(_PRE_RESV | 2 << _PAUSE_SHIFT, encode_datagram(each, "rtsp://a")) for each in requests]
    bfd = [_step(*each) for each in dict.fromkeys(_overheard(network, _restart, bfd=True))]
    return [*steps, b"".join(steps), *bfd, b"".join(bfd)]


# Control requests: a line of JSON each.


def _serve_requests(stage, data):
    network, answers = stage.fresh(), []
    for line in data.split(b"\n")[:_MOST_STEPS]:
        with contextlib.suppress(UserError):
            answers.append(network.submit(FUZZED, _read_request(line)))
        network.run(0.01)
    play_out(network)
    for answer in answers:
        assert answer.done
        try:
            msgspec.json.encode(answer.result())
        except UserError as error:
            msgspec.json.encode(str(error))


def _read_request(line):
    try:
        return msgspec.json.decode(line)
    except (ValueError, RecursionError, msgspec.DecodeError):
        raise UserError("not JSON") from None


def _request_seeds(stage):
    network = stage.fresh()
    bounds = {"bandwidth": "1Mbit", "delay": "50ms", "jitter": "9ms", "loss": "1%", "hops": 3, "price": 9}
    options = {
        "ccpf": {"bands": ["64kbit", "1Mbit"], "service": "guaranteed"},
        "hybrid": {"weights": {"delay": 2.5, "hops": 0}},
        "xue": {"max_paths": 2, "path_bandwidth": "100kbit"},
        "wsp": {"link_delay": "5ms", "colours": [1], "avoid_colours": [2], "avoid_media": ["wired"]},
    }
    route = {"command": "route", "destination": "10.0.0.3"}
    groups = [
        [{"command": "show", "what": "routes"}, route | {"source": "10.0.0.2", "traffic_class": "video"}],
        [route | {"destination": order(network, "c", 0)["to"]}],
        [order(network, "c", "1Mbit", via="b", backup_via="a c", protect="haskin", source="::/0", dscp=5)],
        [
            order(network, "c", "1Mbit", protect="spider", merge="egress"),
            {"command": "path-del", "name": "p"},
        ],
    ]
    for name in algorithm_names():
        request = bounds | options.get(name, {})
        path = order(network, "c", 0, algorithm=name) | request
        groups.append([route | {"algorithm": name, "request": request}, path])
    return ["\n".join(map(json.dumps, group)).encode() for group in groups]


def _target(run, seeds, topology, **keys):
    stage = Stage(topology)
    return Target(partial(run, stage), partial(seeds, stage), **keys)


_STORIES = (_restart, _signal, partial(_fail, "b", "c", "silent"), partial(_fail, "c", "a", "carrier"))

OSPF = _target(_receive_ospf, partial(_ospf_seeds, stories=_STORIES), _ONE_AREA)
AREAS = _target(_receive_ospf, partial(_ospf_seeds, stories=[partial(_restart, name="e")]), _AREAS)
DATAGRAMS = _target(_receive_datagrams, _datagram_seeds, _SMALL)
CONTROL = _target(_serve_requests, _request_seeds, _SMALL, is_text=True)
