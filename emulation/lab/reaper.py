"""A process that cleans up after a Mininet script, however that script ends."""

import secrets
import shutil
import subprocess
import sys
from pathlib import Path

from emulation.lab.directory import FORMAT, LabState
from emulation.lab.ownership import end_processes


class Reaper:
    """Removes the folder, and ends every process that has the token, once the pipe to it is closed."""

    def __init__(self, folder: Path) -> None:
        self.token = secrets.token_hex(16)
        command = [sys.executable, "-m", __name__, self.token, str(folder)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)

    def finish(self) -> None:
        self._process.communicate()


if __name__ == "__main__":
    sys.stdin.read()
    end_processes(LabState(format=FORMAT, token=sys.argv[1], supervisor=None, keys={}, namespaces={}))
    shutil.rmtree(sys.argv[2])
