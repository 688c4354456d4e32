# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel estimator for a steady stream of OFDM symbols."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core.ep import Tuning
from ..core.factors import Mixture
from ..kernels.messages import Array
from ..model.antennas import antenna_count
from ..model.checks import numeric, switch, whole
from ..model.labels import all_labelled
from ..receivers.ofdm.antennas import estimate_jointly
from ..receivers.ofdm.description import repeating_frame
from ..receivers.ofdm.estimator import Estimator
from ..receivers.ofdm.frames import Grids
from ..receivers.ofdm.layout import MAX_FFT_LEN
from ._base import setting
from ._frames import Frame, FrameBlock, Processed


class ofdm_channel_estimator(FrameBlock):
    """Estimates the impulse response from received subcarriers, frame by frame.

    Input: vectors of `fft_len` subcarriers with DC at fft_len // 2; then, with `prior_llr`, vectors of
    fft_len * bits floats. Output, a vector for each one in: the impulse response; then, as switched on, the
    frequency response, the taps' variances, the response's variances, equalized symbols and extrinsic LLRs.

    `noise_var`, `prior_weights` and `prior_vars` change by setter, by a message to `config`, or from the
    frame that carries a stream tag of that name. All tags pass through.

    Args:
        fft_len: The subcarriers in a symbol.
        pilots: The known symbols and 0 elsewhere: [fft_len], or [T, fft_len] for frames of T symbols. If
            empty, there are none with `prior_llr`, and all are 1 without it.
        data_mask: The data cells, in the same form. If empty, they are all the others with `prior_llr`, and
            there are none without it.
        constellation: The data's: a GNU Radio constellation object or a sequence of points. Or a list
            of those, with k in `data_mask` for the k-th. `bits` is then that of the largest.
        noise_var: E|noise|² of a subcarrier. 0 has it learned in each frame.
        prior_weights: The probabilities of the zero-mean Gaussians that a tap is drawn from. If empty, the
            delay profile is learned, and carried from frame to frame.
        prior_vars: Their variances.
        solver: "auto", "exact", "uniform", "gabp", "flooding" or "layered".
        prior_llr: Add the input of LLRs for the data.
        output_response: Add the output of the frequency response.
        output_variances: Add that of the taps' variances.
        output_response_variances: Add that of the response's variances.
        output_symbols: Add that of equalized symbols.
        output_llrs: Add that of LLRs.
        delays: The whole delays that may hold a tap. If empty, any may.
        frame_tag: The key of a tag that marks the first symbol of a frame. Without one, frames follow on.
        iterations: The most EP updates. None leaves this to the solver, and so for the next two.
        damping: The share of the new site in an update.
        tolerance: When EP stops.
        threads: The threads that share the work. The output does not depend on it.
        repair: Look for impulses, clipping and an I/Q image, undo them, and tag what was found as `damage`.
        n_antennas: The inputs of subcarriers, from 1 to 8. A vector of the four outputs on the channel then
            holds one after another for each antenna, and `noise_var` may have a value for each.
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do. None ignores it as False does, but warns.
        fec_llrs: Give the LLRs in the range of gr-fec's decoders: a quarter of them, within ±2.65.
    """

    _changeable = ("noise_var", "prior_weights", "prior_vars")
    noise_var = setting("noise_var")
    prior_weights = setting("prior_weights")
    prior_vars = setting("prior_vars")
    solver = setting("solver")

    def __init__(
        self,
        fft_len: int = 1024,
        pilots: Sequence[Any] | Array = (),
        data_mask: Sequence[Any] | Array = (),
        constellation: Any = (-1.0, 1.0),
        noise_var: float | Sequence[float] = 0.0,
        prior_weights: Sequence[float] = (),
        prior_vars: Sequence[float] = (),
        solver: str = "auto",
        prior_llr: bool = False,
        output_response: bool = False,
        output_variances: bool = False,
        output_response_variances: bool = False,
        output_symbols: bool = False,
        output_llrs: bool = False,
        delays: Sequence[int] = (),
        frame_tag: str = "",
        iterations: int | None = None,
        damping: float | None = None,
        tolerance: float | None = None,
        threads: int = 1,
        repair: bool = True,
        n_antennas: int = 1,
        symbol_map: bool | None = None,
        fec_llrs: bool = False,
    ) -> None:
        size, symbols = whole("fft_len", fft_len, 2, MAX_FFT_LEN), all_labelled(constellation, symbol_map)
        self._pilots, self._data_mask = repeating_frame(size, pilots, data_mask, symbols, prior_llr)
        antennas = antenna_count(n_antennas)
        self._estimator = partial(
            Estimator,
            size,
            symbols,
            delays=delays if np.size(delays) else None,
            tuning=Tuning(iterations, damping, tolerance),
            batch=(antennas,) * (antennas > 1),
            real=np.float32,
            repair=repair,
        )
        self._set_up(noise_var=noise_var, prior_weights=prior_weights, prior_vars=prior_vars, solver=solver)
        self._fec_llrs = switch("fec_llrs", fec_llrs)

        cells, llrs = (np.complex64, (size,)), (np.float32, (size * symbols.bits,))
        channels, variances = (np.complex64, (antennas * size,)), (np.float32, (antennas * size,))
        outputs = [
            ("impulse_responses", channels, True),
            ("response", channels, output_response),
            ("tap_var", variances, output_variances),
            ("response_var", variances, output_response_variances),
            ("symbols", cells, output_symbols),
            ("llr", llrs, output_llrs),
        ]
        self._results = [name for name, _, wanted in outputs if wanted]
        ports = [cells, *([llrs] if prior_llr else [])], [kind for _, kind, wanted in outputs if wanted]
        self._open(
            "ofdm_channel_estimator",
            ports,
            frame_tag,
            len(self._pilots),
            len(self._pilots),
            threads,
            antennas,
        )

    def _configure(self, **settings: Any) -> Estimator:
        weights, variances = (
            numeric(name, settings[name], float) for name in ("prior_weights", "prior_vars")
        )
        if weights.ndim != 1 or weights.shape != variances.shape or np.iscomplexobj(weights):
            raise ValueError("prior_weights and prior_vars must be lists of real numbers, equally long")
        prior = Mixture(weights, 0, variances) if len(weights) else None
        if len(weights) and not weights @ variances > 0:
            raise ValueError("prior_vars must leave the taps some power")
        return self._estimator(noise_var=settings["noise_var"], prior=prior, solver=settings["solver"])

    def set_noise_var(self, noise_var: float | Sequence[float]) -> None:
        """Change the noise variance."""
        self.noise_var = noise_var

    def set_prior(self, prior_weights: Sequence[float], prior_vars: Sequence[float]) -> None:
        """Change the prior's weights and variances together."""
        self._change("the setter", {"prior_weights": prior_weights, "prior_vars": prior_vars})

    def set_solver(self, solver: str) -> None:
        """Change the solver."""
        self.solver = solver

    def _process(self, config: Estimator, frames: list[Frame], streams: list[Array]) -> Processed:
        grid, *prior = streams
        count, antennas, length, size = grid.shape
        llr = prior[0].reshape(count, length, size, -1) if prior else None
        grids = Grids(grid, self._pilots[None, :length], self._data_mask[None, :length], llr)
        estimates, outputs = estimate_jointly(config, grids, self._memory.learned), []
        for name in self._results:
            output = self._formatted(name, getattr(estimates, name)())
            if name not in ("symbols", "llr"):
                # What holds for the whole frame goes out with each of its symbols.
                output = np.broadcast_to(output.reshape(count, antennas, -1, size), grid.shape).swapaxes(1, 2)
            outputs.append(output)
        return Processed(outputs, estimates)
