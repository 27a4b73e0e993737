"""``python -m fastcrf``."""

import sys

from fastcrf.cli.main import main

sys.exit(main())
