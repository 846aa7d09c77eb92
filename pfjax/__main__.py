"""`python -m pfjax`."""

import sys

from pfjax.cli import main

sys.exit(main())
