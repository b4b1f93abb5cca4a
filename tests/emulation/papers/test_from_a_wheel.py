"""All five run from an installed package, outside the checkout."""

import json
import os
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

from emulation.papers import PAPERS
from tests.test_installed import OFFLINE, PIP, PROJECT, lend, run, wheel


@pytest.mark.slow
def test_every_paper(tmp_path):
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    lend(PROJECT["project"]["dependencies"], site)
    run(*PIP, "--python", home / "bin/python", "install", *OFFLINE, wheel(tmp_path, site), folder=tmp_path)
    environment = {key: value for key, value in os.environ.items() if key == "QOSLAB_JOBS"}
    for name in PAPERS:
        words = ["paper", name, "--quick", "--seeds", "1", "--json", "--out", name]
        printed = subprocess.check_output([home / "bin/qoslab", *words], cwd=tmp_path, env=environment)
        results = json.loads((tmp_path / name / "results.json").read_text())
        assert json.loads(printed) == results and len(results["claims"]) >= 4
        assert (tmp_path / name / "report.html").read_text().count("<svg") == len(results["charts"])
