"""Installed outside the checkout, from a wheel and from a git URL, the project runs the same lab."""

import json
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.support.tools import unavailable

pytestmark = pytest.mark.namespaces("git", "ping")

CHECKOUT = Path(__file__).parent.parent
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
CUSTOM_FILE = "from mininet.topo import LinearTopo\ntopos = {'line': lambda: LinearTopo(3)}\n"
OFFLINE = ["--no-index", "--no-build-isolation"]


def run(*command, folder, typed=None):
    environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": str(folder)}
    done = subprocess.run(
        command, cwd=folder, env=environment, input=typed, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def lend(requirements, site):
    """Links in what these need and no more: nothing is downloaded, and an undeclared import still fails."""
    for requirement in map(Requirement, requirements):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            found = distribution(requirement.name)
            for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
                if not (site / top).exists():
                    (site / top).symlink_to(found.locate_file(top))
            lend(found.requires or [], site)


def wheel(folder, site):
    run(*PIP, "wheel", *OFFLINE, "--no-deps", CHECKOUT, folder=folder)
    return next(folder.glob("ospf_qosd-*.whl"))


def git_url(folder, site):
    if not (CHECKOUT / ".git").exists():
        unavailable("this copy is not a git repository")
    (folder / ".gitconfig").write_text("[safe]\ndirectory = *\n")  # Under sudo it is another user's.
    lend(PROJECT["build-system"]["requires"], site)
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_it_runs_the_fish(source, tmp_path, lab_name):
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    lend(PROJECT["project"]["dependencies"], site)
    run(*PIP, "--python", home / "bin/python", "install", *OFFLINE, source(tmp_path, site), folder=tmp_path)
    assert (site / "emulation/view/page/index.html").is_file()

    def qoslab(*words, typed=None):
        return run(home / "bin/qoslab", "--lab", lab_name, *words, folder=tmp_path, typed=typed)

    qoslab("up", "fish")
    status = json.loads(qoslab("status", "--json", "--wait"))
    assert (status["converged"], len(status["routers"]), len(status["links"])) == (True, 8, 8)
    daemon = Path(f"/proc/{status['routers'][0]['pids'][0]}")
    assert str(home) in (daemon / "cmdline").read_text()
    # Five routers lie on the short path.
    assert "ttl=59" in qoslab("exec", "h1", "--", "ping", "-c", "1", "-w", "10", "h6")
    qoslab("down")
    assert not Path(status["routers"][0]["log"]).exists()
    (tmp_path / "custom.py").write_text(CUSTOM_FILE)
    qoslab("up", "custom.py")
    assert "0% dropped (6/6 received)" in qoslab("cli", typed="pingall\n")
