# SPDX-License-Identifier: GPL-3.0-or-later
"""Fixtures for every test."""

import os

import pytest
from gnuradio.epfft.kernels.backend import native_error, use_backend
from gnuradio.epfft.sim.data import MissingData, load
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

_FORCED = os.environ.get("EPFFT_BACKEND")


def pytest_report_header():
    from gnuradio import epfft

    return f"gr-epfft: {epfft.backend()} backend, from {os.path.dirname(epfft.__file__)}"


def pytest_collection_modifyitems(config, items):
    """The twins are slow, and tests/kernels holds them to the kernels. One scene shows that they fit in."""
    firsts, others = {}, []
    for item in items if _FORCED == "numpy" else ():
        first = firsts.setdefault((item.path, item.originalname), item)
        if first is not item and item.get_closest_marker("many_scenes"):
            others.append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item not in others]


@pytest.fixture(params=[_FORCED] if _FORCED else ["native", "numpy"])
def backend(request):
    """Run the test on each backend, or on the one that EPFFT_BACKEND names."""
    if request.param == "native" and native_error():
        pytest.skip(f"the C++ kernels did not load: {native_error()}")
    with use_backend(request.param):
        yield request.param


@pytest.fixture(scope="session")
def data():
    """data("wifi_frames") gives the arrays of a recording, or skips the test."""

    def load_or_skip(name):
        try:
            return load(name)
        except MissingData as error:
            pytest.skip(str(error))

    return load_or_skip
