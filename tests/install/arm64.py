# SPDX-License-Identifier: GPL-3.0-or-later
"""Debian's arm64 Python and libraries in a folder, to build against and to run under qemu-user."""

import os
import shlex
from concurrent.futures import ThreadPoolExecutor

PACKAGES = (
    *("python3-numpy", "python3-scipy", "python3-pytest", "python3-pytest-timeout", "python3-hypothesis"),
    *("libpython3-dev", "pybind11-dev", "libhwy-dev", "libfftw3-dev"),
)
COMPILER, EMULATOR = "aarch64-linux-gnu-g++", "qemu-aarch64"
PROCESSOR = "cortex-a72"  # That of a Raspberry Pi 4.


def unpack_system(shell, folder):
    """Fetch the packages from this machine's apt sources, and unpack them in `folder`. It needs no root.

    Returns a script that runs its Python, and the options with which CMake builds for that.
    """
    root, state, python = folder / "root", folder / "apt", folder / "python3"
    for part in ("lists", "archives"):
        (state / part / "partial").mkdir(parents=True)
    (state / "status").touch()  # Nothing is installed, so all dependencies come too.
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State::Lists": state / "lists",
        "Dir::State::status": state / "status",
        "Dir::Cache": state,
        "Acquire::Retries": 3,
    }
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    shell(*apt, "update")
    shell(*apt, "install", "--download-only", "--no-install-recommends", *PACKAGES)
    root.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda deb: shell("dpkg-deb", "-x", deb, root), state.glob("archives/*.deb")))
    if not (root / "lib").exists():  # Since Debian 13, packages count on this link.
        (root / "lib").symlink_to("usr/lib")

    # Installing would have linked one BLAS into the search path.
    blas = ":".join(str(root / "usr/lib/aarch64-linux-gnu" / name) for name in ("blas", "lapack"))
    qemu = [EMULATOR, "-cpu", PROCESSOR, "-L", root, "-E", f"LD_LIBRARY_PATH={blas}"]
    python.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, [*qemu, root / "usr/bin/python3"]))} "$@"\n')
    python.chmod(0o755)
    options = {
        "Python_EXECUTABLE": python,
        "CMAKE_CXX_COMPILER": COMPILER,
        "CMAKE_SYSROOT": root,
        "CMAKE_FIND_ROOT_PATH_MODE_PROGRAM": "NEVER",  # The programs in there are for arm64.
    }
    return python, [f"-D{name}={value}" for name, value in options.items()]
