"""Tests of what only Debian's own kernel has. `scripts/test-qemu` runs them; other runs leave them out.

A new file here can use every fixture and helper of the other tests, `start_lab` included. The guest is
emulated and some twenty times slower, so give each wait a long deadline, and OSPF a long dead interval.
"""

import os

collect_ignore_glob = [] if os.environ.get("QOSD_QEMU") else ["test_*.py"]
