# SPDX-License-Identifier: GPL-3.0-or-later
"""Where GNU Radio Companion looks for blocks, and which Python it runs."""

from __future__ import annotations

import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parents[1]
BLOCK_FILES = "epfft_*.block.yml"


def shipped_blocks() -> list[Path]:
    """Return the block descriptions of this installation or checkout."""
    for folder in (PACKAGE / "grc", PACKAGE.parents[1] / "grc"):
        if files := sorted(folder.glob(BLOCK_FILES)):
            return files
    raise FileNotFoundError(f"{PACKAGE / 'grc'} holds no block descriptions; install gr-epfft again")


def _config() -> Any:
    from gnuradio import gr
    from gnuradio.grc.core.Config import Config

    return Config(version=gr.version(), prefs=gr.prefs())


def user_folder() -> Path:
    """Return the folder of the user's own blocks. It differs between versions of GNU Radio."""
    return Path(_config().hier_block_lib_dir)


def visible_blocks() -> dict[str, Path]:
    """Return the descriptions of our blocks that Companion would use, by file name. The last found wins."""
    return {file.name: file for folder in _config().block_paths for file in Path(folder).rglob(BLOCK_FILES)}


def launch_command() -> str:
    """Return the shortest command that starts a Companion able to import this very package."""
    script = shutil.which("gnuradio-companion")
    if script is None:
        return "gnuradio-companion"
    with open(script, errors="replace") as file:
        interpreter = file.readline().removeprefix("#!").split()
    probe = "import os; from gnuradio import epfft; print(os.path.realpath(epfft.__path__[0]))"
    try:
        found = subprocess.run(
            [*interpreter, "-c", probe], capture_output=True, text=True, check=False
        ).stdout
    except OSError:
        found = ""
    if found.strip() == str(PACKAGE):
        return "gnuradio-companion"
    return shlex.join([sys.executable, script])
