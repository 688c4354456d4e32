# SPDX-License-Identifier: GPL-3.0-or-later
"""From a packet's cells to its header and payload.

A linear estimate serves for the header and for a first try at the payload. Only a packet that then fails
its CRC is given to the full estimator, so that a good link costs little.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import erfc

from ...core.ep import Tuning
from ...estimation.phase import smooth_phase
from ...kernels.messages import Array, Message, energy
from ...kernels.points import point_decisions
from ...model.constellation import Constellation
from ..ofdm.acquisition import ENOUGH_REPEATS, guess_noise
from ..ofdm.band import Band
from ..ofdm.estimator import Estimator
from ..ofdm.frames import Grids
from ..ofdm.taps import interpolate
from .format import PacketFormat, length_of, parse_headers

_FEW_ERRORS = 2.5
"""Symbol errors to expect in a packet. With more, a slightly better channel saves fewer than one in ten."""
_MANY_ERRORS = 5.0
"""The same of differential decisions, which make about twice as many."""
_POOR_FIT = 1.8
"""The packet's noise over that of its sync words, which measure it to a quarter. More is fading."""
_LEAST_NOISE = 1e-7
"""Of the strongest path: the rounding of single precision."""
_SILENCE = 1e-200
"""The noise of samples that are all 0. Its inverse, times any count of cells, is still finite."""
_LEAST_SNR, _MOST_SNR = 0.5, 1e10
"""No header is read below -3 dB. Above 100 dB, the residual is only rounding."""
_TINY = np.finfo(float).tiny


def _snr(grid: Array, sent: Array, channel: Array) -> Array:
    """Return the channel's mean power over that of the residual in the known cells, with a phase a symbol."""
    expected, known = channel[:, None] * sent, sent != 0
    residual = np.sum(energy(grid) * known + energy(expected), axis=(1, 2))
    residual -= 2 * np.abs(np.sum(grid * expected.conj(), axis=2)).sum(axis=1)
    gain = energy(channel).mean(axis=1)
    return gain / np.maximum(residual / known.sum(axis=(1, 2)), gain / _MOST_SNR + _TINY)


class PacketDecoder:
    """Decodes grids [B, symbols, N] whose channel lies at the delays marked in `window` [N]."""

    def __init__(self, form: PacketFormat, window: Array) -> None:
        self._form, self._window, size = form, window, form.layout.fft_len
        used = form.pilots.any(axis=0)
        used[form.places % size] = used[form.header_columns] = True
        self._used, self._band = used, Band(used)
        self._constellation = Constellation.of(form.payload_points)
        # Free delays would save no more packets, and take ten times as long on a fast channel.
        estimator = partial(Estimator, size, self._constellation, delays=np.flatnonzero(window))
        self._thorough, self._brief = estimator(), estimator(tuning=Tuning(iterations=2))

    def _channel(self, grid: Array, sent: Array) -> tuple[Array, Array]:
        """Return a constant channel [B, N] and a noise variance [B, 1], from the cells known in `sent`."""
        cells = grid * sent.conj(), np.broadcast_to(energy(sent), grid.shape)
        matched, sent_energy = (part.sum(axis=1)[:, self._band.columns] for part in cells)
        spectrum = self._band.delay_spectrum(matched, sent_energy)
        repeats = np.count_nonzero(cells[1], axis=(1, 2)) - np.count_nonzero(sent_energy, axis=1)
        left = np.sum(energy(grid) * (sent != 0), axis=(1, 2)) - np.sum(
            energy(matched) / (sent_energy + _TINY), axis=1
        )
        scatter = np.where(repeats >= ENOUGH_REPEATS, left / np.maximum(repeats, 1), np.inf)
        noise_var, _ = guess_noise(spectrum, scatter)
        noise_var = np.maximum(noise_var, _LEAST_NOISE * spectrum.max(axis=1) + _SILENCE)[:, None]
        profile = np.maximum(spectrum, noise_var) * self._window
        return interpolate(self._band, matched, sent_energy, profile, noise_var) * self._used, noise_var

    def _known(self, headers: Array, symbols: int) -> Array:
        known = np.tile(self._form.pilots[:symbols], (len(headers), 1, 1))
        known[:, self._form.lead - 1, self._form.header_columns] = self._form.header_cells(headers)
        return known

    def headers(self, grid: Array) -> tuple[Array, Array]:
        """Return the headers of grids that end with the header symbol, and which of them are credible."""
        form = self._form
        channel, noise_var = self._channel(grid, form.pilots[None, : form.lead])
        cells, gains = grid[:, -1, form.header_columns, None], channel[:, form.header_columns, None]
        metrics = -energy(cells - gains * form.header_points) / noise_var[..., None]
        headers, found = parse_headers(form.header_llrs(metrics))
        # Noise passes a CRC-8 now and then, but does not fit the sync words as well.
        return headers, found & (_snr(grid, self._known(headers, form.lead), channel) > _LEAST_SNR)

    def payloads(self, grid: Array, headers: Array) -> tuple[list[bytes | None], Array]:
        """Return the payloads of equally long grids, None where the CRC fails, and each Es/N0 in dB."""
        form, points, lengths = self._form, self._constellation.points, length_of(headers)
        known = self._known(headers, grid.shape[1])
        places = form.places[: form.cells(lengths.max())]
        filled = np.arange(len(places)) < form.cells(lengths)[:, None]

        def with_data(indices: Array) -> Array:
            sent = known.copy()
            sent.reshape(len(grid), -1)[:, places] = points[indices] * filled
            return sent

        # First the known cells show the channel and the phases. Then the decisions join them.
        channel, noise_var = self._channel(grid[:, : form.lead], known[:, : form.lead])
        steady = self._steadied(grid, known, channel, noise_var)
        sent = with_data(self._decide(steady, channel, places))
        steady = self._steadied(grid, sent, channel, noise_var)
        channel, misfit = self._channel(steady, sent)
        indices = self._decide(steady, channel, places)
        payloads, snr = form.payloads(indices, lengths), _snr(grid, with_data(indices), channel)

        # Where a constant channel fits and still leaves many errors, no estimate can help.
        gains = energy(channel).take(places % grid.shape[2], axis=1)
        errors = np.sum(
            erfc(np.sqrt(gains * self._constellation.least_distance**2 / 4 / misfit)) * filled, axis=1
        )
        failed = np.array([payload is None for payload in payloads])
        moving = failed & (misfit > _POOR_FIT * noise_var)[:, 0]
        marginal = failed & ~moving & (errors < _FEW_ERRORS)
        data_mask = np.zeros(grid.shape, bool)
        data_mask.reshape(len(grid), -1)[:, places] = filled
        if moving.any():
            moving[moving] = ~self._garbled(grid[moving], data_mask[moving])
        for estimator, chosen in (self._brief, marginal), (self._thorough, moving):
            rows = np.flatnonzero(chosen)
            if len(rows):
                estimates = estimator(Grids(grid[rows], known[rows], data_mask[rows]))
                indices = estimates.indices().reshape(len(rows), -1)[:, places]
                for row, payload in zip(rows, form.payloads(indices, lengths[rows]), strict=True):
                    payloads[row] = payload
                snr[rows] = (
                    energy(estimates.channel()[..., self._used]).mean(axis=(1, 2)) / estimates.noise_var()
                )
        return payloads, 10 * np.log10(snr * self._constellation.energy + _TINY)

    def _garbled(self, grid: Array, data_mask: Array) -> Array:
        """Tell which packets no moving channel explains, as after a collision or a loss of samples.

        The full estimator would spend tens of milliseconds on them. On any channel that it can follow, a PSK
        cell is close to the one before it, turned by a whole step.
        """
        step = 2 * np.pi / len(self._form.payload_points)
        now, before, both = grid[:, 1:], grid[:, :-1], data_mask[:, 1:] & data_mask[:, :-1]
        overlap = both * now * before.conj()
        overlap *= np.exp(-1j * step * np.round(np.angle(overlap) / step))
        power = both * (energy(now) + energy(before)) / 2
        noise_var = (power.sum(axis=2) - np.abs(overlap.sum(axis=2))) / np.maximum(both.sum(axis=2), 1)
        margin = power * np.sin(step / 2) ** 2 / np.maximum(noise_var[..., None], _TINY)
        errors = both * erfc(np.sqrt(margin))
        return np.sum(errors, axis=(1, 2)) > _MANY_ERRORS

    def _steadied(self, grid: Array, sent: Array, channel: Array, noise_var: Array) -> Array:
        """Return the grid without its common phase."""
        overlap = np.einsum("btn,bn->bt", grid * sent.conj(), channel.conj())
        angles = smooth_phase(np.unwrap(np.angle(overlap)), 2 * np.abs(overlap) / noise_var)[0]
        return grid * np.exp(-1j * angles)[..., None]

    def _decide(self, grid: Array, channel: Array, places: Array) -> Array:
        gains = channel.take(places % grid.shape[2], axis=1)
        cavity = Message(grid.reshape(len(grid), -1).take(places, axis=1) * gains.conj(), energy(gains))
        return point_decisions(cavity, self._constellation.points, None)
