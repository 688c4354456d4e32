# SPDX-License-Identifier: GPL-3.0-or-later
"""The epfft command.

Each subcommand is a module here with `configure(parser)` and `run(args)`, which returns the exit status.
It reports a fault of the user's by raising ValueError or OSError.
"""

from __future__ import annotations

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from .. import __version__

COMMANDS = {
    "equalize": "run a single-carrier receiver over a recording",
    "simulate": "reproduce an experiment of the paper",
    "doctor": "check the installation, and tell how to mend it",
    "install-grc": "register the blocks with GNU Radio Companion",
}
_INTERRUPTED, _PIPE_CLOSED = 130, 141
"""The statuses that a shell gives a program which SIGINT or SIGPIPE has ended."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    parser = argparse.ArgumentParser(prog="epfft", description="Tools of gr-epfft.")
    parser.add_argument("--version", action="version", version=f"gr-epfft {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=text, description=text) for name, text in COMMANDS.items()
    }
    # Only the chosen module is imported, so that `doctor` runs when another one's imports are broken.
    name = parser.parse_args(argv[:1]).command
    try:
        module = importlib.import_module(f".{name.replace('-', '_')}", __name__)
        module.configure(parsers[name])
        return module.run(parser.parse_args(argv)) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it once more at exit.
        return _PIPE_CLOSED
    except (ValueError, OSError) as error:
        print(f"epfft {name}: {error}", file=sys.stderr)
    except ImportError as error:
        print(f"epfft {name}: {error}. `epfft doctor` tells what to install.", file=sys.stderr)
    except KeyboardInterrupt:
        print(f"epfft {name}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 1
