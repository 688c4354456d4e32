# SPDX-License-Identifier: GPL-3.0-or-later
"""python -m gnuradio.epfft.cli, for where the epfft script is not on PATH."""

import sys

from . import main

if __name__ == "__main__":
    sys.exit(main())
