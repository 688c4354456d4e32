# SPDX-License-Identifier: GPL-3.0-or-later
"""A copy of the working tree, and a shell that knows nothing of this checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def shell(tmp_path_factory):
    """shell(*words, check=True, **variables) runs a command in an empty folder and returns all it printed."""
    folder = tmp_path_factory.mktemp("elsewhere")
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("GRC_", "EPFFT_", "PYTHON", "GIT_"))}
    clean["PATH"] = os.pathsep.join(
        p for p in clean["PATH"].split(os.pathsep) if not p.startswith(sys.prefix)
    )
    # The compiler of ./dev test, so that ccache has the objects already.
    clean["CXX"] = os.environ.get("CXX", "c++")
    clean["CMAKE_BUILD_PARALLEL_LEVEL"] = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL", str(os.cpu_count()))

    def run(*words, check=True, **variables):
        done = subprocess.run(
            list(map(str, words)),
            cwd=folder,
            env=clean | {name: str(value) for name, value in variables.items()},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        assert not (check and done.returncode), f"{' '.join(done.args)}\n{done.stdout}"
        return done.stdout

    return run


@pytest.fixture(scope="session")
def source(shell, tmp_path_factory):
    """A git repository of the working tree, uncommitted changes included."""
    copy = tmp_path_factory.mktemp("source")
    for name in shell("git", "-C", ROOT, "ls-files", "-coz", "--exclude-standard").split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    shell(*git, "init")
    shell(*git, "add", ".")
    shell(*git, "commit", "--no-gpg-sign", "--no-verify", "-m", "Copy the working tree")
    return copy


@pytest.fixture(scope="session")
def system_python():
    """The interpreter that .venv was made from."""
    return Path(sys.executable).resolve()


@pytest.fixture
def cmake_install(shell, source, tmp_path):
    """cmake_install(*options) installs to tmp_path. It returns the folder for PYTHONPATH, and CMake's log."""

    def install(*options):
        build = source / "build" / tmp_path.name
        log = shell("cmake", "-S", source, "-B", build, *options)
        shell("cmake", "--build", build)
        shell("cmake", "--install", build, "--prefix", tmp_path)
        (package,) = tmp_path.glob("lib*/python*/*-packages")
        return package, log

    return install
