"""Outside tools and sample files that a test needs."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from emulation.lab.directory import search_path

STOCK_ROUTERS = ("/usr/lib/frr/ospf6d", "bird")


def unavailable(reason):
    """Skips, except in CI, where a skipped test would hide a broken set-up."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_tools(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool, path=search_path())]:
        unavailable(f"not installed: {', '.join(missing)}")


def frr_version():
    text = subprocess.check_output([STOCK_ROUTERS[0], "--version"], text=True)
    return tuple(map(int, re.search(r"version (\d+)\.(\d+)", text).groups()))


def sample(name):
    if not os.environ.get("QOSD_SAMPLES"):
        pytest.skip("QOSD_SAMPLES does not name the folder of sample files")
    return Path(os.environ["QOSD_SAMPLES"], name)
