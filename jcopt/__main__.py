"""`python -m jcopt`."""

import sys

from jcopt.cli import main

sys.exit(main())
