# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft install-grc: copy the block descriptions to where Companion looks. pip cannot put them there."""

from __future__ import annotations

import argparse
import shutil
from pathlib import Path

from . import companion


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("--folder", type=Path, help="where to put them (default: Companion's user folder)")
    parser.add_argument("--remove", action="store_true", help="take them away again")


def run(args: argparse.Namespace) -> None:
    """Replace the descriptions in the folder by those of this installation."""
    files = companion.shipped_blocks()
    folder = args.folder or companion.user_folder() / "epfft"
    if folder.resolve() == files[0].parent.resolve():
        raise ValueError(f"{folder} holds this installation's own descriptions")
    for old in folder.glob(companion.BLOCK_FILES):
        old.unlink()
    if args.remove:
        print(f"Removed the blocks from {folder}.")
        return
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    print(f"Put {len(files)} blocks in {folder}.")
    print(f"Start Companion with: {companion.launch_command()}")
