"""A process that copies packets between two tun devices, whose file descriptors are its arguments."""

import contextlib
import os
import select
import sys

if __name__ == "__main__":
    one, two = map(int, sys.argv[1:])
    while True:
        for ready in select.select([one, two], [], [])[0]:
            with contextlib.suppress(OSError):  # The other device is down.
                os.write(two if ready == one else one, os.read(ready, 65536))
