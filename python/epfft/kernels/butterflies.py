# SPDX-License-Identifier: GPL-3.0-or-later
"""Gaussian belief propagation on the FFT's butterflies.

The graph has constant geometry, so that every stage vectorizes alike: butterfly j of stage s joins edges
j and j + N/2 of level s to edges 2j and 2j + 1 of level s + 1, as (a ± ω b) / √2. Level 0 is time, and
level log2 N is the unitary spectrum in bit-reversed order.

A message is a stack of real planes [P, N]: the variance (P = 1), then the real and imaginary parts of
the pseudo-variance (P = 3), then those of the mean (P = 5). `twiddles` is [2, N/2], the real and imaginary
parts of ω in the last stage; stage s repeats the first 2^s of them.
"""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array, Message, Moments, add_skews, apply, determinant, invert, pick, store

_ROOT2 = 2**0.5


def to_planes(moments: Moments, count: int) -> Array:
    """Stack Gaussians [..., n] as `count` planes, [..., count, n]."""
    mean, var, pseudo = moments
    if count == 1:
        return var[..., None, :]
    pseudo = np.zeros_like(var) if pseudo is None else pseudo
    parts = [var, pseudo.real, pseudo.imag] + ([mean.real, mean.imag] if count == 5 else [])
    return np.stack(np.broadcast_arrays(*parts), axis=-2)


def from_planes(planes: Array) -> Moments:
    """Undo `to_planes`. The mean is 0 where the planes hold none."""
    count = planes.shape[-2]
    mean = planes[..., 3, :] + 1j * planes[..., 4, :] if count == 5 else np.zeros((), planes.dtype)
    pseudo = planes[..., 1, :] + 1j * planes[..., 2, :] if count > 1 else None
    return Moments(mean, planes[..., 0, :], pseudo)


def _butterfly(a: Array, b: Array, c: Array, sign: int) -> Array:
    """Return the message on (a + sign b) / √2, given those on a, on b and on c = (a - sign b) / √2.

    With S = A + B + 2C, its covariance is (2 det(A + C) B + 2 det(B + C) A + det(A - B) C) / det S, which
    subtracts no large covariances and so needs no special cases for known or missing values.
    """
    count = a.shape[-2]
    if count == 1:
        return (2 * a * b + c * (a + b)) / (a + b + 2 * c)
    ac, bc, ab, total = (from_planes(x[..., :3, :])[1:] for x in (a + c, b + c, a - b, a + b + 2 * c))
    of_b, of_a, of_c = (determinant(*x)[..., None, :] for x in (ac, bc, ab))
    out = (2 * of_b * b + 2 * of_a * a + of_c * c) / determinant(*total)[..., None, :]
    if count == 5:
        ma, mb, mc = (apply(*invert(*total), from_planes(x).mean) for x in (a, b, c))
        mean = _ROOT2 * (apply(*bc, ma) + sign * apply(*ac, mb)) + apply(*ab, mc)
        out[..., 3, :], out[..., 4, :] = mean.real, mean.imag
    return out


def _turned(planes: Array, omega: Array) -> Array:
    mean, var, pseudo = from_planes(planes)
    if pseudo is None:
        return planes
    return to_planes(Moments(mean * omega, var, pseudo * omega**2), planes.shape[-2])


def _stage(left: Array, right: Array, twiddles: Array, stage: Array | int, forward: bool) -> Array:
    """Return what a stage (or stages, [S, 1]) sends right or left, given what reaches it from both sides."""
    half = twiddles.shape[1]
    omega = (
        (twiddles[0] + 1j * twiddles[1])[np.arange(half) % (1 << stage)]
        if left.shape[-2] > 1
        else twiddles[0]
    )
    a, b = left[..., :half], _turned(left[..., half:], omega)
    plus, minus = right[..., 0::2], right[..., 1::2]
    if forward:
        return np.stack([_butterfly(a, b, minus, 1), _butterfly(a, b, plus, -1)], axis=-1).reshape(left.shape)
    to_b = _turned(_butterfly(plus, minus, a, -1), omega.conj())
    return np.concatenate([_butterfly(plus, minus, b, 1), to_b], axis=-1)


@kernel
def butterfly_sweep(
    edges: Array,
    site: Message,
    freq: Array,
    twiddles: Array,
    fresh: bool,
    cavity: Message,
    belief: Moments,
    rows: Array,
) -> None:
    """Pass covariances from the time sites to frequency and back.

    `edges` is [B, log2 N + 1, P, N], with P = 1 or 3. An edge holds only its latest message, since the one
    before is dead by then. With `fresh`, all start at the sites' largest variance. `freq` is [B or 1, P, N].
    Afterwards the last level holds what the graph sends to frequency, `cavity` has the precisions that it
    sends to time, and `belief` the covariances there.
    """
    _, precision, skew = pick(site, rows)
    levels = edges[rows]
    last = levels.shape[1] - 1
    time = to_planes(Moments(precision, *invert(precision, skew)), levels.shape[2])
    if fresh:
        levels[:] = 0
        levels[:, :, 0] = time[:, :1].max(axis=2, keepdims=True)
    levels[:, 0] = time
    levels[:, last] = spectrum = pick(freq, rows)
    for stage in range(last):
        levels[:, stage + 1] = _stage(levels[:, stage], levels[:, stage + 1], twiddles, stage, True)
    for stage in reversed(range(last)):
        right = np.broadcast_to(spectrum, levels[:, 0].shape) if stage == last - 1 else levels[:, stage + 1]
        levels[:, stage] = _stage(levels[:, stage], right, twiddles, stage, False)
    edges[rows] = levels
    arriving = invert(*from_planes(levels[:, 0])[1:])
    store(cavity[1:], rows, arriving)
    store(belief[1:], rows, invert(arriving[0] + precision, add_skews(arriving[1], skew)))


@kernel
def butterfly_stages(
    rightward: Array, leftward: Array, twiddles: Array, first: int, stop: int, rows: Array
) -> Array:
    """Update all four messages of every butterfly in stages first to stop - 1 at the same time.

    `rightward` and `leftward` are [B, log2 N + 1, 5, N].

    Returns:
        For each of `rows`, the paper's test: the largest |new - old| / (1 + |old|) over the entries of the
        means and covariances, in the units of the unnormalized FFT. Infinite if a message is not finite.
    """
    left, right = rightward[rows, first:stop], leftward[rows, first + 1 : stop + 1]
    stages, change = np.arange(first, stop)[:, None], np.zeros(len(rows))
    for target, forward in ((rightward, True), (leftward, False)):
        levels = np.s_[rows, first + forward : stop + forward]
        new = _stage(left, right, twiddles, stages, forward)
        before, after = _entries(target[levels], stages + forward), _entries(new, stages + forward)
        change = np.maximum(change, np.max(np.abs(after - before) / (1 + np.abs(before)), axis=(0, 2, 3)))
        target[levels] = new
    return np.where(np.isfinite(change), change, np.inf)


def _entries(planes: Array, level: Array) -> Array:
    var, along, across, re, im = np.moveaxis(planes, -2, 0)
    half, root = 2.0 ** (level - 1), 2.0 ** (level / 2)
    return np.stack([half * (var + along), half * (var - along), half * across, root * re, root * im])
