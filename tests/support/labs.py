"""Labs for tests: started through the command line, and always taken down."""

import contextlib
import json
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml

from emulation.lab.directory import LabDirectory
from emulation.lab.lab import Lab
from emulation.lab.ownership import remove_lab

QOSLAB = [sys.executable, "-m", "emulation"]


def qoslab(*words, lab=None, check=True, **options):
    """Runs the command. `lab` is a Lab or a name."""
    chosen = ["--lab", getattr(lab, "name", lab)] if lab else []
    done = subprocess.run(
        [*QOSLAB, *chosen, *map(str, words)], capture_output=True, text=True, timeout=300, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not (check and done.returncode), done.stderr
    return done


def status(lab, *options):
    return json.loads(qoslab("status", "--json", *options, lab=lab).stdout)


@contextlib.contextmanager
def reserved_name():
    name = f"test-{secrets.token_hex(4)}"
    try:
        yield name
    finally:
        remove_lab(LabDirectory(name))


@contextlib.contextmanager
def running_lab(topology, *options):
    """`topology` is what `qoslab up` takes, or a dict with what a YAML file would hold."""
    with reserved_name() as name, tempfile.TemporaryDirectory() as folder:
        if isinstance(topology, dict):
            text = yaml.safe_dump(topology, sort_keys=False)
            topology = Path(folder, "topology.yaml")
            topology.write_text(text)
        qoslab("up", topology, *options, lab=name)
        yield Lab.attach(name)


@pytest.fixture
def lab_name():
    """An unused name. Whatever lab has it at the end of the test is removed."""
    with reserved_name() as name:
        yield name


@pytest.fixture
def start_lab():
    """`start_lab(topology, *options)` returns a converged Lab that lasts as long as the test."""
    with contextlib.ExitStack() as stack:
        yield lambda topology, *options: stack.enter_context(running_lab(topology, *options))
