"""``python -m fdloc``."""

import sys

from fdloc.cli import main

sys.exit(main())
