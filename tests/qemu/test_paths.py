"""`qosd path add` in a lab whose kernel has MPLS."""

import pytest

from emulation.lab.instruments.player import Player
from emulation.traffic.flow import Flow
from tests.support.labs import qoslab
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

TOPOLOGY = {
    "routers": ["a", "b", "c"],
    "links": [{"ends": ["a", "c"], "bandwidth": "1Mbit"}, ["a", "b"], ["b", "c"]],
    "hello": 5,
}


def test_a_path_rides_on_mpls_and_leaves_nothing(start_lab):
    lab = start_lab(TOPOLOGY, "--timeout", "400")

    def path(*words):
        qoslab("exec", "a", "--", "qosd", "path", *words, lab=lab)

    def mpls_frames_at_b():
        return (
            lab.run("b", ["nft", "list", "counter", "netdev", "test", "frames"])
            .stdout.split("packets ")[1]
            .split()[0]
        )

    hook = f"type filter hook ingress device {lab.interface('b', 'a')} priority -900;"
    chain = f"chain c {{ {hook} ether type 0x8847 counter name frames; }}"
    rules = f"table netdev test {{ counter frames {{}}; {chain}; }}"
    lab.run("b", ["nft", rules])
    path("add", "p", "--to", lab.address("c"), "--bandwidth", "2Mbit", "--udp-port", "5004")
    assert lab.run("b", ["ip", "-M", "route"]).stdout
    with Player(lab, [Flow(name="f", source="a", target="c", rate=400_000, port=5004, stop=2)]) as player:
        player.start()
        player.finish(2)
    assert (player.packets("f").lost, mpls_frames_at_b()) == (0, "100")
    path("del", "p")
    poll(lambda: not lab.run("b", ["ip", "-M", "route"]).stdout, "the label to go", timeout=60)
