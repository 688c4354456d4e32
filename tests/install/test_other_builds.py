# SPDX-License-Identifier: GPL-3.0-or-later
"""The kernels under the sanitizers, and for another processor."""

import os
import platform
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from gnuradio.epfft.kernels.backend import simd_level

pytestmark = [pytest.mark.install, pytest.mark.timeout(1800)]


def test_kernel_tests_pass_under_asan_and_ubsan(cmake_install, shell, source):
    # All instruction sets share one source, and building each of them would take minutes.
    flags = "-DHWY_COMPILE_ONLY_STATIC" + (" -march=haswell -maes" if "AVX" in (simd_level() or "") else "")
    package, _ = cmake_install("-DEPFFT_SANITIZE=ON", f"-DCMAKE_CXX_FLAGS={flags}")
    (module,) = package.glob("gnuradio/epfft/_native*")
    assert b"__asan_report" in module.read_bytes() and b"__ubsan_handle" in module.read_bytes()
    # Python is not built with ASan, so it must load first, and it needs libstdc++ to pass exceptions on.
    libraries = [shell("c++", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")]
    output = shell(
        *(sys.executable, "-m", "pytest", "--capture=sys", source / "tests" / "kernels"),
        PYTHONPATH=package,
        EPFFT_BACKEND="native",
        LD_PRELOAD=" ".join(libraries),
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert f"native backend, from {package}" in output and " passed" in output


def test_kernels_compile_for_aarch64(shell, source, tmp_path):
    compiler = "c++" if platform.machine() == "aarch64" else "aarch64-linux-gnu-g++"
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    flags = ["-std=c++17", "-O0", "-Wall", "-Wextra", "-Wno-psabi", "-Werror", "-idirafter", "/usr/include"]
    flags += [f"-I{source / folder}" for folder in ("include", "lib", ".")]

    def build(file):
        shell(compiler, *flags, "-c", file, "-o", tmp_path / f"{file.stem}.o")
        return (tmp_path / f"{file.stem}.o").read_bytes()

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = list(pool.map(build, source.glob("lib/*.cc")))
    assert any(b"N_NEON" in code for code in objects)
