# SPDX-License-Identifier: GPL-3.0-or-later
"""Each way of installing, tried outside the checkout."""

import email
import re
import shutil
import zipfile
from pathlib import Path

import pytest
from typed_user import assert_mypy_sees_the_interface

pytestmark = [pytest.mark.install, pytest.mark.timeout(1800)]

SMOKE = Path(__file__).with_name("smoke.py")
BUILD_DIR = "--config-settings=build-dir=build/pip"  # As deep as ./dev's, for ccache.
TEST_TOOLS = "pytest", "pytest-timeout", "hypothesis"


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


def test_wheel_has_the_readme_the_examples_and_its_metadata(wheel, source):
    archive = zipfile.ZipFile(wheel)
    (info,) = (path for path in zipfile.Path(archive).iterdir() if path.name.endswith(".dist-info"))
    metadata = email.message_from_string((info / "METADATA").read_text("utf-8"))
    assert metadata.get_payload().strip() == (source / "README.md").read_text().strip()
    assert metadata["Description-Content-Type"] == "text/markdown"
    assert metadata["License-Expression"] == "GPL-3.0-or-later" and (info / "licenses/LICENSE").is_file()
    assert "Typing :: Typed" in metadata.get_all("Classifier") and "gnuradio" in metadata["Keywords"]
    for file in (source / "README.md", *source.glob("examples/*.*"), *source.glob("docs/**/*.*")):
        assert archive.read(f"gnuradio/epfft/{file.relative_to(source)}") == file.read_bytes()


def test_wheel_beside_gnuradio(wheel, venv, shell, tmp_path):
    assert "gnuradio/__init__.py" not in zipfile.ZipFile(wheel).namelist()
    shell(venv / "pip", "install", wheel)
    assert f"native in {tmp_path}" in shell(venv / "python", SMOKE, "blocks")

    assert str(venv / "python") in shell(venv / "epfft", "install-grc", HOME=tmp_path)
    report = shell(venv / "epfft", "doctor", HOME=tmp_path)
    examples = Path(re.findall("examples: +(.*);", report)[0])
    assert "FAULT" not in report and examples.is_relative_to(venv.parent)
    example = next(x for x in sorted(examples.glob("*.grc")) if "id: epfft_" in x.read_text())
    shell(venv / "python", shutil.which("grcc"), "-o", tmp_path, example, HOME=tmp_path)
    assert any(re.search(r"= epfft\.\w+\(", script.read_text()) for script in tmp_path.glob("*.py"))
    assert_mypy_sees_the_interface(venv / "python", tmp_path)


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


def test_pip_on_the_default_python_with_its_latest_numpy(shell, source, tmp_path):
    """The first python3 on PATH is often newer than GNU Radio's."""
    shell("python3", "-m", "venv", tmp_path)
    python = tmp_path / "bin" / "python"
    shell(python, "-m", "pip", "install", "--no-compile", f"{BUILD_DIR}-default", source, *TEST_TOOLS)
    for backend in ("native", "numpy"):
        assert f"{backend} in {tmp_path}" in shell(python, "-W", "error", SMOKE, EPFFT_BACKEND=backend)
    shell(python, "-m", "pytest", source / "tests" / "kernels", EPFFT_BACKEND="native")


def test_pip_from_a_git_url(venv, shell, source, tmp_path):
    # The wheel is built with PyPI's pybind11. Here that of ./dev saves compiling the bindings a third time.
    cache = (Path(__file__).parents[2] / "build/dev/CMakeCache.txt").read_text()
    pybind11 = "--config-settings=cmake.define.pybind11_DIR=" + re.findall("pybind11_DIR:PATH=(.*)", cache)[0]
    shell(venv / "pip", "install", BUILD_DIR, pybind11, f"git+{source.as_uri()}")
    assert f"native in {tmp_path}" in shell(venv / "python", SMOKE, "blocks")


def test_pip_from_an_sdist_with_no_compiler(venv, shell, source, tmp_path):
    shell(venv / "pip", "install", "build")
    shell(venv / "python", "-m", "build", "--sdist", "-o", tmp_path, source)
    (sdist,) = tmp_path.glob("*.tar.gz")
    log = shell(venv / "pip", "install", "-v", sdist, CC=tmp_path / "absent", CXX=tmp_path / "absent")
    assert "NumPy twins" in log and "C++ compiler" in log
    output = shell(venv / "python", SMOKE, "blocks")
    assert f"numpy in {tmp_path}" in output and "NumPy twins" in output
    report = shell(venv / "epfft", "doctor", check=False, HOME=tmp_path)
    assert "were not built" in report and "the manual begins" in report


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
