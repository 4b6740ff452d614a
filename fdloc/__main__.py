"""``python -m fdloc``."""

import sys

from .cli import main

sys.exit(main())
