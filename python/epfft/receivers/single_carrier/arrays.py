# SPDX-License-Identifier: GPL-3.0-or-later
"""The burst and the stream receiver, on whole arrays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from ...kernels.messages import Array
from ...model.antennas import antenna_streams
from ...model.checks import whole
from ...model.damage import Damage, described
from ...model.labels import labelled
from .bursts import BurstReceiver
from .framing import Receiver
from .segment import Estimate, Symbols, pooled_damage
from .settings import Settings, stream_length
from .stream import StreamReceiver


@dataclass
class Reception:
    """Symbols, and the channel as it was last estimated.

    Attributes:
        taps: At the sample rate, [n_taps] or [A, n_taps]. Zeros if nothing was learned.
        noise_var: Of one complex sample; infinite if nothing was learned. With several antennas it is [A],
            and infinite for one that was left out.
        snr_db: Es/N0, of all antennas together.
        frequency_offset: In cycles a symbol.
        faults: The (symbol, cause) of each stretch of bad input.
        mean, var: The posterior means and variances, [symbols].
        indices: The most probable points.
        llr: The extrinsic log P(1) / P(0) of each bit, most significant first, [symbols, bits].
        symbols: Equalized but not drawn to the points: for plots, and the error vector magnitude.
        damage: A `Finding` for each kind of damage that was repaired.
    """

    taps: Array
    noise_var: Any
    snr_db: float
    frequency_offset: float
    faults: list[tuple[int, str]]
    mean: Array
    var: Array
    indices: Array
    llr: Array
    symbols: Array
    damage: Damage = field(default_factory=dict)


def equalize_burst(
    received: npt.ArrayLike,
    constellation: Any,
    training_sequence: npt.ArrayLike,
    n_taps: int,
    payload_len: int,
    *,
    start: int = 0,
    prior_llr: npt.ArrayLike | None = None,
    sps: float = 1,
    n_precursors: int = 0,
    max_offset: float = 0.01,
    window: int = 0,
    solver: str = "auto",
    rolloff: float | None = None,
    center: float = 0.0,
    max_clock_offset: float = 0,
    repair: bool = True,
    n_antennas: int = 1,
    symbol_map: bool | None = None,
) -> Reception:
    """Receive the payload of one burst over an unknown channel.

    Args:
        received: A vector of complex or real samples. They should go on for `n_taps` beyond the payload.
        constellation: Its points, or a GNU Radio constellation.
        training_sequence: The symbols before the payload, on the scale of the constellation.
        n_taps: The length of the channel in samples, precursors included.
        payload_len: In symbols.
        start: The sample where the response to the first training symbol begins.
        prior_llr: A decoder's log P(1) / P(0) for the payload, [payload_len, bits].
        sps: Samples a symbol: any real number from 1.
        n_precursors: How many of the taps come before `start`.
        max_offset: The largest carrier offset to look for, in cycles a symbol.
        window: The most symbols detected at a time; 0 chooses.
        solver: "auto", "uniform" or "gabp".
        rolloff: The root-raised-cosine filter that the samples need. None: the pulse is part of the channel.
        center: The signal's nominal frequency, in cycles a sample.
        max_clock_offset: The largest relative offset of the symbol clock to follow.
        repair: Undo impulses, clipping, DC, tones and an I/Q image where the fit shows them.
        n_antennas: From 1 to 8. Above 1, `received` is [A, N].
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do. None ignores it as False does, but warns.
    """
    samples = antenna_streams("received", received, n_antennas)
    link = sps, n_precursors, max_offset, window, solver, rolloff, center, max_clock_offset
    points = labelled(constellation, symbol_map)
    settings = Settings(
        points, training_sequence, n_taps, *link, np.isrealobj(samples), True, repair, n_antennas
    )
    prior = None if prior_llr is None else np.asarray(prior_llr, np.float32)
    receiver = BurstReceiver(settings, payload_len, prior)
    if prior is not None and (
        prior.shape != (payload_len, settings.constellation.bits) or np.isnan(prior).any()
    ):
        raise ValueError(
            f"prior_llr must be [{payload_len}, {settings.constellation.bits}] without NaN, not {prior.shape}"
        )
    return _receive(receiver, samples, [start])


def equalize_stream(
    received: npt.ArrayLike,
    constellation: Any,
    training_sequence: npt.ArrayLike = (),
    n_taps: int = 0,
    *,
    starts: Iterable[int] = (0,),
    taps: npt.ArrayLike = (),
    sps: float = 1,
    n_precursors: int = 0,
    max_offset: float = 0.01,
    window: int = 0,
    solver: str = "auto",
    rolloff: float | None = None,
    center: float = 0.0,
    max_clock_offset: float = 0,
    repair: bool = True,
    n_antennas: int = 1,
    symbol_map: bool | None = None,
) -> Reception:
    """Receive a stream without guard intervals: len(received) // sps symbols, training included.

    With a `max_clock_offset` there is one for each symbol sent. With neither training nor taps the stream
    starts blind, and each start may be turned by any angle that leaves the constellation as it is.

    Args:
        n_taps: The length of the channel in samples. 0 stands for that of `taps`, or blind for 12 symbols.
        starts: The samples where the training sequence, if there is one, begins.
        taps: A channel to start from, with a row for each antenna if there are several. Without it, the
            symbols before the first training are 0.

    The other arguments are those of `equalize_burst`.
    """
    n_taps = stream_length(n_taps, taps, training_sequence, sps, n_antennas)
    samples = antenna_streams("received", received, n_antennas)
    link = sps, n_precursors, max_offset, window, solver, rolloff, center, max_clock_offset
    points = labelled(constellation, symbol_map)
    settings = Settings(
        points, training_sequence, n_taps, *link, np.isrealobj(samples), True, repair, n_antennas
    )
    return _receive(StreamReceiver(settings, taps), samples, starts)


def _receive(receiver: Receiver, samples: Array, starts: Iterable[int]) -> Reception:
    settings, length = receiver.settings, samples.shape[1]
    if length < settings.sps:
        raise ValueError(f"received must be a vector of samples for one symbol at least, not of {length}")
    with np.errstate(over="ignore"):
        samples = samples.astype(np.complex64)
    receiver.push(samples, sorted(whole("start", start, 0, length - 1) for start in starts))
    receiver.finish()
    segments = list(receiver.drain())
    estimates = [segment.estimate for segment in segments if segment.estimate is not None]
    symbols = Symbols.joined([segment.symbols for segment in segments] or [Symbols.erased(settings, 0)])
    assert symbols.equalized is not None
    each = (settings.antennas,) * (settings.antennas > 1)
    last = (
        estimates[-1]
        if estimates
        else Estimate(np.zeros((*each, settings.n_taps), complex), np.inf, -np.inf, 0.0)
    )
    last = last._replace(noise_var=last.noise_var + np.zeros(each)) if each else last
    faults = [fault for segment in segments for fault in segment.located_faults()]
    table = pooled_damage(segments)
    return Reception(
        *last, faults, *symbols[:4], symbols.equalized, {} if table is None else described(table)
    )
