# SPDX-License-Identifier: GPL-3.0-or-later
"""How fast and how well the published GaBP solves random Gaussian problems, against the block length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from ...core.factors import Gaussian
from ...core.infer import infer
from ...kernels.messages import Array
from . import Experiment, Row, Scores, curves

PAPER_FITS = {"layered": (2.382, 2.764), "flooding": (2.427, 1.770)}
"""(a, b) of the paper's a + b ln(log2 N) layered iterations."""

COMPARED = 256
"""Variances are compared on this many samples at most: all are alike, and a full inverse triples the time."""


@dataclass(frozen=True)
class Gabp(Experiment):
    """Variances of Re and Im are uniform up to 1 in time, and up to N in frequency. Points are log2 N."""

    name = "gabp"
    axis = "log2_n"
    known_methods = tuple(PAPER_FITS)
    quick: ClassVar[dict[str, Any]] = {"points": tuple(range(3, 9)), "blocks": 20}

    points: tuple[float, ...] = tuple(range(3, 13))
    methods: tuple[str, ...] = tuple(PAPER_FITS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not set(self.points) <= set(range(2, 14)):
            raise ValueError(f"log2 N must be whole, from 2 to 13 (the truth is dense), not {self.points}")

    def trial(self, point: float, rng: np.random.Generator, blocks: int) -> dict[str, Scores]:
        n = 1 << int(point)
        time_var, freq_var = 1 - rng.random((blocks, n, 2)), n * (1 - rng.random((blocks, n, 2)))
        freq_mean = rng.normal(0, np.sqrt(freq_var)) @ [1, 1j]
        time_mean = np.fft.ifft(freq_mean) + rng.normal(0, np.sqrt(time_var)) @ [1, 1j]
        truths = map(dense_posterior, time_mean, time_var, freq_mean, freq_var)
        mean, var = map(np.array, zip(*truths, strict=True))

        time = Gaussian(time_mean, cov=time_var[..., None] * np.eye(2))
        freq = Gaussian(freq_mean, cov=freq_var[..., None] * np.eye(2))
        scores = {}
        for method in self.methods:
            posterior = infer(time, freq, method)
            miss = posterior.time.mean - mean
            excess = np.diagonal(posterior.time.cov[:, :COMPARED], axis1=-2, axis2=-1) / var - 1
            scores[method] = {
                "iterations": posterior.sweeps,
                "mean_error": np.mean(np.abs(miss.real) + np.abs(miss.imag), axis=1),
                "var_error": np.abs(excess).sum(axis=2).mean(axis=1),
                "var_bias": excess.sum(axis=2).mean(axis=1),
                "converged": posterior.converged,
            }
        return scores

    def summarize(self, scores: Scores) -> Row:
        row: Row = {}
        for name in ("iterations", "mean_error", "var_error", "var_bias"):
            low, high = np.percentile(scores[name], [25, 75]).tolist()
            row |= {name: float(scores[name].mean()), f"{name}_q25": low, f"{name}_q75": high}
        row["var_bias_sem"] = float(scores["var_bias"].std() / np.sqrt(max(self.blocks - 1, 1)))
        return row | {"blocks": self.blocks, "unconverged": int(np.sum(~scores["converged"]))}

    def findings(self, rows: Sequence[Row]) -> list[str]:
        lines = []
        for method, (log2_n, iterations) in curves(rows, "log2_n", "iterations").items():
            if len(log2_n) > 1:
                slope, offset = np.polyfit(np.log(log2_n), iterations, 1)
                paper = "{:.3f} + {:.3f} ln(log2 N)".format(*PAPER_FITS[method])
                lines.append(
                    f"{method}: {offset:.3f} + {slope:.3f} ln(log2 N) iterations; the paper: {paper}"
                )
        return lines


def dense_posterior(
    time_mean: Array, time_var: Array, freq_mean: Array, freq_var: Array
) -> tuple[Array, Array]:
    """Solve one problem, whose variances of (Re, Im) are [N, 2], by a Cholesky factor of size 2N.

    Returns:
        The time-domain means, [N], and the variances of (Re, Im) of the first COMPARED samples.
    """
    n = len(time_mean)
    # Weights w on Re and v on Im of the spectrum act on the signal as a circulant in (w + v) / 2,
    # and on its conjugate as a Hankel matrix in (w - v) / 2.
    even, odd = (n * np.fft.ifft((1 / freq_var) @ [0.5, sign * 0.5]) for sign in (1, -1))
    precision = np.empty((2 * n, 2 * n))
    for row, column, first, second in [
        (0, 0, even.real, odd.real),
        (1, 0, even.imag, odd.imag),
        (0, 1, -even.imag, odd.imag),
        (1, 1, even.real, -odd.real),
    ]:
        part = precision[row * n : (row + 1) * n, column * n : (column + 1) * n]
        np.add(linalg.circulant(first), linalg.hankel(second, np.roll(second, 1)), out=part)
    precision[np.diag_indices(2 * n)] += 1 / time_var.T.ravel()

    def weigh(mean: Array, var: Array) -> Array:
        return mean.real / var[:, 0] + 1j * mean.imag / var[:, 1]

    shift = weigh(time_mean, time_var) + n * np.fft.ifft(weigh(freq_mean, freq_var))
    factor = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
    mean = linalg.cho_solve((factor, True), np.concatenate([shift.real, shift.imag]), check_finite=False)
    wanted = (np.arange(min(n, COMPARED))[:, None] + [0, n]).ravel()
    units = np.equal.outer(np.arange(2 * n), wanted)
    columns = linalg.solve_triangular(factor, units.astype(float), lower=True, check_finite=False)
    return mean[:n] + 1j * mean[n:], np.sum(columns**2, axis=0).reshape(-1, 2)
