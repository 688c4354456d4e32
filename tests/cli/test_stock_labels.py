# SPDX-License-Identifier: GPL-3.0-or-later
"""Bytes through GNU Radio's Constellation Modulator, and back through epfft equalize."""

import flowgraphs
import numpy as np
import pytest
from gnuradio import digital, gr
from gnuradio.epfft.cli import main
from gnuradio.epfft.sim.channels import GNURADIO_CONSTELLATIONS
from gnuradio.epfft.sim.single_carrier import through

pytestmark = pytest.mark.many_scenes
STOCK = {
    "gr-qpsk": digital.constellation_qpsk,
    "gr-8psk": digital.constellation_8psk,
    "gr-16qam": digital.constellation_16qam,
    "bpsk": digital.constellation_bpsk,
    # Companion's default Constellation Object
    "qpsk": lambda: digital.constellation_calcdist([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j], [0, 1, 3, 2], 4, 1),
}


@pytest.mark.parametrize("name", GNURADIO_CONSTELLATIONS)
def test_the_points_are_gnu_radios(name):
    np.testing.assert_allclose(GNURADIO_CONSTELLATIONS[name], STOCK[name]().points(), atol=1e-6)


@pytest.mark.parametrize("name", STOCK)
def test_bytes_come_back(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, constellation = np.random.default_rng(0), STOCK[name]().base()
    before, sync, payload, after = np.split(rng.integers(256, size=480, dtype=np.uint8), [60, 120, 420])
    top, sink = gr.top_block(), flowgraphs.sink()
    modulator = digital.generic_mod(constellation, False, 4, True, 0.35, False, False)
    top.connect(flowgraphs.source(np.concatenate([before, sync, payload, after])), modulator, sink)
    flowgraphs.run(top)
    through(rng, np.array(sink.data()), np.array([1, 0, 0, 0.2, 0, 0.4j]), 3e-3, 3e-4).tofile("rx.cfile")

    count = 8 * len(payload) // constellation.bits_per_symbol()
    options = f"--constellation {name} --sps 4 --rolloff 0.35 --training 0x{sync.tobytes().hex()} --llr"
    assert main(f"equalize rx.cfile -o llr.npy -q {options} --payload-len {count}".split()) == 0
    assert np.array_equal(np.packbits(np.load("llr.npy") > 0), payload) and not capsys.readouterr().err
