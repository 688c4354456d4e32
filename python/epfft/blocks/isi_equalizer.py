# SPDX-License-Identifier: GPL-3.0-or-later
"""The equalizer for blocks of symbols on a known channel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ..core.ep import Tuning
from ..core.solvers import MAX_LENGTH
from ..kernels.messages import Array
from ..model.antennas import antenna_count, per_antenna
from ..model.checks import numeric, switch, whole
from ..model.damage import undamaged
from ..model.labels import labelled
from ..receivers.isi.detection import CHUNK
from ..receivers.isi.link import Link
from ..receivers.isi.receiver import receive
from ._antennas import side_by_side
from ._base import NOT_CONVERGED, Block, setting
from ._damage import DAMAGE, damage_pmt


class isi_equalizer(Block, gr.sync_block):
    """Detects blocks of symbols that went through a known channel.

    Input: vectors of `fft_len` samples; then, with `prior_llr`, vectors of n_symbols * bits floats.
    Output: vectors of `n_symbols` posterior means; then, as switched on, their variances (float), the
    indices of the most probable points (byte, or short above 256 points), and extrinsic LLRs (float).

    `taps` and `noise_var` change by setter, by a message to `config`, or from the vector that carries a
    stream tag of that name. All tags pass through.

    Args:
        fft_len: The samples in a block, after removing any cyclic prefix.
        n_symbols: The symbols in it. The rest are zeros. `fft_len` for a cyclic prefix.
        taps: The impulse response: received = taps convolved with symbols.
        noise_var: E|noise|² of a sample. 0 has it estimated in each block, at several times the cost.
        constellation: A GNU Radio constellation object or a sequence of points.
        solver: "auto", "uniform", "gabp", "exact", "flooding" or "layered".
        output_variances: Add the variance output.
        output_decisions: Add the output of indices.
        output_llrs: Add the LLR output.
        prior_llr: Add the input of prior LLRs.
        iterations: The most EP updates. None leaves this to the solver, and so for the next two.
        damping: The share of the new site in an update.
        tolerance: When EP stops; see `infer`.
        threads: The threads that share the work. The output does not depend on it.
        repair: Undo impulses, clipping, DC, tones and an I/Q image where they show, and tag `damage`.
        n_antennas: The inputs of samples, from 1 to 8. `taps` then has a row for each, or holds them one
            after another, and `noise_var` may have a value for each. Tags count on the first.
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do. None ignores it as False does, but warns.
        fec_llrs: Give the LLRs in the range of gr-fec's decoders: a quarter of them, within ±2.65.
    """

    _changeable = ("taps", "noise_var")
    taps = setting("taps")
    noise_var = setting("noise_var")
    solver = setting("solver")

    def __init__(
        self,
        fft_len: int = 1024,
        n_symbols: int = 1000,
        taps: Sequence[complex] | Array = (1.0,),
        noise_var: float | Sequence[float] = 0.1,
        constellation: Any = (-1.0, 1.0),
        solver: str = "auto",
        output_variances: bool = False,
        output_decisions: bool = False,
        output_llrs: bool = False,
        prior_llr: bool = False,
        iterations: int | None = None,
        damping: float | None = None,
        tolerance: float | None = None,
        threads: int = 1,
        repair: bool = True,
        n_antennas: int = 1,
        symbol_map: bool | None = None,
        fec_llrs: bool = False,
    ) -> None:
        length = whole("fft_len", fft_len, 1, MAX_LENGTH)
        count = whole("n_symbols", n_symbols, 1, length)
        symbols, self._antennas = labelled(constellation, symbol_map), antenna_count(n_antennas)
        self._link = partial(
            Link,
            length,
            count,
            constellation=symbols,
            tuning=Tuning(iterations, damping, tolerance),
            repair=repair,
        )
        self._set_up(taps=taps, noise_var=noise_var, solver=solver)
        self._fec_llrs = switch("fec_llrs", fec_llrs)

        llrs = (np.float32, (count * symbols.bits,))
        outputs = [
            ("mean", (np.complex64, (count,)), True),
            ("var", (np.float32, (count,)), output_variances),
            ("indices", (np.uint8 if len(symbols.points) <= 256 else np.int16, (count,)), output_decisions),
            ("llr", llrs, output_llrs),
        ]
        self._results = [name for name, _, wanted in outputs if wanted]
        inputs = [(np.complex64, (length,))] * self._antennas + [llrs] * bool(prior_llr)
        given = [kind for _, kind, wanted in outputs if wanted]
        gr.sync_block.__init__(self, "isi_equalizer", inputs, given)
        self._attach(max(1, CHUNK // length), threads)
        self._enclose(self._antennas, inputs, given)

    def _configure(self, **settings: Any) -> Link:
        taps = numeric("taps", per_antenna("taps", settings["taps"], self._antennas), complex)
        noise_var = numeric("noise_var", settings["noise_var"], float).reshape(1, -1)
        if taps.ndim > 2 or noise_var.size not in (1, self._antennas):
            raise ValueError("taps must be a flat list, and noise_var one number, or so for each antenna")
        return self._link(
            taps=taps.reshape(1, self._antennas, -1).copy(),
            noise_var=noise_var + np.zeros(self._antennas),
            solver=settings["solver"],
        )

    def set_taps(self, taps: Sequence[complex] | Array) -> None:
        """Change the impulse response."""
        self.taps = taps

    def set_noise_var(self, noise_var: float | Sequence[float]) -> None:
        """Change the noise variance."""
        self.noise_var = noise_var

    def set_solver(self, solver: str) -> None:
        """Change the solver."""
        self.solver = solver

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for a vector of each input for each one of the output."""
        self._check_lengths()
        return [noutput_items] * ninputs

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Equalize every vector on offer."""
        count = len(output_items[0])
        faults, solved = np.zeros(count, np.int8), np.ones(count, bool)
        damage, left_out = undamaged(count), np.zeros((count, self._antennas), bool)

        def job(link: Link, items: slice) -> None:
            streams = [stream[items] for stream in input_items]
            samples, prior = side_by_side(streams[: self._antennas]).swapaxes(0, 1), streams[self._antennas :]
            result = receive(link, samples, *(llr.reshape(len(llr), link.n_symbols, -1) for llr in prior))
            for name, stream in zip(self._results, output_items, strict=True):
                stream[items] = self._formatted(name, getattr(result, name)).reshape(len(samples), -1)
            faults[items], solved[items] = result._faults, result._solved
            left_out[items] = result._left_out
            if result._damage is not None:
                damage[items] = result._damage

        for items in self._stretches(count):
            self._in_parallel(partial(job, self._config), items)
        self._mark_faults(faults, len(output_items))
        self._warn_of_antennas(left_out)
        for index in np.flatnonzero(damage.any(axis=(1, 2))):
            self._mark(index, DAMAGE, damage_pmt(damage[index]), len(output_items))
        for index in np.flatnonzero(~solved):
            self._mark(index, NOT_CONVERGED, pmt.PMT_T, len(output_items))
            self._warn(
                "solver",
                f"solver {self.solver!r} did not converge; the vector is erased and tagged not_converged",
            )
        return count
