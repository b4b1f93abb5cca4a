"""Does random harm to a small network, and says what is wrong with it once it is quiet.

To watch one seed: python -m tests.emulation.sim.chaos SEED
"""

import contextlib
import itertools
import random
import sys
import traceback

import networkx as nx
from msgspec.structs import replace

from packets.addresses import format_address
from qosd.base.driver import PATH_LABELS
from qosd.base.errors import UserError
from qosd.base.schema import convert
from qosd.config.lsp import EngineeringSettings
from qosd.qos.link_state import LinkState
from tests.support.network import Network
from tests.support.virtual import (
    area_database,
    live_graph,
    random_links,
    topology,
    traffic_class,
    wrong_routes,
)

DSCP = 3
CLASS_RATE = 2_000_000
PORTS = {"p": 5001, "q": 5002}
PATIENCE = 60  # Longer than a route lasts without its refresh.


class Chaos:
    def __init__(self, seed):
        rng = self.random = random.Random(seed)
        links = random_links(
            seed, routers=rng.randint(4, 5), extra=rng.randint(1, 3), lans=rng.random() < 0.3
        )
        self.names = sorted({end for each in links for end in each.ends})
        self.stock = rng.sample(self.names, rng.random() < 0.2)
        self.network = Network(
            topology(
                [replace(each, delay=rng.choice((0, 0.001, 0.01))) for each in links],
                stock=self.stock,
                classes=(
                    traffic_class(dscp=DSCP, bandwidth=CLASS_RATE, algorithm=rng.choice(("wsp", "swp"))),
                ),
                engineering=convert({"enabled": rng.random() < 0.3}, EngineeringSettings),
                bfd=rng.random() < 0.05,
            ),
            seed,
        )
        self.questions = []
        self.story = []

    def run(self):
        """Returns what is wrong."""
        network, rng = self.network, self.random
        network.run(rng.choice((0.001, 1, 1, 1.5)))
        harms = [self.fail_link, self.fail_node, self.restart, self.stop, self.partition, self.spoil]
        harms += [self.mend, self.mend, self.request, self.request, self.request, self.withdraw, self.flood]
        for harm in [self.request, *rng.choices(harms, k=rng.randint(4, 12))]:
            self._tell(harm.__name__, harm())
            network.run(rng.choice((0, 0.001, 0.02, 0.2, 0.5, 1, 2.5, 4)) * rng.random())
        for wire in network.wires:
            wire.loss = wire.jitter = wire.duplication = 0
        network.flows.clear()
        self._tell("calm", rng.random() < 0.5 and self.mend())
        if problems := self._settle(self._routing_problems, self._path_problems):
            return problems
        for name, path in itertools.product(self._ours(), PORTS):
            self._submit(name, {"command": "path-del", "name": path})
        self._tell("all paths are deleted", "")
        return self._settle(self._leftovers, self._routing_problems)

    # Harm.

    def fail_link(self):
        wire = self.random.choice(self.network.wires)
        what = *self.random.sample(wire.segment.link.ends, 2), self._failure(), wire.segment.number
        self.network.set_link(*what)
        return what

    def fail_node(self):
        what = self.random.choice(self.names), self._failure()
        self.network.set_node(*what)
        return what

    def restart(self):
        """So quickly that its neighbours see nothing."""
        name = self.random.choice(self.names)
        if not self.network.machines[name].failure:
            self.network.start(name)
        return name

    def stop(self):
        name = self.random.choice(self.names)
        if self.network.machines[name].router:
            self.network.stop(name)
        return name

    def partition(self):
        side, failure = self.random.sample(self.names, 2), self._failure()
        for wire in self.network.wires:
            for a, b in itertools.product(wire.segment.link.ends, repeat=2):
                if a in side and b not in side:
                    self.network.set_link(a, b, failure, wire.segment.number)
        return side, failure

    def spoil(self):
        """Control packets are lost, repeated and reordered."""
        wires = self.random.sample(self.network.wires, self.random.randint(1, 3))
        loss, jitter = self.random.choice((0.1, 0.3, 0.6, 1)), self.random.choice((0, 0.03))
        for wire in wires:
            wire.loss, wire.jitter, wire.duplication = loss, jitter, 0.1
        return [wire.segment.number for wire in wires], loss, jitter

    def mend(self):
        for wire in self.network.wires:
            for end in wire.ends:
                if end.failure:
                    other = next(each for each in wire.ends if each is not end)
                    self.network.set_link(end.machine.name, other.machine.name, None, wire.segment.number)
        for name in self.names:
            self.network.set_node(name, None)
        return "everything"

    def request(self):
        rng = self.random
        ingress, target = rng.sample(self.names, 2)
        name = rng.choice(list(PORTS))
        request = {
            "command": "path-add",
            "name": name,
            "to": format_address(self.network.machines[target].address),
            "udp_port": PORTS[name],
            "bandwidth": rng.choice(("500kbit", "1Mbit", "1.5Mbit", "4Mbit")),
            "algorithm": rng.choice(("wsp", "ccpf", "spider", "xue")),
            "protect": rng.choice(("none", "makam", "haskin", "spider")),
        }
        self._submit(ingress, request)
        return ingress, request

    def withdraw(self):
        held = [
            (name, path) for name, router in self._ours().items() for path in router.paths.path_table.paths
        ]
        for name, path in (chosen := self.random.sample(held, min(len(held), 1))):
            self._submit(name, {"command": "path-del", "name": path})
        return chosen

    def flood(self):
        """Fills links, with a class among the traffic, so that it migrates and sleeps."""
        pair = self.random.sample(self.names, 2)
        self.network.offer(*pair, 1_000_000, dscp=DSCP)
        self.network.offer(*pair, self.random.choice((2, 5, 20)) * 1_000_000)
        return pair

    def _failure(self):
        return self.random.choice(("carrier", "silent"))

    def _submit(self, name, request):
        if router := self._ours().get(name):
            with contextlib.suppress(UserError):
                self.questions.append((name, router, self.network.submit(name, request)))

    def _ours(self):
        return {name: router for name, router in self.network.routers().items() if name not in self.stock}

    def _tell(self, action, details):
        self.story.append((self.network.now, f"{action} {details}"))

    # What must hold.

    def _settle(self, *checks):
        """Waits until the checks pass twice, a second apart."""
        passes = 0
        for _ in range(PATIENCE):
            self.network.run(1)
            problem = next((problem for check in checks for problem in check()), None)
            passes = 0 if problem else passes + 1
            if passes == 2:
                return []
        return [problem or "it does not stay quiet"]

    def _parts(self):
        routers = self.network.routers().keys()
        return [sorted(part & routers) for part in nx.strongly_connected_components(live_graph(self.network))]

    def _routing_problems(self):
        network = self.network
        yield from (f"{name} is not settled" for name, each in network.routers().items() if not each.settled)
        for name in self._ours():
            shown = network.show(name, "backup")
            states = [each for each in shown["backups"] if each["state"] != "up"]
            moved = [each for each in shown["overrides"] + shown["sleeping"] if not self._has_cause(each)]
            yield from (f"{name} keeps {each}" for each in moved + states)
        for part in self._parts():
            for a, b in itertools.pairwise(part):
                if area_database(network.router(a)) != area_database(network.router(b)):
                    yield f"the databases of {a} and {b} differ"
        yield from (f"wrong route: {each}" for each in wrong_routes(network))
        connected = {pair for part in self._parts() for pair in itertools.permutations(part, 2)}
        kinds = [{}, {"dscp": DSCP}, *({"port": port} for port in PORTS.values())]
        for pair, fields in itertools.product(itertools.permutations(network.routers(), 2), kinds):
            for journey in network.trace(*pair, **fields):
                if journey.fate != ("delivered" if pair in connected else "lost"):
                    yield f"{pair} {fields} is {journey.fate} after {journey.nodes}"

    def _has_cause(self, entry):
        """Whether it is for the class, and comes from a router where paths leave the class too little."""
        return entry["dscp"] == DSCP and any(
            end.wire.bandwidth - router.monitor.reservations.held(end.port.ifindex) < CLASS_RATE
            for name, router in self._ours().items()
            if self.network.plan.node(name).router_id == entry.get("origin", entry.get("router_id"))
            for end in self.network.machines[name].ends.values()
        )

    def _path_problems(self):
        """Each link holds what the routes that their ingresses know of need there, and no more."""
        ours, network = self._ours(), self.network
        for name, router, pending in self.questions:
            if ours.get(name) is router and not pending.done:
                yield f"{name} has not answered a request"
        shown = {name: network.show(name, "paths") for name in ours}
        ids = {name: network.plan.node(name).router_id for name in ours}
        routes = [
            route
            for each in shown.values()
            for path in each["paths"]
            for route in (*path["routes"], path["backup"])
            if route
        ]
        for name, each in shown.items():
            wanted = sorted(route["nodes"] for route in routes if ids[name] in route["nodes"][1:])
            held = sorted(route["nodes"] for route in each["transit"] if route["role"] != "repair")
            if held != wanted:
                yield f"{name} holds the routes {held}, and the ingresses know of {wanted}"
            for end in network.machines[name].ends.values():
                if ours[name].monitor.reservations.held(end.port.ifindex) > end.wire.bandwidth:
                    yield f"{name} has overbooked {end.port.name}"

    def _leftovers(self):
        for name, router in self._ours().items():
            forwarding, service, table = router.rib.forwarding, router.paths, router.ospf.table
            reserving = (
                table.topology.router_ids[vertex]
                for vertex, _ in LinkState(router.ospf.table.topology).reserved
            )
            held = [
                *(each for listed in self.network.show(name, "paths").values() for each in listed),
                *(label for label in forwarding.labels if label in PATH_LABELS),
                *forwarding.steering,
                *(detour for detour in forwarding.detours.values() if detour.active),
                *service.signalling.lsps,
                *service.spiders.searches,
                *service.spiders.waiting,
                *(f"the reservation of router {each:x}" for each in reserving if table.reaches(each)),
            ]
            yield from (f"{name} keeps {each}" for each in held)


def problems_of(seed):
    try:
        return Chaos(seed).run()
    except Exception:
        return [traceback.format_exc()]


if __name__ == "__main__":
    chaos = Chaos(int(sys.argv[1]))
    print(
        *(f"link {each.segment.number}: {each.segment.link.ends}" for each in chaos.network.wires), sep="\n"
    )
    found = chaos.run()
    for name, router in chaos.network.routers().items():
        chaos.story += [(each.time, f"    {name}: {each.message}") for each in router.log.recent]
    print(*(f"{time:8.4f} {text}" for time, text in sorted(chaos.story, key=lambda each: each[0])), sep="\n")
    print(*found, sep="\n")
