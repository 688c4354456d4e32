# SPDX-License-Identifier: GPL-3.0-or-later
"""Detects a block of symbols through a given channel, as a problem for `isi.detect`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...detection.auto import detect
from ...detection.result import Equalized
from ...kernels.messages import Array, Message
from ...kernels.spectral import opposite
from .linear import Spectrum
from .link import Link
from .source import with_coupling
from .taps import Channel

CERTAIN = 30.0
"""The size of a known symbol's LLRs."""


@dataclass
class Detected:
    """Posterior moments of a window's symbols. Those from `first` on that were unknown are in `result`."""

    link: Link
    known: Array
    mean: Array
    var: Array
    first: int = 0
    result: Equalized | None = None
    information: Array | None = None

    def indices(self, count: int) -> Array:
        """Return the most probable points of the first symbols."""
        given = ~np.isnan(self.known[:count])
        out = np.zeros(count, np.int32)
        if self.result is not None and count > self.first:
            out[self.first :] = self.result.indices[0, : count - self.first]
        if given.any():
            out[given] = self.link.nearest(self.mean[:count][given])
        return out

    def llr(self, count: int) -> Array:
        """Return their extrinsic LLRs, [count, bits]."""
        given, bits = ~np.isnan(self.known[:count]), self.link.constellation.bits
        out = np.zeros((count, bits), np.float32)
        if self.result is not None and count > self.first:
            out[self.first :] = self.result.llr[0, : count - self.first]
        if given.any():
            labels = self.link.nearest(self.mean[:count][given])[:, None] >> np.arange(bits)[::-1]
            out[given] = np.where(labels & 1, CERTAIN, -CERTAIN)
        return out

    def doubt(self, var: float) -> Array:
        """Return the autocorrelation of the symbols' errors at lags 0 to span - 1, given their variance.

        The errors are not white: they gather where the channel is weak, and there they cost little.
        Their spectrum is 1 / (site + information), for the site precision that gives their variance.
        """
        link, information = self.link, self.information
        if information is None or var < 1e-6 * link.energy:
            return np.zeros(link.span)
        step = 1
        while len(information) % (2 * step) == 0 and len(information) > step * (32 * link.span + 256):
            step *= 2
        information = information[::step].astype(float)
        if link.is_real:
            information = information + opposite(information)
        site, n = 0.1 / link.energy, len(information)
        for _ in range(4):
            spectrum = 1 / (site + information)
            total = float(spectrum.sum())
            site += max((1 / var - n / total) * total**2 / (n * float(spectrum @ spectrum)), 0)
        return fft.ihfft(spectrum)[: link.span] * (n * var / total)


def detect_block(
    link: Link,
    channel: Channel,
    noise_var: float,
    samples: Array,
    past: Array,
    known: Array,
    prior_llr: Array | None,
) -> Detected:
    """Find the symbols that are NaN in `known`. Less the earlier ones, they are a zero-padded block.

    Args:
        samples: The response to these symbols and no later ones, [len(known) + memory, sps]. Overwritten.
        past: The `memory` symbols before them.
    """
    given = ~np.isnan(known.real)
    first = int(np.argmin(given))
    detected = Detected(link, known, known.copy(), np.zeros(len(known), np.float32), first)
    if given[first]:
        return detected
    count, samples = len(known) - first, samples[first:]
    samples[: link.memory] -= channel.echo(np.concatenate([past, known[:first]]))

    spectrum = Spectrum(channel.trimmed(), noise_var, _length(link, count + link.padding))
    padded = np.zeros((1, spectrum.n), np.complex64)
    padded[0, :count] = known[first:]
    if prior_llr is not None:
        prior_llr = np.pad(prior_llr[first:], ((0, spectrum.n - count), (0, 0)))[None]
    scale, information = np.float32(1 / spectrum.n), with_coupling(spectrum.information, channel.coupling)
    likelihood = Message((spectrum.matched(samples) * scale)[None], (information * scale)[None])
    result = detect(likelihood, link.constellation, padded, prior_llr, link.solver)
    detected.mean[first:], detected.var[first:] = result.mean[0, :count], result.var[0, :count]
    detected.result, detected.information = result, spectrum.information
    return detected


def _length(link: Link, least: int) -> int:
    """Choose the transform's length. A power of two lets `auto` fall back on the butterflies."""
    power = 1 << (least - 1).bit_length()
    return power if link.solver == "gabp" or power < 1.25 * least else fft.next_fast_len(least, True)


def least_noise(link: Link, channel: Channel) -> float:
    """Return the most noise that can be assumed without causing errors.

    Assuming less lengthens the linear filter and hardens decisions, and both spread any flaw in the model.
    """
    shares, signal = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4), link.energy * channel.gain
    if channel.noise_var >= shares[0] * link.spacing * signal:
        return 0.0
    information = Spectrum(channel, channel.gain, 8 * link.span + 64).information
    errors = np.mean(1 / (1 + information / (link.spacing * np.array(shares)[:, None])), axis=1)
    return shares[min(int(np.sum(errors > link.spacing / 16)), len(shares) - 1)] * link.spacing * signal
