"""A path whose labels the kernel does not take."""

import pytest

from qosd.base.errors import UserError
from tests.qosd.lsp.support import add, built_in, leftovers, order, reserved, shown


def answered_then_refused(network, bandwidth):
    """As the daemon does: it reads the answer only after it has told the router of the kernel's."""
    pending = network.submit("r1", order(network, "r6", bandwidth))
    assert network.run_until(lambda: pending.done, 5, 0.001)
    service = network.router("r1").paths
    service.labels_refused({service.path_table.paths["p"].tunnel.working[0].label: "no memory"})
    network.follow(network.machines["r1"])
    with pytest.raises(UserError, match="'p' is refused: the kernel did not take it: no memory"):
        pending.result()
    network.run(3)


def test_a_new_path_is_refused_and_leaves_nothing():
    network = built_in("fish")
    answered_then_refused(network, "1Mbit")
    assert not leftovers(network)


def test_a_changed_path_returns_to_what_it_was():
    network = built_in("fish")
    add(network, "r1", "r6", "1Mbit")
    answered_then_refused(network, "2Mbit")
    assert (shown(network, "r1")["state"], shown(network, "r1")["bandwidth"]) == ("up", 1e6)
    assert reserved(network, "r1", "r3") == 1e6
