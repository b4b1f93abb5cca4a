import sys

from qosd.cli.main import main

sys.exit(main())
