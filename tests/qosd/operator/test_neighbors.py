"""qosd beside other daemons, and beside routers that are configured differently."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from emulation.lab.directory import search_path
from tests.qosd.operator.premises import VIDEO, cable
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS

pytestmark = pytest.mark.namespaces(*STOCK_ROUTERS)

BIRD = """
router id 10.0.0.2;
protocol device {}
protocol kernel { ipv6 { export all; }; }
protocol ospf v3 { area 0 { stubnet 2001:db8::2/128; interface "t0" { hello 1; dead 4; }; }; }
"""


def test_a_tunnel_without_a_type_is_point_to_point_as_for_bird(premises, tmp_path):
    a, b = premises.routers(2)
    premises.tunnel(a, b, "t0")
    (tmp_path / "bird.conf").write_text(BIRD)
    bird = shutil.which("bird", path=search_path())
    premises.spawn([*b.enter, bird, "-f", "-c", tmp_path / "bird.conf", "-s", tmp_path / "bird.sock"])
    a.configure("t0", kind="").start()
    a.wait_for(b.address)
    assert (a.interface("t0")["type"], a.interface("t0")["problem"]) == ("point-to-point", None)


def test_a_wrong_network_type_and_a_duplicate_router_id_are_named(premises):
    a, b, twin, wrong = premises.routers(4)
    for other, name in ((a, "ab"), (twin, "tb"), (wrong, "wb")):
        premises.tunnel(other, b, name)
    a.configure("ab").start()
    b.configure("ab", "tb", "wb").start()
    twin.configure("tb", router_id=1).start()
    wrong.configure("wb", kind='type = "broadcast"').start()
    for router in (a, twin):
        poll(lambda: "duplicate router ID" in router.log.read_text(), "the warning")  # noqa: B023
        assert "10.0.0.1" in router.summary()["problem"]
    assert b.summary()["problem"] is None
    for router, theirs in ((b, "broadcast"), (wrong, "point-to-point")):
        text = f"takes this link for {theirs}"
        poll(lambda: text in router.log.read_text(), "the warning")  # noqa: B023
        assert text in router.interface("wb")["problem"] and text in str(router.show("neighbors"))
    twin.stop()
    a.wait_for(b.address)


def test_a_restart_ends_when_a_neighbour_has_rebooted(premises):
    """c stays away, so only b's empty database can end the grace period."""
    a, b, c = premises.routers(3)
    premises.tunnel(a, b, "ab")
    premises.tunnel(a, c, "ac")
    for router, links in ((a, ["ab", "ac"]), (b, ["ab"]), (c, ["ac"])):
        router.configure(*links).start()
    b.wait_for(c.address)
    a.qosd("restart", "--exit", check=True)
    a.daemon.wait()
    for router in (b, c):
        router.daemon.kill()
        router.daemon.wait()
    b.start()
    a.start()
    poll(lambda: "10.0.0.2 holds none of our old LSAs" in a.log.read_text(), "the end of the restart")
    poll(lambda: b.routes() == {a.address}, "b's new routes")
    b.wait_for(a.address)


def test_with_a_protocol_number_of_their_own_our_routes_survive_zebra(premises):
    a, b = premises.routers(2)
    premises.tunnel(a, b, "t0")
    a.configure("t0", more="[kernel]\nprotocol = 210\nmetric = 30").start()
    b.configure("t0").start()
    a.wait_for(b.address, VIDEO)
    a.sh("ip route add 2001:db8:f::/48 via fe80::f dev t0 proto ospf metric 20")
    folder = Path(premises.enter_context(tempfile.TemporaryDirectory()))
    shutil.chown(folder, "frr")
    private = "for each in /var/tmp /run /var/lib; do mount -t tmpfs tmpfs $each; done; mkdir -m 777 /run/frr"
    script = f"{private}; exec /usr/lib/frr/zebra -P 0 -f /dev/null --vty_socket {folder}"
    zebra = premises.spawn([*a.enter, "unshare", "-m", "sh", "-c", script], stderr=subprocess.DEVNULL)
    poll((folder / "zebra.vty").exists, "zebra's socket")
    assert "zebra" not in a.qosd("doctor", a.config).stdout
    assert "protocol = 210" in a.qosd("doctor", b.config).stdout
    zebra.terminate()
    zebra.wait()
    assert not a.routes()  # It has removed the route that it took for its own.
    assert "metric 30" in a.sh(f"ip -6 route show {b.address} proto 210") and a.reaches(b.address)
    assert "kernel.refusals" not in a.show("counters")
    a.stop()
    assert a.sh("ip -6 route show table all proto 210; ip -6 rule | grep 210 || true") == ""


def test_200_interfaces_come_up_with_the_old_default_of_optmem_max(premises):
    a, b = premises.routers(2)
    if not a.sh("ls /proc/sys/net/core").count("optmem_max"):
        pytest.skip("this kernel has one net.core.optmem_max for all namespaces")
    names = [f"e{number}" for number in range(200)]
    batch = "for n in $(seq 0 199); do echo link {}; done | ip -batch -"
    a.sh(batch.format(f"add e$n up type veth peer e$n netns {b.holder.pid}"))
    b.sh(batch.format("set e$n up"))
    for router in (a, b):
        router.sh("sysctl -q net.core.optmem_max=20480")
        router.configure(*names).start()
    a.wait_for(b.address, timeout=40)
    poll(lambda: a.summary()["full_neighbors"] == b.summary()["full_neighbors"] == 200, "Full", timeout=40)
    assert not [name for name in a.show("counters") if name.endswith("_errors")]


@pytest.mark.slow
def test_the_cost_of_another_daemons_200000_routes(premises):
    a, b = premises.routers(2)
    cable(a, b, "e0")
    routes = "".join(
        f"route add 2a00:{n >> 16:x}:{n & 0xFFFF:x}::/48 dev e0 proto bgp\n" for n in range(200_000)
    )
    subprocess.run([*a.enter, "ip", "-batch", "-"], input=routes, text=True, check=True)
    a.configure("e0").start()
    b.configure("e0").start()
    a.wait_for(b.address, timeout=60)

    def cpu_seconds():
        return int(Path(f"/proc/{a.daemon.pid}/schedstat").read_text().split()[0]) / 1e9

    at_start = cpu_seconds()
    costs = []
    for withdrawing in (False, True):
        time.sleep(3)
        before = cpu_seconds()
        for number in range(10):
            a.sh(f"ip route del 2a00:0:{number}::/48" if withdrawing else "true")
            time.sleep(1)
        costs.append((cpu_seconds() - before) / 10)
    asked = time.monotonic()
    b.sh("ip address add 2001:db8:b::1/128 dev lo")
    a.wait_for("2001:db8:b::1")
    memory = Path(f"/proc/{a.daemon.pid}/status").read_text().partition("VmRSS:")[2].split()[0]
    print(f"start {at_start:.2f} s of CPU; idle {costs[0]:.2%}, with withdrawals {costs[1]:.2%} of a core;")
    print(f"a new route in {time.monotonic() - asked:.3f} s; RSS {memory} kB")
    assert costs[1] < 3 * costs[0]
