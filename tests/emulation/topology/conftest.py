import os
from pathlib import Path

import pytest

from emulation.topology.sources import load_topology


@pytest.fixture
def samples():
    if not os.environ.get("QOSD_SAMPLES"):
        pytest.skip("QOSD_SAMPLES does not name the folder of published files")
    return Path(os.environ["QOSD_SAMPLES"])


@pytest.fixture
def load(tmp_path):
    """Saves text or bytes as a file, and loads that."""

    def load(content, name="net.yaml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_topology(str(tmp_path / name))

    return load
