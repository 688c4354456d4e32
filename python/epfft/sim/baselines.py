# SPDX-License-Identifier: GPL-3.0-or-later
"""Textbook receivers to measure ours against. They share no code with them."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt

from ..kernels.messages import Array

MAX_BRANCHES = 1 << 14
"""The largest trellis that `bcjr` takes: points ** taps."""

_TRELLIS_BUDGET = 1 << 24
"""Branch weights held at a time."""


def nearest(symbols: Array, points: Array) -> Array:
    """Return the index of the point nearest to each symbol."""
    return np.argmin(np.abs(symbols[..., None] - points), axis=-1)


def zero_forcing(received: Array, taps: Array, n_symbols: int) -> Array:
    """Divide blocks [..., N] by the frequency response, leaving out its exact nulls."""
    response = np.fft.fft(taps, received.shape[-1])
    null = np.abs(response) <= 1e-12 * np.abs(response).max(axis=-1, keepdims=True)
    return np.fft.ifft(np.fft.fft(received) / np.where(null, np.inf, response))[..., :n_symbols]


def lmmse(
    received: Array, taps: Array, noise_var: float, points: Array, n_symbols: int, widely_linear: bool = True
) -> Array:
    """Equalize blocks [..., N] in the frequency domain, and remove the bias.

    With `widely_linear`, a real constellation is treated as real, which halves the noise that counts.
    """
    response = np.fft.fft(taps, received.shape[-1])
    gain: Array = np.abs(response) ** 2
    ratio = noise_var / np.mean(np.abs(points) ** 2)
    real = widely_linear and not np.any(points.imag)
    if real:
        gain, ratio = (gain + np.roll(gain[..., ::-1], 1, axis=-1)) / 2, ratio / 2
    symbols = np.fft.ifft(np.fft.fft(received) * response.conj() / (gain + ratio))[..., :n_symbols]
    return (symbols.real if real else symbols) / np.mean(gain / (gain + ratio), axis=-1, keepdims=True)


def bcjr_obstacle(n_taps: int, order: int, padding: int) -> str | None:
    """Return why `bcjr` cannot run, if so."""
    if order**n_taps > MAX_BRANCHES:
        return f"a trellis of {order}^{n_taps} branches is above the limit of {MAX_BRANCHES}"
    if padding < n_taps - 1:
        return f"the trellis needs {n_taps - 1} zeros after the symbols"
    return None


def bcjr(received: Array, taps: Array, noise_var: float, points: Array, n_symbols: int) -> Array:
    """Return the exact posterior of each symbol, [B, n_symbols, points]. Its argmax is the MAP decision.

    The blocks [B, N] must end in at least len(taps) - 1 zeros of padding.
    """
    if obstacle := bcjr_obstacle(len(taps), len(points), received.shape[1] - n_symbols):
        raise ValueError(obstacle)
    steps, branches = n_symbols + len(taps) - 1, len(points) ** len(taps)
    # A branch's digits are the symbols under the taps, the newest first. Padding hides some taps.
    symbols = points[np.indices([len(points)] * len(taps)).reshape(len(taps), branches)]
    position = np.arange(steps)[:, None] - np.arange(len(taps))
    masks, mask_of_step = np.unique((position >= 0) & (position < n_symbols), axis=0, return_inverse=True)
    outputs = (masks * taps) @ symbols
    terms = np.stack([2 * outputs.real, 2 * outputs.imag, -(np.abs(outputs) ** 2)], axis=1) / noise_var
    step_terms = [terms[index] for index in mask_of_step.ravel()]
    chunk = max(1, _TRELLIS_BUDGET // (steps * branches))
    parts = [
        _forward_backward(received[start : start + chunk], step_terms, len(points))
        for start in range(0, len(received), chunk)
    ]
    return np.concatenate(parts)[:, :n_symbols]


def _forward_backward(received: Array, step_terms: list[Array], order: int) -> Array:
    batch, states = len(received), step_terms[0].shape[1] // order
    samples = np.stack([received.real.T, received.imag.T, np.ones(received.T.shape)], axis=-1)
    ones = np.ones(order)
    alpha = np.ones((batch, states))
    history = []
    for sample, terms in zip(samples, step_terms, strict=False):
        metric = sample @ terms
        metric -= metric.max(axis=1, keepdims=True)
        gamma = np.exp(np.maximum(metric, -200, out=metric), out=metric).reshape(batch, order, states)
        history.append((alpha, gamma))
        alpha = ((gamma * alpha[:, None]).reshape(-1, order) @ ones).reshape(batch, states)
        alpha /= alpha.sum(axis=1, keepdims=True)
    beta = np.ones((batch, states))
    posterior = np.empty((batch, len(history), order))
    for step in reversed(range(len(history))):
        alpha, gamma = history.pop()
        gamma *= np.repeat(beta, order, axis=1).reshape(gamma.shape)
        posterior[:, step] = (gamma @ alpha[:, :, None])[..., 0]
        beta = ones @ gamma
        beta /= beta.sum(axis=1, keepdims=True)
    return posterior / posterior.sum(axis=-1, keepdims=True)


def sensing_zero_forcing(received: Array, llr: Array) -> Array:
    """Estimate impulse responses from BPSK subcarriers (DC first), taking hard decisions as true."""
    return np.fft.ifft(received * np.sign(llr))


def sensing_lmmse(received: Array, llr: Array, noise_var: npt.ArrayLike, tap_var: float = np.inf) -> Array:
    """Do the same with soft decisions: the posterior mean for white Gaussian taps of variance `tap_var`."""
    return np.fft.ifft(
        received * np.tanh(llr / 2) / (1 + np.asarray(noise_var) / (received.shape[-1] * tap_var))
    )


def sensing_lmmse_paper(received: Array, llr: Array, noise_var: Array, tap_var: float) -> Array:
    """The paper's variant, which first takes each subcarrier's likelihood as Gaussian, and loses by that.

    Doubt about a symbol's sign then acts as noise along the received value.
    """
    doubt = 2 * np.abs(received) ** 2 * (1 - np.tanh(llr / 2) ** 2)
    return sensing_lmmse(received, llr, noise_var + doubt, tap_var)
