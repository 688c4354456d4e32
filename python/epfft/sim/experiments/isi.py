# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbol error rate against SNR on a known ISI channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...kernels.messages import Array
from ...receivers.isi import equalize
from .. import baselines
from ..channels import CHANNELS, CONSTELLATIONS, isi_blocks
from . import EP_METHODS, Experiment, Row, Scores, crossings, needs_butterflies

_LINEAR = ("zf", "lmmse-paper", "lmmse")


@dataclass(frozen=True)
class Isi(Experiment):
    """Zero-padded blocks of `n_symbols` through `taps`. The points are Es/N0 in dB."""

    name = "isi"
    axis = "snr_db"
    known_methods = (*_LINEAR, *EP_METHODS, "map")
    quick: ClassVar[dict[str, Any]] = {"points": (0.0, 2.0, 4.0, 6.0, 8.0), "blocks": 20, "fft_len": 256}

    points: tuple[float, ...] = tuple(map(float, range(11)))
    methods: tuple[str, ...] = (*_LINEAR, "ep-dft", "ep-fft", "gabp", "uniform", "auto", "map")
    taps: tuple[complex, ...] = tuple(CHANNELS["paper"].tolist())
    constellation: tuple[complex, ...] = tuple(CONSTELLATIONS["bpsk"].tolist())
    fft_len: int = 1024
    n_symbols: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (np.all(np.isfinite(self.taps)) and np.any(self.taps)):
            raise ValueError("the taps must be finite, and not all zero")
        if not (len(self.taps) <= self.fft_len <= 1 << 20 and 1 <= self.payload <= self.fft_len):
            raise ValueError(
                f"{self.payload} symbols and {len(self.taps)} taps do not fit a block of {self.fft_len} "
                "(the longest is 2^20)"
            )

    @property
    def payload(self) -> int:
        """Symbols in a block. By default the paper's share, 1000 in 1024, or fewer if the taps need room."""
        if self.n_symbols is not None:
            return self.n_symbols
        return min(self.fft_len * 1000 // 1024, self.fft_len - len(self.taps) + 1)

    def obstacle(self, method: str) -> str | None:
        if method == "map":
            return baselines.bcjr_obstacle(
                len(self.taps), len(self.constellation), self.fft_len - self.payload
            )
        return needs_butterflies(method, self.fft_len)

    def trial(self, point: float, rng: np.random.Generator, blocks: int) -> dict[str, Scores]:
        taps, points, n = np.array(self.taps), np.array(self.constellation, complex), self.payload
        sent, received, noise_var = isi_blocks(rng, blocks, point, taps, points, self.fft_len, n)

        def detect(method: str) -> tuple[Array, Array | bool]:
            if method in EP_METHODS:
                result = equalize(received, taps, noise_var, points, n, **EP_METHODS[method])
                return result.indices, result.converged
            if method == "map":
                return baselines.bcjr(received, taps, noise_var, points, n).argmax(axis=-1), True
            if method == "zf":
                return baselines.nearest(baselines.zero_forcing(received, taps, n), points), True
            symbols = baselines.lmmse(received, taps, noise_var, points, n, widely_linear=method == "lmmse")
            return baselines.nearest(symbols, points), True

        scores = {}
        for method in self.methods:
            indices, converged = detect(method)
            scores[method] = {
                "errors": np.sum(indices != sent, axis=1),
                "converged": np.broadcast_to(converged, blocks),
            }
        return scores

    def summarize(self, scores: Scores) -> Row:
        errors, symbols = int(scores["errors"].sum()), self.blocks * self.payload
        unconverged = int(np.sum(~scores["converged"]))
        return {"ser": errors / symbols, "errors": errors, "symbols": symbols, "unconverged": unconverged}

    def findings(self, rows: Sequence[Row]) -> list[str]:
        return crossings(rows, "ser", 1e-3)
