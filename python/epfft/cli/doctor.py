# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft doctor: check each part of the installation, and give the remedy for each fault.

Imports are made inside the checks, since any of them may be what is broken.
"""

from __future__ import annotations

import argparse
import importlib
import platform
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .. import __version__
from . import companion


class Finding(NamedTuple):
    """One line of the report. A "note" costs speed or a side feature; a "FAULT" keeps blocks from running."""

    subject: str
    state: str
    remedy: str = ""
    level: str = "ok"


def configure(parser: argparse.ArgumentParser) -> None:
    """Describe the exit status. There are no arguments."""
    parser.epilog = "The exit status is 1 if there is a fault."


def run(args: argparse.Namespace) -> int:
    """Print the report."""
    faults = 0
    for finding in _findings():
        print(f"{finding.level:<6}{finding.subject + ':':<14}{finding.state}")
        if finding.remedy:
            print(f"{'':<6}{'remedy:':<14}{finding.remedy}")
        faults += finding.level == "FAULT"
    return int(faults > 0)


def _findings() -> Iterator[Finding]:
    yield Finding("interpreter", f"{sys.executable}, Python {platform.python_version()}")
    yield Finding("gr-epfft", f"{__version__} in {companion.PACKAGE}")
    yield _examples()
    yield from _import_path()
    yield from _libraries()
    yield from _kernels()
    gnuradio = _gnuradio()
    yield gnuradio
    if gnuradio.level == "ok":
        yield _companion()


def _examples() -> Finding:
    """They are in the package once it is installed, and at the top of a checkout."""
    for folder in (companion.PACKAGE, companion.PACKAGE.parents[1]):
        if (folder / "examples").is_dir():
            return Finding("examples", f"{folder / 'examples'}; the manual begins at {folder / 'README.md'}")
    return Finding("examples", "are missing", "install gr-epfft again", "note")


def _try_python(code: str) -> tuple[bool, str]:
    """Run code in a new interpreter, which may crash. Return whether it worked, and its last line."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return done.returncode == 0, lines[-1] if lines else f"exit status {done.returncode}"


def _import_path() -> Iterator[Finding]:
    """The epfft script of a CMake install finds its package even where flowgraphs do not."""
    worked, found = _try_python("from gnuradio import epfft; print(epfft.__path__[0])")
    if not worked or Path(found).resolve() != companion.PACKAGE:
        state = (
            f"Python imports another copy, in {found}" if worked else "Python does not find gnuradio.epfft"
        )
        yield Finding("import path", state, f"export PYTHONPATH={companion.PACKAGE.parents[1]}", "FAULT")


def _libraries() -> Iterator[Finding]:
    versions = []
    for name in ("numpy", "scipy", "matplotlib", "sigmf", "soundfile", "threadpoolctl", "tqdm"):
        try:
            versions.append(f"{name} {importlib.import_module(name).__version__}")
        except (ImportError, ValueError) as error:  # ValueError: built for another NumPy.
            vital = name in ("numpy", "scipy")
            state = f"{error}" + ("" if vital else "; the blocks run without it, some commands do not")
            remedy = f"install python3-{name} from the distribution, or: pip install {name}"
            yield Finding(name, state, remedy, "FAULT" if vital else "note")
    yield Finding("libraries", ", ".join(versions))


def _kernels() -> Iterator[Finding]:
    try:
        from ..kernels.backend import backend, native_error, simd_level
    except (ImportError, ValueError) as error:
        yield Finding("backend", str(error), "mend what is named above, or unset EPFFT_BACKEND", "FAULT")
        return
    if backend() == "native":
        yield Finding("backend", "native (C++ kernels)")
    elif native_error() is None:
        yield Finding("backend", "numpy, as EPFFT_BACKEND asks", "unset EPFFT_BACKEND for full speed", "note")
    else:
        built = any(companion.PACKAGE.glob("_native*"))
        cause = f"did not load: {native_error()}" if built else "were not built"
        remedy = (
            "install g++, python3-dev, pybind11-dev, libhwy-dev and libfftw3-dev, "
            "then install gr-epfft again for this interpreter, with EPFFT_KERNELS on"
        )
        yield Finding("backend", f"numpy (the slower NumPy twins); the C++ kernels {cause}", remedy, "note")
    yield Finding("SIMD", simd_level() or "none without the C++ kernels")


def _gnuradio() -> Finding:
    # Passing an array through a binding shows a NumPy that GNU Radio was not built for.
    worked, answer = _try_python(
        "from gnuradio import gr, blocks; import numpy, pmt\n"
        "assert pmt.to_python(pmt.to_pmt(numpy.ones(2, 'complex64'))).sum() == 2; print(gr.version())"
    )
    if worked and answer.lstrip("v").startswith("3.10"):
        return Finding("GNU Radio", answer)
    if worked:
        return Finding("GNU Radio", answer, "the blocks are made for GNU Radio 3.10", "note")
    present, _ = _try_python("import gnuradio; assert gnuradio.__file__")
    if present:
        remedy = (
            "most often pip has put another NumPy over the one GNU Radio needs: pip uninstall numpy scipy"
        )
    else:
        remedy = (
            "install GNU Radio 3.10 (apt install gnuradio), then install gr-epfft in a venv made from its "
            "Python: /usr/bin/python3 -m venv --system-site-packages FOLDER"
        )
    return Finding(
        "GNU Radio", f"does not import, so only the array functions work: {answer}", remedy, "FAULT"
    )


def _companion() -> Finding:
    try:
        shipped, visible = companion.shipped_blocks(), companion.visible_blocks()
    except (ImportError, OSError) as error:
        return Finding("Companion", str(error), "install the package that is named", "FAULT")
    if missing := [file for file in shipped if file.name not in visible]:
        state = f"does not find {len(missing)} of the {len(shipped)} blocks"
        return Finding("Companion", state, "epfft install-grc", "FAULT")
    for file in shipped:
        if (found := visible[file.name]).read_bytes() != file.read_bytes():
            remedy = f"delete {found.parent / companion.BLOCK_FILES}, then: epfft install-grc"
            return Finding("Companion", f"uses {found}, from another version", remedy, "FAULT")
    state = f"finds {len(shipped)} blocks in {visible[shipped[0].name].parent}"
    return Finding("Companion", f"{state}; start it with: {companion.launch_command()}")
