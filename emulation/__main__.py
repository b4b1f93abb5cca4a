"""`python -m emulation` is `qoslab`."""

import sys

from emulation.cli.main import main

sys.exit(main())
