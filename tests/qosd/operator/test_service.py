"""The manual's steps for the service, as far as they go without systemd."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.qosd.operator.premises import cable
from tests.qosd.test_hardening import TWO_CAPABILITIES
from tests.support.boxes import QOSD
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

MANUAL = Path(__file__).parents[3] / "docs" / "operating.md"


def test_the_commands_find_its_socket_and_two_capabilities_are_enough_for_the_sysctl(premises):
    router, other = premises.routers(2)
    cable(router, other, "e0")
    line = re.search(r"^control_socket = .*", MANUAL.read_text(), re.MULTILINE)[0]
    router.config.write_text(re.sub("control_socket = .*", line, router.configure("e0").config.read_text()))
    private_run = 'mount -t tmpfs tmpfs /run; mkdir /run/qosd; touch -d yesterday /run/qosd.sock; exec "$@"'
    router.start("unshare", "-m", "sh", "-ec", private_run, "sh", *TWO_CAPABILITIES)
    poll(lambda: "interface lo" in router.log.read_text(), "the start")
    show = ["nsenter", "-m", "-t", str(router.daemon.pid), f"--wd={Path.cwd()}", *QOSD, "show", "summary"]
    environment = {name: value for name, value in os.environ.items() if name != "QOSD_SOCKET"}
    assert "10.0.0.1" in subprocess.check_output(show, text=True, env=environment)
    assert int(router.sh("sysctl -n net.ipv6.conf.e0.ignore_routes_with_linkdown"))
