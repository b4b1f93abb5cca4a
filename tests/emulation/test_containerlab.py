"""The containerlab export. containerlab itself is not run: namespaces take the place of its containers."""

import contextlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.labs import qoslab
from tests.support.machines import ENVIRONMENT, Machine
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS

MIXED = {
    "routers": {"New York": {}, "7": {"daemon": "frr"}, "host": {"daemon": "bird"}, "new.york": {}},
    "links": [
        {"ends": ["New York", "7", "host"]},
        {"ends": ["host", "new.york"], "bandwidth": "5Mbit", "delay": "5ms"},
    ],
    "hosts": {"{{ $(北京) }}": "7", "Zürich": "new.york"},
    "classes": [{"name": "video", "dscp": 34, "bandwidth": "4Mbit", "algorithm": "wsp"}],
    "bfd": True,
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The folder, its topology, and each node's name there by its name here."""
    folder = tmp_path_factory.mktemp("export")
    (folder / "My Lab.yaml").write_text(json.dumps(MIXED))
    answer = json.loads(qoslab("export", folder / "My Lab.yaml", "--out", folder / "out", "--json").stdout)
    description = yaml.safe_load(Path(answer["topology"]).read_text())
    assert description.keys() == {"name", "topology"}
    assert description["name"] == "my-lab"
    return folder / "out", description["topology"], {node["name"]: node["node"] for node in answer["nodes"]}


def test_the_topology_has_every_node_and_cable_under_names_that_kubernetes_takes(exported):
    folder, topology, names = exported
    assert list(topology["nodes"]) == list(names.values())
    assert all(re.fullmatch("[a-z]([a-z0-9-]*[a-z0-9])?", name) for name in topology["nodes"])
    assert [link["endpoints"] for link in topology["links"]] == [
        ["new-york--r1:e0", "lan1:e0"],
        ["n7:e0", "lan1:e1"],
        ["host--r3:e0", "lan1:e2"],
        ["host--r3:e1", "new-york--r4:e0"],
        ["n7:e1", "node--h1:e0"],
        ["new-york--r4:e1", "zurich:e0"],
    ]
    bound = {folder / bind.split(":")[0] for node in topology["nodes"].values() for bind in node["binds"]}
    assert bound == set(folder.glob("nodes/*/*"))


def test_the_qosd_of_the_image_accepts_its_configurations_with_the_libraries_listed(exported):
    folder, *_ = exported
    listed = [line.split("==")[0] for line in (folder / "image/requirements.txt").read_text().split()]
    script = (
        "import sys; before = set(sys.modules); import qosd.daemon.main, qosd.cli.main\n"
        "assert not any(qosd.cli.main.main(['check', each]) for each in sys.argv[1:])\n"
        "files = {name: str(sys.modules[name]) for name in set(sys.modules) - before}\n"
        "print(qosd.__file__, *{name.split('.')[0] for name in files if 'site-packages' in files[name]})"
    )
    configurations = list(folder.glob("nodes/*/qosd.toml"))
    assert len(configurations) == 2
    command = [sys.executable, "-B", "-c", script, *configurations]
    done = subprocess.run(command, cwd=folder / "image", capture_output=True, text=True, check=True)
    source, *imported = done.stdout.splitlines()[-1].split()
    assert Path(source).is_relative_to(folder)
    assert "msgspec" in imported
    # msgspec uses typing_extensions, and pyroute2 uses psutil, only if it is there.
    assert set(imported) - {"typing_extensions", "psutil"} <= {name.replace("-", "_") for name in listed}
    copied = re.findall(r"^COPY (\S+)", (folder / "image/Dockerfile").read_text(), re.MULTILINE)
    assert {*copied, "Dockerfile"} == {path.name for path in (folder / "image").iterdir()}


@pytest.mark.namespaces(*STOCK_ROUTERS, "vtysh")
def test_frr_and_bird_accept_their_configurations(exported):
    folder, *_ = exported
    with Machine() as machine:
        machine.run("bird", "-p", "-c", folder / "nodes/host--r3/bird.conf")
        for name in ("ospf6d", "bfdd"):
            machine.run("vtysh", "--dryrun", "--inputfile", folder / f"nodes/n7/{name}.conf")


def test_nothing_is_overwritten_and_an_image_name_stays_a_name(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "not an empty folder" in qoslab("export", "fish", "--out", tmp_path, check=False).stderr
    done = qoslab("export", "fish", "--out", tmp_path / "new", "--image", "${X}", check=False)
    assert "cannot name an image" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["notes"]


@pytest.mark.slow
@pytest.mark.namespaces(*STOCK_ROUTERS, "nsenter")
def test_the_nodes_route_when_they_are_started_and_cabled_as_the_topology_says(exported):
    folder, topology, names = exported
    environment = ENVIRONMENT | {"PATH": f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}"}
    with contextlib.ExitStack() as processes, contextlib.ExitStack() as stack:
        machines = {name: stack.enter_context(Machine()) for name in topology["nodes"]}
        for name, node in topology["nodes"].items():
            script = "mount -t tmpfs tmpfs /srv; mount -t tmpfs tmpfs /var/tmp; mkdir /srv/qoslab\n"
            script += "touch /run/hosts; mount --bind /run/hosts /etc/hosts\n"
            for source, target, mode in (bind.split(":") for bind in node["binds"]):
                script += f"touch {target}; mount --bind -o {mode} {folder / source} {target}\n"
            machines[name].shell(script)
            command = machines[name].command(*shlex.split(node["cmd"]))
            processes.enter_context(subprocess.Popen(command, env=environment))
        for link in topology["links"]:
            (a, near), (b, far) = (end.split(":") for end in link["endpoints"])
            machines[a].cable(near, machines[b], far, "mtu 9500")
            machines[a].run("ip", "link", "set", near, "up")
            machines[b].run("ip", "link", "set", far, "up")

        def reaches(target):
            ping = ["ping", "-c", "1", "-W", "0.5", "-s", "1452", "-M", "do", target]
            return machines[names["{{ $(北京) }}"]].run(*ping, check=False).returncode == 0

        for target in ("zürich".encode("idna").decode(), "new-york", "host"):
            poll(lambda target=target: reaches(target), f"a way to {target}", timeout=40, interval=0.3)
        assert "rate 5Mbit" in machines[names["new.york"]].shell("tc class show dev e0")
