"""Runs `nft`. A whole firewall, read through the library, would stay in the daemon's memory."""

import os
import subprocess

_SECONDS = 5


def run_nft(*words: str) -> bytes:
    """Returns its output. Raises OSError or SubprocessError."""
    path = {"PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"}
    return subprocess.run(["nft", *words], capture_output=True, check=True, timeout=_SECONDS, env=path).stdout
