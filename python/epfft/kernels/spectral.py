# SPDX-License-Identifier: GPL-3.0-or-later
"""The steps that need plain FFTs. A real time side goes with a half spectrum."""

from __future__ import annotations

import numpy as np
from scipy import fft

from .backend import kernel
from .messages import Array, Message, Moments, apply, energy, pick, store


def fast_length(least: int) -> int:
    """Return a length from `least` on that transforms fast: a power of two times 8, 9, 10, 12 or 14."""
    step = 1 << max((least - 1).bit_length() - 4, 0)
    return next(factor * step for factor in (8, 9, 10, 12, 14, 16) if factor * step >= least)


def transform(x: Array) -> Array:
    """Return W x along the last axis."""
    return fft.fft(x) if np.iscomplexobj(x) else fft.rfft(x)


def adjoint(spectrum: Array, like: Array) -> Array:
    """Return Wᴴ spectrum, with the length and realness of `like`."""
    inverse = fft.ifft if np.iscomplexobj(like) else fft.irfft
    return inverse(spectrum, like.shape[-1], norm="forward")


def all_bins(values: Array, n: int) -> Array:
    """Complete the half spectrum of a real sequence of length n. A whole one is returned as it is."""
    have = values.shape[-1]
    return values if have == n else np.concatenate([values, values[..., n - have : 0 : -1].conj()], axis=-1)


def opposite(values: Array) -> Array:
    """Return bin -k in the place of bin k."""
    return np.concatenate([values[..., :1], values[..., :0:-1]], axis=-1)


def fold(values: Array) -> Array:
    """Return values[k] + conj(values[-k]) for the half spectrum: what a real sequence sees of them."""
    half = values.shape[-1] // 2 + 1
    return values[..., :half] + opposite(values)[..., :half].conj()


@kernel
def weighted_spectrum(samples: Array, weights: Array, folded: bool) -> Array:
    """Return weights [B or 1, n] * W samples, folded if asked. The complex samples are padded with zeros."""
    spectrum = weights * fft.fft(samples, weights.shape[1])
    return fold(spectrum) if folded else spectrum


@kernel
def weighted_samples(spectrum: Array, weights: Array) -> Array:
    """Return the inverse transform of a spectrum [B, n] times real weights."""
    return fft.ifft(spectrum * weights)


@kernel
def matched_filter(taps: Array, weights: Array, n: int) -> tuple[Array, Array]:
    """Return conj(H) and |H|² on n frequencies, both times real weights [B, n or 1]."""
    response = fft.fft(taps, n)
    return response.conj() * weights, energy(response) * weights


@kernel
def uniform_cavities(time: Message, freq: Message, out: Message, spectrum: Array | None, rows: Array) -> None:
    """Write the exact time cavities for a pooled circular time site and circular frequency sites.

    `spectrum`, if given, receives the shifts of the frequency cavities.
    """
    site, likelihood = pick(time, rows), pick(freq, rows)
    n = site.shift.shape[1]
    seen = float(n) * likelihood.precision  # NumPy 1 would widen float32 for an integer above 65535.
    mean = site.shift / site.precision
    expected = transform(mean)
    # Only the surprise is filtered, so that a stiff site costs no digits.
    gain = 1 / (site.precision + seen)
    var = all_bins(gain, n).mean(axis=1, keepdims=True)
    precision = all_bins(seen * gain, n).mean(axis=1, keepdims=True) / var
    surprise = adjoint((likelihood.shift - likelihood.precision * expected) * gain, mean)
    store(out, rows, (precision * mean + surprise / var, precision, None))
    if spectrum is not None:
        spectrum[rows] = expected * (site.precision / n)


@kernel
def conjugate_gradients(
    time: Message,
    freq: Message,
    belief: Moments,
    cavity: Message,
    pull: Array,
    stale: bool,
    tolerance: float,
    max_steps: int,
    rows: Array,
) -> Array:
    """Solve (Λt + Wᴴ Λf W) m = γt + Wᴴ γf for `belief.mean`, starting from its present value.

    The belief's covariances Σ precondition. A block stops when its residual r has mean(rᴴ Σ r) at most
    `tolerance`: about the squared error in posterior standard deviations. The cavity, whose precision P is
    given, gets the shift P m + `pull`: in that form a stiff site does not magnify the error.

    `pull` is kept at Wᴴ (γf - Λf W m). Unless it is `stale`, its value on entry saves two transforms.

    Returns:
        The steps taken for each of `rows`. A block that did not converge has `max_steps`.
    """
    near, far, (mean, var, pseudo) = pick(time, rows), pick(freq, rows), pick(belief, rows)

    def dot(a: Array, b: Array) -> Array:
        return np.mean((a.conj() * b).real, axis=1, keepdims=True)

    far_r = pull[rows]
    if stale:
        far_r = adjoint(far.shift - apply(far.precision, far.skew, transform(mean)), mean)
    r = near.shift - apply(near.precision, near.skew, mean) + far_r
    direction = apply(var, pseudo, r)
    energy = dot(r, direction)
    steps = np.zeros(len(rows), np.int64)
    for _ in range(max_steps):
        going = energy > tolerance
        if not going.any():
            break
        steps += going[:, 0]
        far_pushed = adjoint(apply(far.precision, far.skew, transform(direction)), mean)
        pushed = apply(near.precision, near.skew, direction) + far_pushed
        length = np.where(going, energy, 0) / np.where(going, dot(direction, pushed), 1)
        mean, r, far_r = mean + length * direction, r - length * pushed, far_r - length * far_pushed
        z = apply(var, pseudo, r)
        previous, energy = energy, dot(r, z)
        direction = z + np.where(going, energy, 0) / np.where(going, previous, 1) * direction
    belief.mean[rows], pull[rows] = mean, far_r
    cavity.shift[rows] = apply(pick(cavity.precision, rows), pick(cavity.skew, rows), mean) + far_r
    return np.where(np.isfinite(energy[:, 0]), steps, max_steps)
