# SPDX-License-Identifier: GPL-3.0-or-later
"""Editors see every public name, though none loads before it is used."""

import subprocess
import sys

from typed_user import assert_mypy_sees_the_interface


def test_mypy_sees_the_checkout(tmp_path):
    assert_mypy_sees_the_interface(sys.executable, tmp_path)


def test_names_load_on_first_use():
    script = """
import sys
from gnuradio import epfft
assert set(epfft.__all__) <= set(dir(epfft))
assert not [name for name in sys.modules if name.startswith(("gnuradio.epfft.", "numpy"))]
from gnuradio.epfft import equalize
assert "gnuradio.epfft.receivers.isi" in sys.modules and "gnuradio.gr" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
