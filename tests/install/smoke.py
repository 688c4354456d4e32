# SPDX-License-Identifier: GPL-3.0-or-later
"""Use whichever gr-epfft this interpreter finds: the array functions, or with "blocks" both main blocks."""

import sys
from pathlib import Path

import numpy as np
from gnuradio import epfft
from gnuradio.epfft.sim import channels

rng, points = np.random.default_rng(0), channels.CONSTELLATIONS["qpsk"]
taps = np.pad(channels.CHANNELS["paper"], (0, 117))
sent, received, noise_var = channels.isi_blocks(rng, 4, 20.0, taps[:11], points, 128, 112)
subcarriers = np.fft.fftshift(np.fft.fft(taps)) + channels.complex_noise(rng, (4, 128), noise_var)


def through(block, items, vlen):
    sys.path.append(str(Path(__file__).parents[1]))
    import flowgraphs
    from gnuradio import gr

    top, sink = gr.top_block(), flowgraphs.sink(vlen=vlen)
    top.connect(flowgraphs.source(items), block, sink)
    flowgraphs.run(top)
    return np.reshape(sink.data(), (len(items), vlen))


if "blocks" in sys.argv:
    symbols = through(epfft.isi_equalizer(128, 112, taps[:11], noise_var, points, "gabp"), received, 112)
    estimate = through(epfft.ofdm_channel_estimator(128), subcarriers, 128)
else:
    symbols = epfft.equalize(received, taps[:11], noise_var, points, 112).mean
    estimate = epfft.estimate_channel(subcarriers[:, None], np.ones(128), False, points).taps
    halved = epfft.infer(epfft.Gaussian(0, 1.0), epfft.Gaussian(np.fft.fft(taps), 128.0), "gabp").time.mean
    np.testing.assert_allclose(halved, taps / 2, atol=1e-4)

np.testing.assert_allclose(symbols, points[sent], atol=0.01)
assert np.sum(np.abs(estimate - taps) ** 2, axis=1).mean() < noise_var / 2  # Least squares gives noise_var.
print(epfft.backend(), "in", epfft.__path__[0])
