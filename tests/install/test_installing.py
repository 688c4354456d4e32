# SPDX-License-Identifier: GPL-3.0-or-later
"""Each way of installing, tried outside the checkout."""

import re
import shutil
import zipfile
from pathlib import Path

import pytest

pytestmark = [pytest.mark.install, pytest.mark.timeout(1800)]

SMOKE = Path(__file__).with_name("smoke.py")
BUILD_DIR = "--config-settings=build-dir=build/pip"  # As deep as ./dev's, for ccache.


@pytest.fixture
def venv(shell, system_python, tmp_path):
    """The bin folder of a new venv that sees GNU Radio."""
    shell(system_python, "-m", "venv", "--system-site-packages", tmp_path / "venv")
    return tmp_path / "venv" / "bin"


@pytest.fixture(scope="module")
def wheel(shell, source, system_python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    shell(system_python, "-m", "venv", folder)
    shell(folder / "bin" / "pip", "wheel", "--no-deps", BUILD_DIR, "-w", folder, source)
    (built,) = folder.glob("*.whl")
    return built


def test_cmake_install(cmake_install, shell, system_python, tmp_path):
    package, _ = cmake_install()
    assert f"native in {package}" in shell(system_python, SMOKE, "blocks", PYTHONPATH=package)

    doctor, blocks = (tmp_path / "bin" / "epfft", "doctor"), tmp_path / "share/gnuradio/grc/blocks"
    assert f"export PYTHONPATH={package}" in shell(*doctor, check=False, HOME=tmp_path)
    assert "finds 8 blocks" in shell(*doctor, HOME=tmp_path, PYTHONPATH=package, GRC_BLOCKS_PATH=blocks)


def test_wheel_beside_gnuradio(wheel, venv, shell, source, tmp_path):
    assert "gnuradio/__init__.py" not in zipfile.ZipFile(wheel).namelist()
    shell(venv / "pip", "install", wheel)
    assert f"native in {tmp_path}" in shell(venv / "python", SMOKE, "blocks")

    assert str(venv / "python") in shell(venv / "epfft", "install-grc", HOME=tmp_path)
    assert "FAULT" not in shell(venv / "epfft", "doctor", HOME=tmp_path)
    example = source / "examples" / "isi_equalizer.grc"
    shell(venv / "python", shutil.which("grcc"), "-o", tmp_path, example, HOME=tmp_path)
    assert "epfft.isi_equalizer(" in (tmp_path / "isi_equalizer_example.py").read_text()


def test_wheel_with_numpy_2_and_no_gnuradio(wheel, shell, system_python, tmp_path):
    shell(system_python, "-m", "venv", tmp_path)
    python, epfft = tmp_path / "bin" / "python", tmp_path / "bin" / "epfft"
    shell(python, "-m", "pip", "install", "--no-compile", wheel, "numpy>=2")
    for backend in ("native", "numpy"):
        assert f"{backend} in {tmp_path}" in shell(python, SMOKE, EPFFT_BACKEND=backend)
    assert "cannot import GNU Radio" in shell(python, SMOKE, "blocks", check=False)
    assert "--system-site-packages" in shell(epfft, "doctor", check=False)
    shell(epfft, "simulate", "isi", "--blocks", "1", "--snr", "3", "-o", tmp_path)
    assert (tmp_path / "isi.png").is_file()


def test_pip_from_a_git_url(venv, shell, source, tmp_path):
    # The wheel is built with PyPI's pybind11. Here that of ./dev saves compiling the bindings a third time.
    cache = (Path(__file__).parents[2] / "build/dev/CMakeCache.txt").read_text()
    pybind11 = "--config-settings=cmake.define.pybind11_DIR=" + re.findall("pybind11_DIR:PATH=(.*)", cache)[0]
    shell(venv / "pip", "install", BUILD_DIR, pybind11, f"git+{source.as_uri()}")
    assert f"native in {tmp_path}" in shell(venv / "python", SMOKE, "blocks")


def test_pip_with_no_compiler(venv, shell, source, tmp_path):
    log = shell(venv / "pip", "install", "-v", source, CC=tmp_path / "absent", CXX=tmp_path / "absent")
    assert "NumPy twins" in log and "C++ compiler" in log
    output = shell(venv / "python", SMOKE, "blocks")
    assert f"numpy in {tmp_path}" in output and "NumPy twins" in output
    assert "were not built" in shell(venv / "epfft", "doctor", check=False, HOME=tmp_path)


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        ("-DEPFFT_KERNELS=OFF", "EPFFT_KERNELS is off"),
        ("-DCMAKE_DISABLE_FIND_PACKAGE_pybind11=ON", "pybind11"),
    ],
)
def test_cmake_without_kernels(option, reason, cmake_install, shell, system_python):
    package, log = cmake_install(option)
    assert "NumPy twins" in log and reason in log
    assert f"numpy in {package}" in shell(system_python, SMOKE, "blocks", PYTHONPATH=package)
