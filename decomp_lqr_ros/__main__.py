"""``python -m decomp_lqr_ros`` is ``decomp-lqr``."""

import sys

from decomp_lqr_ros.cli.main import main

sys.exit(main())
