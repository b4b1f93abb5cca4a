"""A running network in virtual time, the same for every input, around the router that is fuzzed."""

import contextlib
import pickle
import warnings
from functools import cached_property

import cloudpickle
import msgspec

from emulation.topology.native import read_yaml
from qosd.base.driver import DETOUR_LABELS, PATH_LABELS
from qosd.base.errors import UserError
from qosd.cli.show import PRINTERS
from qosd.paths.registry import algorithm_names
from tests.support.network import Network

FUZZED = "a"

_ALGORITHMS = algorithm_names()
_BOUNDS = {"delay": "1s", "loss": "50%"}
_SILENCES = (5, 60, 3700)  # Past the dead interval, all soft state, and MaxAge.


class Stage:
    def __init__(self, topology):
        self._topology = topology

    def fresh(self):
        network = pickle.loads(self._snapshot)
        network.taps.append(_check_packet)
        return network

    @cached_property
    def _snapshot(self):
        """Loading this is much quicker than converging again."""
        network = Network(read_yaml(self._topology, "stage", "stage", None))
        network.converge()
        network.run(6)  # Until the paths are up, and MinLSInterval is over.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # For itertools.count.
            return cloudpickle.dumps(network)


def play_out(network):
    """Lets the others react, looks at all that the router shows, and then leaves it to its timers."""
    machine, router = network.machines[FUZZED], network.router(FUZZED)
    network.follow(machine)
    network.run(0.15)
    for each in network.machines.values():
        _check_forwarding(each)
    for what in PRINTERS:
        msgspec.json.encode(network.show(FUZZED, what))
    target = max(network.plan.routers, key=lambda node: node.name).router_id
    for algorithm in _ALGORITHMS:
        with contextlib.suppress(UserError):
            query = {"command": "route", "destination": target, "algorithm": algorithm, "request": _BOUNDS}
            msgspec.json.encode(network.ask(FUZZED, query))
    for silence in _SILENCES:
        while router.next_deadline() <= network.now + silence:
            router.handle_timer(network.now + silence)
        _check_forwarding(machine)
    router.shut_down(network.now + _SILENCES[-1])


def _check_packet(_, packet):
    """IPv6 must be able to carry it."""
    assert len(packet.data) < 1 << 16 and (packet.dscp or 0) in range(64)


def _check_forwarding(machine):
    """The kernel must be able to take it."""
    forwarding = machine.forwarding
    labelled = [
        *forwarding.labels.values(),
        *(each.hop for each in forwarding.detours.values()),
        *(branch.hop for each in forwarding.steering for branch in each.branches),
    ]
    labelled = [hop for hop in labelled if hop]
    for label in (*forwarding.labels, *(hop.label for hop in labelled if hop.label is not None)):
        assert label in PATH_LABELS or label in DETOUR_LABELS
    for table in (forwarding.best_effort, *forwarding.classes.values()):
        assert all(prefix.routable for prefix in table)
        assert all(
            hop.interface in machine.ends and hop.weight > 0 for hops in table.values() for hop in hops
        )
    assert all(hop.interface in machine.ends for hop in labelled)
