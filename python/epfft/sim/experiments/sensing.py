# SPDX-License-Identifier: GPL-3.0-or-later
"""Mean square error of a sparse impulse response against SNR, with the OFDM data known only by its LLRs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from ...core.factors import Mixture
from ...core.infer import infer
from ...kernels.messages import Array
from .. import baselines
from ..channels import SENSING_VARS, SENSING_WEIGHTS, sensing_blocks
from . import EP_METHODS, Experiment, Row, Scores, crossings, needs_butterflies

_LINEAR = ("zf", "lmmse-no-prior", "lmmse-paper", "lmmse")


@dataclass(frozen=True)
class Sensing(Experiment):
    """One BPSK OFDM symbol of `fft_len` subcarriers for each channel. The points are SNRs in dB."""

    name = "sensing"
    axis = "snr_db"
    known_methods = (*_LINEAR, *EP_METHODS)
    quick: ClassVar[dict[str, Any]] = {"points": (-10.0, -5.0, 0.0, 5.0, 15.0), "blocks": 10, "fft_len": 128}

    points: tuple[float, ...] = tuple(map(float, range(-15, 16, 2)))
    methods: tuple[str, ...] = (*_LINEAR, "ep-dft", "ep-fft", "gabp", "uniform", "auto")
    fft_len: int = 1024

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.fft_len <= 1 << 20:
            raise ValueError(f"the block length must be from 2 to 2^20, not {self.fft_len}")

    def obstacle(self, method: str) -> str | None:
        return needs_butterflies(method, self.fft_len)

    def trial(self, point: float, rng: np.random.Generator, blocks: int) -> dict[str, Scores]:
        taps, received, llr, noise_var = sensing_blocks(rng, blocks, point, self.fft_len)
        signs = np.array([-1, 1])
        prior = Mixture(SENSING_WEIGHTS, np.zeros(2), SENSING_VARS)
        likelihood = Mixture(expit(llr[..., None] * signs), received[..., None] * signs, noise_var[..., None])

        def estimate(method: str) -> tuple[Array, Array | bool]:
            if method in EP_METHODS:
                posterior = infer(prior, likelihood, **EP_METHODS[method])
                return posterior.time.mean, posterior.converged
            if method == "zf":
                return baselines.sensing_zero_forcing(received, llr), True
            tap_var = np.inf if method == "lmmse-no-prior" else float(SENSING_WEIGHTS @ SENSING_VARS)
            lmmse = baselines.sensing_lmmse_paper if method == "lmmse-paper" else baselines.sensing_lmmse
            return lmmse(received, llr, noise_var, tap_var), True

        scores = {}
        for method in self.methods:
            mean, converged = estimate(method)
            scores[method] = {
                "mse": np.mean(np.abs(mean - taps) ** 2, axis=1),
                "converged": np.broadcast_to(converged, blocks),
            }
        return scores

    def summarize(self, scores: Scores) -> Row:
        unconverged = int(np.sum(~scores["converged"]))
        return {"mse": float(scores["mse"].mean()), "blocks": self.blocks, "unconverged": unconverged}

    def findings(self, rows: Sequence[Row]) -> list[str]:
        return crossings(rows, "mse", 1e-2)
