"""Runs commands so that they neither see nor change the Wireshark plug-ins of this machine."""

import os
import shlex

from qosd.cli.dissector import folders_for_root


def as_a_user(home):
    """Returns a command prefix. Root keeps its files, but gets another user ID."""
    prefix = ["env", f"HOME={home}", f"WIRESHARK_PLUGIN_DIR={home}/no-global-plugins"]
    return ["unshare", "--map-user=1000", "--map-group=1000", *prefix] if os.geteuid() == 0 else prefix


def as_root(home):
    """Returns a command prefix. The global plug-in folders are private, and last as long as the command."""
    hide = 'versions=$(echo */); mount -t tmpfs tmpfs "$PWD"; cd "$PWD"; mkdir $versions'
    script = "".join(f"(cd {shlex.quote(str(each))}; {hide}); " for each in folders_for_root()) + 'exec "$@"'
    return ["unshare", "--mount", "sh", "-ec", script, "sh", "env", f"HOME={home}"]
