# SPDX-License-Identifier: GPL-3.0-or-later
"""Restore the missing samples of a band-limited signal, with error bars. Pass a file name for a plot."""

import sys

import numpy as np
from gnuradio import epfft

rng, n, noise_var = np.random.default_rng(1), 256, 1e-3


def draw(var):
    return np.sqrt(var / 2) * (rng.standard_normal(n) + 1j * rng.standard_normal(n))


spectrum_var = np.where(np.abs(np.fft.fftfreq(n)) < 0.1, 5.0 * n, 0.0)  # 0: known to be empty
signal = np.fft.ifft(draw(spectrum_var))
missing = rng.random(n) < 0.25
missing[120:134] = True
seen = np.where(missing, 0, signal + draw(noise_var))

time = epfft.Gaussian(seen, var=np.where(missing, np.inf, noise_var))  # inf: not measured
freq = epfft.Gaussian(0, var=spectrum_var)
restored = epfft.infer(time, freq).time

bar = 2 * np.sqrt(restored.cov[:, 0, 0])  # two standard deviations of the real part
inside = np.abs((restored.mean - signal).real) < bar
print(f"{inside[missing].sum()} of {missing.sum()} missing samples lie within their error bars")

if len(sys.argv) > 1:
    from matplotlib.figure import Figure

    figure = Figure((8, 3), layout="constrained")
    axes, place = figure.subplots(), np.arange(n)
    axes.plot(signal.real, color="0.7", label="signal")
    axes.plot(place[~missing], seen.real[~missing], "k.", label="measured")
    axes.errorbar(place[missing], restored.mean.real[missing], bar[missing], fmt=".", label="restored, ±2σ")
    axes.set(xlim=(80, 176), xlabel="sample", ylabel="real part")
    axes.legend(ncol=3)
    figure.savefig(sys.argv[1])
