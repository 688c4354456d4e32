# SPDX-License-Identifier: GPL-3.0-or-later
"""From blocks in independent white noise to their symbols. The antennas' likelihoods add up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...detection.auto import solve, unit_symbols
from ...detection.problem import Problem
from ...detection.result import Equalized, Part
from ...kernels.messages import Array, Message, pick
from ...kernels.spectral import fold, weighted_spectrum
from .link import Link

CHUNK = 1 << 17
"""About how many samples are worked on together, to spread Python's overhead and still stay in cache."""


class Observation(NamedTuple):
    """Samples [B, A, N], taps [B or 1, A, L] and noise variances [B or 1, A], infinite for no antenna."""

    samples: Array
    taps: Array
    noise_var: Array

    def of_rows(self, rows: Array | slice) -> Observation:
        """Return some of the blocks."""
        return Observation(self.samples[rows], pick(self.taps, rows), pick(self.noise_var, rows))


def chunks(batch: int, n: int) -> Iterator[slice]:
    """Cut a batch of blocks of length n into about equal pieces of about CHUNK samples."""
    count = min(batch, max(1, round(batch * n / CHUNK)))
    return (slice(batch * i // count, batch * (i + 1) // count) for i in range(count))


def likelihood_of(heard: Observation, gain: complex = 1, folded: bool = False) -> Message:
    """Return the message on the spectrum of symbols that are sent times `gain`."""
    (samples, taps, noise_var), n, real = heard, heard.samples.shape[2], heard.samples.real.dtype
    response = np.fft.fft(taps * gain, n)
    power = response.real**2 + response.imag**2
    # Noise below the arithmetic's own would only make the result overconfident.
    least = 1e4 * np.finfo(real).eps ** 1.5 * power.mean(axis=2, keepdims=True)
    scale = 1 / (n * np.maximum(noise_var[..., None], least))
    filters, precision = (
        (response.conj() * scale).swapaxes(0, 1),
        reduce(np.add, (power * scale).swapaxes(0, 1)),
    )
    shifts = (
        weighted_spectrum(np.ascontiguousarray(own), weights.astype(own.dtype, order="C"), folded)
        for own, weights in zip(samples.swapaxes(0, 1), filters, strict=True)
    )
    return Message(reduce(np.add, shifts), (fold(precision) if folded else precision).astype(real, order="C"))


def always(first: Part) -> Array | bool:
    """Let "auto" spend more on any block."""
    return True


def detect(
    link: Link, heard: Observation, prior_llr: Array | None, final: Callable[[Part], Array | bool] = always
) -> list[Part]:
    """Detect the blocks a chunk at a time. `final` is that of `solve`."""
    gain, symbols = unit_symbols(link.constellation, link.solver)
    absent, parts = np.arange(link.length)[None] >= link.n_symbols, []
    for rows in chunks(len(heard.samples), link.length):
        likelihood = likelihood_of(heard.of_rows(rows), gain, not np.iscomplexobj(symbols.points))
        log_prior = None if prior_llr is None else symbols.log_prior(prior_llr[rows])
        parts += solve(
            Problem(likelihood, symbols, absent, log_prior), link.solver, link.tuning, rows, gain, final
        )
    return parts


def all_symbols(link: Link, heard: Observation, parts: list[Part]) -> Equalized:
    """Return the result for all N symbols of the blocks."""
    return Equalized(parts, (len(heard.samples), link.length), heard.samples.dtype, link.constellation)
