# SPDX-License-Identifier: GPL-3.0-or-later
"""Give the running virtual environment the project's requirements, and this checkout as gnuradio.epfft."""

import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

root, venv = Path(__file__).resolve().parents[1], Path(sys.prefix)
project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
# GNU Radio's bindings work only with the NumPy that they were built for.
wanted = [
    f"numpy=={np.__version__}",
    *project["dependencies"],
    *(name for extra in extras.values() for name in extra),
]
subprocess.run([sys.executable, "-m", "pip", "install", "-qq", "--no-warn-conflicts", *wanted], check=True)

(venv / "checkout" / "gnuradio").mkdir(parents=True, exist_ok=True)
for name in ("gnuradio/epfft", "gnuradio-stubs"):
    link = venv / "checkout" / name
    link.unlink(missing_ok=True)
    link.symlink_to(root / "python" / link.name)
Path(sysconfig.get_path("purelib"), "gr-epfft-checkout.pth").write_text(f"{venv / 'checkout'}\n")

script = venv / "bin" / "epfft"
script.write_text('#!/bin/sh\nexec "$(dirname "$(realpath "$0")")/python" -m gnuradio.epfft.cli "$@"\n')
script.chmod(0o755)
