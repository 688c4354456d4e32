# SPDX-License-Identifier: GPL-3.0-or-later
"""Taps of unknown power, solved for exactly on the delays that turn out to matter."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ...core.ep import Schedule, Side
from ...core.factors import Gaussian
from ...core.infer import infer
from ...kernels.messages import Array, Message
from ...kernels.window import window_posterior, window_root
from .acquisition import acquire, delay_spectrum
from .aliases import expected_delays
from .carriers import Carriers
from .frames import Frames
from .profile import MAX_SHAPES, Profile
from .tracking import Fit, Tracker

_SETTLED = 0.05
"""The channel has settled when a round moves it by less than this share of its variance."""
_CROWDED = 0.7
"""In a band that fills more of the FFT than this, whole delays cannot stand in for fractional ones."""
_WINDOW_SOLVERS = ("auto", "exact")


@functools.lru_cache(maxsize=256)
def _shapes(length: int, most: int) -> Array:
    """Return orthogonal polynomials of mean square 1 over a span, [length, Q]. The first is 1."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), min(most, (length + 1) // 2) - 1)
    shapes, triangle = np.linalg.qr(powers)
    return shapes * np.sign(triangle.diagonal()) * length**0.5


def _pairs(shapes: Array) -> Array:
    return (shapes[:, :, None] * shapes[:, None]).reshape(len(shapes), -1)


class LearnedTaps:
    """A `TapModel` in which each tap is a polynomial in time, with Gaussian coefficients of learned variance.

    With any solver but "auto" and "exact", `infer` takes the place of the exact solve, on constant taps.
    """

    def __init__(self, carriers: Carriers, profile: Profile, frames: Frames, solver: str) -> None:
        self._carriers, self._profile, self._solver = carriers, profile, solver
        self._least_precision, self._least_var = 1 / frames.power[:, None], np.zeros((frames.batch, 1))
        self._most = MAX_SHAPES if solver in _WINDOW_SOLVERS else 1
        self._shapes = np.ones((0, 1))
        self._last: list[tuple[Array, ...]] = [()] * frames.batch
        self.side = Side(Message(np.zeros((frames.batch, 0), complex), np.zeros((frames.batch, 0))))

    def begin(self, length: int, with_data: bool) -> None:
        """Move on to a span of so many symbols. Only data can tell a delay from its aliases."""
        self._profile.stretch(length / (len(self._shapes) or length))
        self._shapes, self._anywhere = _shapes(length, self._most), with_data

    def solve(self, sites: Message, residual: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Look for new paths, solve for the taps, and learn from the result."""
        carriers, (shift, precision, _) = self._carriers, sites
        by_carrier = precision.sum(axis=1)
        total = by_carrier.sum(axis=1, keepdims=True) + self._least_precision[rows]
        self._profile.discover(
            rows, delay_spectrum(residual.sum(axis=1), by_carrier, carriers), total, self._anywhere
        )
        power = self._profile.power(rows, total, self._shapes.shape[1])

        count = power.shape[1]
        shapes = self._shapes[:, :count]
        gram = carriers.to_delays(_pairs(shapes).T @ precision).reshape(len(rows), count, count, -1)
        solved: Array | bool = True
        if self._solver in _WINDOW_SOLVERS:
            taps, tap_var, lags = window_posterior(gram, carriers.to_delays(shapes.T @ shift), power)
        else:
            taps, tap_var, lags, solved = self._infer(shift.sum(axis=1), by_carrier, power)
        lags = lags.reshape(len(rows), count**2, -1)
        for row, *state in zip(rows, taps, lags, gram, power, strict=True):
            self._last[row] = tuple(state)
        channel = shapes @ carriers.from_delays(taps)
        # Where no path has been found, one may still hide in the noise.
        self._least_var[rows] = np.where(power.any(axis=(1, 2)), 1e-6, 1)[:, None] / total
        var = np.maximum(_pairs(shapes) @ carriers.from_delays(lags).real, self._least_var[rows, None])

        left = shift - precision * channel
        shapes = self._shapes[:, : count + 1]
        trust = np.repeat((precision.sum(axis=2) @ shapes**2)[..., None], carriers.size, axis=2)
        np.divide(np.abs(power - tap_var), power**2, out=trust[:, :count], where=power > 0)
        pull = carriers.to_delays(shapes.T @ left)
        np.divide(taps, power, out=pull[:, :count], where=power > 0)  # the same, without the cancellation
        self._profile.refine(rows, power, pull.real**2 + pull.imag**2, trust)

        moved = np.sum(
            np.abs(left - residual) ** 2 / (precision + 1e-6 * self._least_precision[rows, None]), axis=(1, 2)
        )
        return channel, var, solved & (moved <= _SETTLED * (1 + np.sum(precision * var, axis=(1, 2))))

    def _infer(self, shift: Array, precision: Array, power: Array) -> tuple[Array, ...]:
        """Do the work of `window_posterior` with one of the general solvers, and say where it converged."""
        mean, var = np.zeros(power[:, 0].shape, complex), np.full(power[:, 0].shape, np.inf)
        mean[:, self._carriers.frequencies], var[:, self._carriers.frequencies] = (
            shift / precision,
            1 / precision,
        )
        post = infer(Gaussian(0, power[:, 0]), Gaussian(mean, var), self._solver)
        solved = post.converged[:, None]
        taps, tap_var = np.where(solved, post.time.mean, 0), np.where(solved, post.time.var, power[:, 0])
        lags = np.fft.ifft(np.where(solved, post.freq.var, power.sum(axis=2)))
        return taps[:, None], tap_var[:, None], lags, post.converged

    def response(self) -> tuple[Array, Array]:
        """Return the last means and variances on all carriers."""
        means, variances = [], []
        for taps, lags, _, _ in self._last:
            shapes = self._shapes[:, : len(taps)]
            means.append(shapes @ self._carriers.everywhere(taps))
            variances.append(_pairs(shapes) @ self._carriers.everywhere(lags).real)
        return np.array(means), np.maximum(variances, self._least_var[:, None])

    def tap_var(self) -> Callable[[], Array]:
        """Return a function that gives the variances of the N whole taps at the span's first symbol."""
        last, first, carriers = list(self._last), self._shapes[0], self._carriers
        least = self._least_var / carriers.fft_len

        def variances() -> Array:
            # The whole taps of a path at each fraction of a sample.
            pulses = np.fft.ifft(
                np.fft.ifftshift(carriers.everywhere(np.eye(carriers.oversampling, carriers.size)), -1)
            )
            out = np.empty((len(last), carriers.fft_len))
            for row, (_, _, gram, power) in enumerate(last):
                shape, delay, root = window_root(gram, power)
                whole, fraction = np.divmod(delay, carriers.oversampling)
                weights = first[shape] * pulses[fraction, np.arange(carriers.fft_len)[:, None] - whole]
                out[row] = np.sum(np.abs(weights @ root.conj().T) ** 2, axis=1)
            return np.maximum(out, least)

        return variances


def fit_learned(frames: Frames, delays: Array | None, solver: str, schedule: Schedule) -> Fit:
    """Estimate frames with taps at the given whole delays or wherever they are found."""
    crowded = np.ptp(frames.columns) > _CROWDED * frames.fft_len
    carriers = Carriers(
        frames.columns, frames.fft_len, 2 if crowded and delays is None and solver in _WINDOW_SOLVERS else 1
    )
    first = acquire(frames, carriers)
    if delays is None:
        possible = np.ones(carriers.size, bool)
        expected = expected_delays(frames, first, carriers)
    else:
        possible = np.isin(np.arange(carriers.size), delays % carriers.size)
        expected = np.tile(possible, (frames.batch, 1))
    model = LearnedTaps(carriers, Profile(carriers, expected, possible), frames, solver)
    return Tracker(frames, carriers, first, model).fit(schedule)
