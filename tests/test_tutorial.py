"""Runs the tutorial's commands, and looks for what each block says that it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.wireshark import as_root

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"
READING_SECONDS = 6  # Longer than the dead interval.


@pytest.mark.namespaces("tshark")
@pytest.mark.parametrize("pause_after", ["fail", pytest.param("*", marks=pytest.mark.slow)])
def test_the_tutorial_does_what_it_says_at_a_reader_s_pace(tmp_path, lab_name, pause_after):
    blocks = re.findall(r"```sh\n(.*?)```", TUTORIAL.read_text(), re.DOTALL)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    # The lab gets a name of its own, so that the test meets no other lab on the machine.
    preamble = f'qoslab() {{ command qoslab --lab {lab_name} "$@"; '
    preamble += f"case $1 in {pause_after}) sleep {READING_SECONDS}; esac; }}\n"
    assert len(blocks) > 10
    for block in blocks:
        command = [*(as_root(tmp_path) if "--install" in block else []), "bash", "-ec", preamble + block]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, block + done.stderr
        for expected in re.findall(r"# shows: (.*)", block):
            assert expected in done.stdout, block + done.stdout
