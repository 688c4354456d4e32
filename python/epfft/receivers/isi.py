# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalization of blocks received over a known channel."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt

from ..core.ep import ConvergenceWarning, Schedule, Tuning
from ..core.solvers import banded, check_solver, dense
from ..detection.auto import solve, unit_symbols
from ..detection.problem import Problem
from ..detection.result import Equalized, Part
from ..detection.weighted import MOST_TAPS, detect_weighted
from ..estimation.screening import Fault, screen, unusable
from ..kernels.messages import Array, Message, pick
from ..kernels.spectral import adjoint, fold, transform, weighted_spectrum
from ..model.checks import flat_batch, noise_variance, numeric, switch
from ..model.constellation import Constellation, usable_llrs
from ..model.damage import undamaged
from .repair.known_channel import Blocks, BlockTest, repaired_blocks
from .repair.loop import Repair
from .repair.symptoms import HARMLESS

CHUNK = 1 << 17
"""About how many samples are worked on together, to spread Python's overhead and still stay in cache."""
_REFITS = 3
_SOFT = 200.0
"""In harmless powers: noise under which decisions are too soft to take up a tone or an image."""
_FIRST_NOISE = 1e-2
"""Over the signal's power: where an estimate of the noise starts."""


@dataclass(frozen=True)
class Link:
    """All that is known besides the samples, checked. `taps` is [B or 1, L] and `noise_var` [B or 1, 1]."""

    length: int
    n_symbols: int
    taps: Array
    noise_var: Array
    constellation: Constellation
    solver: str
    tuning: Tuning
    repair: bool = True

    def __post_init__(self) -> None:
        check_solver(self.solver, self.length)
        switch("repair", self.repair)
        self.tuning.over(Schedule())
        if not isinstance(self.n_symbols, numbers.Integral) or not 1 <= self.n_symbols <= self.length:
            raise ValueError(
                f"n_symbols must be a whole number from 1 to {self.length}, not {self.n_symbols!r}"
            )
        count = self.taps.shape[1]
        if not 1 <= count <= self.length:
            raise ValueError(f"there must be from 1 to {self.length} taps (the block length), not {count}")
        if not np.isfinite(self.taps).all() or not self.taps.any(axis=1).all():
            raise ValueError("taps must be finite and not all zero")
        largest = np.abs(self.taps).max(axis=1)
        if not np.all((largest > 1e-30) & (largest < 1e30)):
            raise ValueError("the largest of the taps must lie between 1e-30 and 1e30 in size")
        noise_variance(self.noise_var)
        if self.solver == "exact" and not banded.suits(count - 1, self.length):
            dense.check_size(self.length)

    def signal_power(self) -> Array:
        """Return the mean power of the received symbols, [B or 1, 1]."""
        return self.constellation.energy * np.sum(np.abs(self.taps) ** 2, axis=1, keepdims=True)

    def first_noise(self) -> Array:
        """Return `noise_var`, or where that is 0 what its estimate starts from."""
        return np.where(self.noise_var > 0, self.noise_var, _FIRST_NOISE * self.signal_power())

    @property
    def harmless(self) -> float:
        """The power of errors that do not matter, over the signal's."""
        return HARMLESS * self.constellation.least_distance**2 / self.constellation.energy


def equalize(
    received: npt.ArrayLike,
    taps: npt.ArrayLike,
    noise_var: npt.ArrayLike,
    points: Any,
    n_symbols: int | None = None,
    prior_llr: npt.ArrayLike | None = None,
    solver: str = "auto",
    *,
    iterations: int | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
    update: str | None = None,
    repair: bool = True,
) -> Equalized:
    """Detect the symbols in blocks that went through a known channel.

    Args:
        received: [..., N], the circular convolution of symbols and taps, plus noise: `n_symbols` symbols and
            then zeros, or N symbols behind a removed cyclic prefix. complex64 stays in single precision.
        taps: [L] or [..., L], without conjugation.
        noise_var: E|noise|² of a sample; a scalar, or one for each block. 0 has it estimated.
        points: A GNU Radio constellation object or a sequence of points.
        n_symbols: N by default.
        prior_llr: [..., n_symbols, bits], positive for 1.
        solver: "auto", "uniform", "gabp", "exact", "flooding" or "layered".
        iterations: The most EP updates. 0 leaves the LMMSE equalizer, except with "auto".
        damping: See `infer`.
        tolerance: See `infer`.
        update: See `infer`.
        repair: Undo impulses, clipping, DC, tones and an I/Q image in the blocks that show them.

    Warns:
        RuntimeWarning: If samples are not finite, 40 dB too large or all zero. Their symbols get LLRs of 0.
        ConvergenceWarning: If the solver failed on a block. All its symbols get LLRs of 0.
    """
    samples = numeric("received", received, np.complex64)
    if not samples.ndim:
        raise ValueError("received must have at least one axis")
    shape, n = samples.shape[:-1], samples.shape[-1]
    taps = np.atleast_1d(numeric("taps", taps, complex))
    noise_var = numeric("noise_var", noise_var, float)
    if noise_var.ndim != samples.ndim or noise_var.shape[-1] != 1:
        noise_var = noise_var[..., None]
    link = Link(
        n,
        n if n_symbols is None else n_symbols,
        flat_batch("taps", taps, shape, taps.shape[-1:]),
        flat_batch("noise_var", noise_var, shape, (1,)),
        Constellation.of(points),
        solver,
        Tuning(iterations, damping, tolerance, update),
        repair,
    )
    if prior_llr is not None:
        tail = (link.n_symbols, link.constellation.bits)
        prior_llr = flat_batch("prior_llr", numeric("prior_llr", prior_llr, float), shape, tail)

    result = receive(link, samples.reshape(-1, n), prior_llr)
    result._shape = (*shape, link.n_symbols)
    faults = {Fault(fault).name.lower() for fault in set(result._faults[_erases(result._faults)].tolist())}
    if faults:
        warnings.warn(
            f"symbols were erased for bad samples: {', '.join(sorted(faults))}", RuntimeWarning, stacklevel=2
        )
    if not result._solved.all():
        message = (
            f"solver {solver!r} did not converge on {np.sum(~result._solved)} of {result._solved.size} blocks"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def receive(link: Link, samples: Array, prior_llr: Array | None = None) -> Equalized:
    """Equalize complex blocks [B, N] whatever their values, and note their faults in the result."""
    samples = np.ascontiguousarray(samples, np.complex64 if samples.dtype == np.complex64 else complex)
    power = (link.signal_power() + link.noise_var)[:, 0]
    faults = screen(samples, power)
    if prior_llr is not None:
        given, prior_llr = prior_llr, np.zeros((*samples.shape, link.constellation.bits), samples.real.dtype)
        prior_llr[:, : link.n_symbols] = usable_llrs(given)

    noise_var, erased, received = link.noise_var, None, samples
    refitted = _erases(faults) | (noise_var[:, 0] == 0)
    if len(rows := np.flatnonzero(refitted)):
        missing = np.zeros(samples.shape, bool)
        missing[rows] = unusable(samples[rows], pick(power, rows))
        samples, noise_var = samples.copy(), np.broadcast_to(noise_var, (len(samples), 1)).copy()
        samples[rows], noise_var[rows] = _refit(link, rows, samples[rows], missing[rows])
        erased, received = _touching(missing, link.taps.shape[1]), np.where(missing, np.nan, samples)
    blocks = Blocks(received, link.taps, link.signal_power()[:, 0], link.noise_var[:, 0])
    suspected = refitted | (faults == Fault.CLIPPED.value)
    test = BlockTest(blocks, suspected, link.harmless, partial(_soft_means, link, samples))
    parts = _detect(link, samples, link.taps, noise_var, prior_llr, test.is_sound if link.repair else _always)
    shape = (len(samples), link.n_symbols)
    result = Equalized(parts, shape, samples.dtype, link.constellation, prior_llr, erased, faults)
    if link.repair:
        with np.errstate(all="ignore"):  # A solver may have diverged.
            test.finish(result)
    if len(damaged := np.flatnonzero(test.seen.damaged)):
        table, trust = undamaged(len(samples)), np.ones(samples.shape, np.float32)
        for rows in (damaged[some] for some in _chunks(len(damaged), link.length)):
            lines = test.seen.lines[rows]
            found, trust[rows], table[rows] = _repaired(link, rows, blocks.of_rows(rows), lines, prior_llr)
            parts += _placed(found._parts, rows)
        if len(sound := damaged[~table[damaged].any(axis=(1, 2))]):  # False alarms.
            parts += _placed(_detect(link, *_picked(sound, samples, link.taps, noise_var, prior_llr)), sound)
            trust[sound] = 1
        result._damage, result._trust = table, trust
    return result


def _picked(rows: Array | slice, *arrays: Array | None) -> list[Any]:
    return [pick(array, rows) for array in arrays]


def _always(first: Part) -> bool:
    return True


def _erases(faults: Array) -> Array:
    """Mark the blocks with samples that cannot be used. Clipped ones can."""
    return (faults != Fault.NONE.value) & (faults != Fault.CLIPPED.value)


def _chunks(batch: int, n: int) -> Iterator[slice]:
    """Cut a batch of blocks of length n into about equal pieces of about CHUNK samples."""
    count = min(batch, max(1, round(batch * n / CHUNK)))
    return (slice(batch * i // count, batch * (i + 1) // count) for i in range(count))


def _detect(
    link: Link,
    samples: Array,
    taps: Array,
    noise_var: Array,
    prior_llr: Array | None,
    final: Callable[[Part], Array | bool] = _always,
) -> list[Part]:
    n, real = link.length, samples.real.dtype
    gain, symbols = unit_symbols(link.constellation, link.solver)
    folded = not np.iscomplexobj(symbols.points)
    absent = np.arange(n)[None] >= link.n_symbols
    parts: list[Part] = []
    for rows in _chunks(len(samples), n):
        response = np.fft.fft(pick(taps, rows) * gain, n)
        power = response.real**2 + response.imag**2
        # Noise below the arithmetic's own would only make the result overconfident.
        least = 1e4 * np.finfo(real).eps ** 1.5 * power.mean(axis=1, keepdims=True)
        scale = 1 / (n * np.maximum(pick(noise_var, rows), least))
        shift = weighted_spectrum(samples[rows], (response.conj() * scale).astype(samples.dtype), folded)
        precision = (fold(power * scale) if folded else power * scale).astype(real, order="C")
        log_prior = None if prior_llr is None else symbols.log_prior(prior_llr[rows])
        parts += solve(
            Problem(Message(shift, precision), symbols, absent, log_prior),
            link.solver,
            link.tuning,
            rows,
            gain,
            final,
        )
    return parts


def _soft_means(link: Link, samples: Array, rows: Array) -> Array:
    """Return the means of all N symbols of some blocks, under far more noise than is stated."""
    noise_var = pick(link.noise_var + _SOFT * link.harmless * link.signal_power(), rows)
    parts = _detect(replace(link, solver="uniform"), samples[rows], pick(link.taps, rows), noise_var, None)
    return Equalized(parts, (len(rows), link.length), samples.dtype, link.constellation).mean


def _repaired(
    link: Link, rows: Array, blocks: Blocks, lines: Array, prior_llr: Array | None
) -> tuple[Equalized, Array, Array]:
    """Return the symbols of some damaged blocks, the factors on their LLRs, and the table of their damage."""
    erases, absent = link.taps.shape[1] <= MOST_TAPS, np.arange(link.length)[None] >= link.n_symbols
    repair = Repair(blocks.received, not np.nan_to_num(blocks.received).imag.any(), 1, link.harmless, erases)
    points = unit_symbols(link.constellation, link.solver)

    def detect(some: Array, noise_var: Array, final: bool) -> Equalized:
        samples, parts = repair.samples(some), []
        struck = repair.impulsive[some] & erases
        if len(own := np.flatnonzero(struck)):
            taps, prior = _picked(rows[some[own]], link.taps, prior_llr)
            weights = repair.weights(some[own]) / noise_var[own, None]
            part = detect_weighted(samples[own], weights, taps, points, absent, prior, final)
            parts += _placed([part], own)
        if len(own := np.flatnonzero(~struck)):
            taps, prior = _picked(rows[some[own]], link.taps, prior_llr)
            thorough = final or blocks.is_short
            found = _detect(link, samples[own], taps, noise_var[own, None], prior, lambda _: thorough)
            parts += _placed(found, own)
        return Equalized(parts, samples.shape, samples.dtype, link.constellation)

    repair.blind(lines)
    first = np.broadcast_to(pick(link.first_noise(), rows)[:, 0], len(rows))
    found = repaired_blocks(repair, blocks, first, slice(link.n_symbols), detect)
    return *found, repair.table()


def _placed(parts: list[Part], rows: Array) -> list[Part]:
    """Return the parts of some blocks as those of the whole batch."""
    return [part._replace(rows=rows[part.rows]) for part in parts]


def _refit(link: Link, rows: Array, samples: Array, missing: Array) -> tuple[Array, Array]:
    """Fill in the missing samples, and noise variances of 0, from the blocks' own decisions."""
    taps, given = pick(link.taps, rows), pick(link.noise_var, rows)
    response = np.fft.fft(taps, link.length)
    samples[missing] = 0
    noise_var = pick(link.first_noise(), rows)
    for _ in range(_REFITS):
        parts = _detect(link, samples, taps, noise_var, None)
        result = Equalized(parts, samples.shape, samples.dtype, link.constellation)
        expected = adjoint(response * transform(result.mean), response) / link.length
        samples[missing] = expected[missing]
        present = np.maximum(np.sum(~missing, axis=1, keepdims=True), 1)
        residual = np.sum(np.abs(samples - expected) ** 2, axis=1, keepdims=True) / present
        doubt = result.var.mean(axis=1, keepdims=True) * np.sum(np.abs(taps) ** 2, axis=1, keepdims=True)
        noise_var = np.where(given > 0, given, residual + np.minimum(doubt, residual))
    return samples, noise_var


def _touching(missing: Array, span: int) -> Array:
    """Mark the symbols whose response, `span` samples long, covers a missing sample."""
    count = np.cumsum(
        np.concatenate([np.zeros_like(missing[:, :1]), missing, missing[:, :span]], axis=1), axis=1
    )
    n = missing.shape[1]
    return count[:, span : span + n] > count[:, :n]
