# SPDX-License-Identifier: GPL-3.0-or-later
"""The kernels under the sanitizers, and on another processor."""

import platform
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from gnuradio.epfft.kernels.backend import simd_level
from install import arm64

pytestmark = [pytest.mark.install, pytest.mark.timeout(1800)]


def test_kernel_tests_pass_under_asan_and_ubsan(cmake_install, shell, source):
    # All instruction sets share one source, and building each of them would take minutes.
    flags = "-DHWY_COMPILE_ONLY_STATIC" + (" -march=haswell -maes" if "AVX" in (simd_level() or "") else "")
    package, _ = cmake_install("-DEPFFT_SANITIZE=ON", "-DEPFFT_WERROR=ON", f"-DCMAKE_CXX_FLAGS={flags}")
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


@pytest.mark.skipif(platform.machine() == "aarch64", reason="./dev test runs them on this processor itself")
def test_kernel_tests_pass_on_aarch64(cmake_install, shell, source):
    if missing := [name for name in ("apt-get", arm64.COMPILER, arm64.EMULATOR) if not shutil.which(name)]:
        pytest.skip(f"{' and '.join(missing)} not installed")
    python, options = arm64.unpack_system(shell, source / "build" / "arm64")
    package, _ = cmake_install("-DEPFFT_WERROR=ON", *options)
    assert any(package.glob("gnuradio/epfft/_native*aarch64*"))

    def run(files):
        words = python, "-m", "pytest", "-v", "-p", "no:cacheprovider", *files
        return shell(*words, PYTHONPATH=package, EPFFT_BACKEND="native")

    # The emulator uses one core, so two of them share the files.
    files = sorted(source.glob("tests/kernels/test_*.py"))
    with ThreadPoolExecutor(2) as pool:
        output = "".join(pool.map(run, [files[::2], files[1::2]]))
    assert f"native backend, from {package}" in output and "SKIPPED" not in output
    assert re.search(r"test_kernels_add_in_vectors_of_that_width\[NEON\w*\] PASSED", output)
