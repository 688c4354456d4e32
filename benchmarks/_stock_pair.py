# SPDX-License-Identifier: GPL-3.0-or-later
"""GNU Radio's OFDM transmitter and receiver under any settings, and a seeded draw of those."""

from __future__ import annotations

import inspect
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import blocks, digital, gr
from gnuradio.epfft.sim.channels import complex_noise

MOST_BYTES = 4091
_RECEIVER_ONLY = ("frame_length_tag_key", "packet_num_tag_key")


def roomy(kind: Any, symbols: int, period: int) -> Any:
    """Return a stock block's class with buffers for packets of so many symbols. Its own hold a few only."""

    def connect(self: Any, *chain: Any) -> None:
        for block, port in (end if isinstance(end, tuple) else (end, 0) for end in chain[:-1]):
            if block is not self and hasattr(block, "pc_work_time"):
                size = block.output_signature().sizeof_stream_item(port)
                block.set_min_output_buffer(
                    port, 4 * symbols * (1 if size > gr.sizeof_gr_complex else period)
                )
        gr.hier_block2.connect(self, *chain)

    return type(kind.__name__, (kind,), {"connect": connect})


def _run(top: Any, timeout: float) -> float:
    """Return the CPU time of a flowgraph, or infinity if it had to be stopped: the stock blocks can hang."""
    watchdog, start, clock = threading.Timer(timeout, top.stop), time.process_time(), time.monotonic()
    watchdog.daemon = True
    watchdog.start()
    top.run()
    watchdog.cancel()
    return time.process_time() - start if time.monotonic() - clock < timeout else float("inf")


def symbols_needed(settings: dict[str, Any], length: int) -> int:
    """Return a bound on the OFDM symbols of a packet."""
    fewest = min(map(len, settings.get("occupied_carriers", [range(48)])))
    return 5 + 8 * (length + 4) // (fewest * int(settings.get("bps_payload", 1)))


def transmit(payloads: Sequence[bytes], settings: dict[str, Any], rolloff: int = 0) -> list[Any]:
    """Return the samples that digital.ofdm_tx makes of each payload."""
    settings = {name: value for name, value in settings.items() if name not in _RECEIVER_ONLY}
    key = pmt.intern(settings.get("packet_length_tag_key", "packet_length"))
    lengths = [len(payload) for payload in payloads]
    tags = [
        gr.python_to_tag({"offset": sum(lengths[:i]), "key": key, "value": pmt.from_long(n), "srcid": key})
        for i, n in enumerate(lengths)
    ]
    period = int(settings.get("fft_len", 64)) + int(settings.get("cp_len", 16))
    transmitter = roomy(digital.ofdm_tx, symbols_needed(settings, max(lengths)), period)
    top, sink, source = (
        gr.top_block(),
        blocks.vector_sink_c(),
        blocks.vector_source_b(list(b"".join(payloads)), False, 1, tags),
    )
    top.connect(source, transmitter(**settings, rolloff=rolloff), sink)
    _run(top, 60)
    starts = sorted(tag.offset for tag in sink.tags() if pmt.eq(tag.key, key))
    return np.split(np.array(sink.data(), np.complex64), starts[1:])


def receive(
    receiver: Any, samples: Any, key: str = "packet_length", timeout: float = 60
) -> tuple[list[bytes], float]:
    """Return the payloads that a receiver delivers, and the CPU time of its flowgraph."""
    top, sink = gr.top_block(), blocks.vector_sink_b()
    top.connect(blocks.vector_source_c(samples.tolist()), receiver, sink)
    seconds, data = _run(top, timeout), bytes(sink.data())
    marks = sorted((tag.offset, pmt.to_long(tag.value)) for tag in sink.tags() if str(tag.key) == key)
    return [data[start : start + length] for start, length in marks], seconds


def wide(fft_len: int) -> dict[str, Any]:
    """Return carriers that fill three quarters of an FFT, with a pilot on every twelfth."""
    band = [k for k in range(-3 * fft_len // 8, 3 * fft_len // 8 + 1) if k]
    pilots = band[3::12]
    return {
        "occupied_carriers": (sorted(set(band) - set(pilots)),),
        "pilot_carriers": (pilots,),
        "pilot_symbols": (np.random.default_rng(0).choice([-1, 1], len(pilots)).tolist(),),
    }


def spoil(samples: Any, stop: int, fft_len: int, cp_len: int) -> None:
    """Negate carrier 1 of the symbol that ends before sample `stop`, so that its packet fails the CRC."""
    cells = np.fft.fft(samples[stop - fft_len : stop])
    cells[1] *= -1
    samples[stop - fft_len - cp_len : stop] = np.fft.ifft(cells)[np.arange(-cp_len, fft_len)]


class Case(NamedTuple):
    """The receiver's arguments in their order, the first `positional` given by position, and a signal."""

    settings: dict[str, Any]
    positional: int
    payloads: list[bytes]
    samples: Any

    def delivered(self, kind: Any, timeout: float = 60) -> list[bytes]:
        """Return what a receiver of this class makes of it."""
        names = list(self.settings)
        receiver = kind(
            *(self.settings[name] for name in names[: self.positional]),
            **{name: self.settings[name] for name in names[self.positional :]},
        )
        return receive(receiver, self.samples, self.settings["packet_length_tag_key"], timeout)[0]


def _pick(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _carriers(rng: np.random.Generator, size: int) -> tuple[list[Any], list[Any], Any]:
    """Return sets of data carriers and of pilot carriers, and the band that they are drawn from."""
    width = min(
        _pick(rng, rng.integers(4, 17), rng.integers(17, 64), int(size * rng.uniform(0.3, 1.1))), size
    )
    width = max(width, min(size, 4))
    first = _pick(rng, -(width // 2), -(width // 2), rng.integers(size - width + 1) - size // 2)
    band = np.arange(first, first + width)
    band = band[(band != 0) | (rng.random() < 0.2)]
    band = band[(rng.random(len(band)) > _pick(rng, 0, 0, 0.2)) | (len(band) < 12)]
    count, data, pilots = _pick(rng, 0, 1, 2, len(band) // 6) * (len(band) > 7), [], []
    for _ in range(_pick(rng, 1, 1, 2, 3)):
        chosen = rng.permutation(band)
        pilots.append(chosen[:count])
        spare = _pick(rng, 0, 0, len(band) // 8)
        data.append(_pick(rng, np.sort, np.sort, np.array)(chosen[count + spare :]))
    return data, pilots, band


def _words(rng: np.random.Generator, size: int, band: Any) -> tuple[Any, Any]:
    """Return sync words: the default ones, or the user's own on either half of the carriers."""

    def word(carriers: Any) -> Any:
        values = np.zeros(size, complex)
        turns = _pick(rng, rng.integers(2, size=len(carriers)) / 2, rng.random(len(carriers)))
        turns = _pick(
            rng, turns, turns, turns, 0 * turns, np.arange(len(carriers)) ** 2 / (2 * len(carriers))
        )
        values[carriers + size // 2] = _pick(rng, 1, 2**0.5, 0.5, 3) * np.exp(2j * np.pi * turns)
        return _pick(rng, np.array, np.ndarray.tolist, tuple, np.complex64)(values)

    first = _pick(rng, None, None, word(band[band % 2 == 1]), word(band[band % 2 == 0]))
    return first, _pick(rng, None, None, word(band), word(band), _pick(rng, (), [], np.zeros(0)))


def _typed(rng: np.random.Generator, sets: list[Any]) -> Any:
    """Return sets of numbers in one of the forms that Python offers for them."""

    def as_range(values: Any) -> Any:
        steps = np.diff(values)
        regular = values.dtype.kind == "i" and len(steps) and np.all(steps == 1)
        return range(values[0], values[-1] + 1) if regular else values.tolist()

    inner: Callable[[Any], Any] = _pick(rng, np.ndarray.tolist, tuple, np.array, as_range)
    outer = _pick(rng, list, tuple, np.array if len(set(map(len, sets))) == 1 else list)
    return outer([inner(values) for values in sets])


def draw(seed: int, largest: int = 2048, most_samples: int = 400_000) -> Case:
    """Return random settings, and packets under them on a link that is good enough for the stock receiver."""
    rng = np.random.default_rng(seed)
    size = _pick(
        rng, 64, 2 ** rng.integers(3, largest.bit_length()), 2 * rng.integers(4, 150), rng.integers(6, 99)
    )
    cp_len = max(_pick(rng, size // 4, size // 8, rng.integers(size // 2) | 1, rng.integers(size + 1)), 1)
    data, pilots, band = _carriers(rng, size)
    values = [
        _pick(rng, 1, 2, 1j) * rng.choice([-1, 1], len(pilots[0]))
        for _ in range(len(pilots) * _pick(rng, 1, 1, 5))
    ]
    numbered, integer = _pick(rng, np.array, lambda k: k % size), _pick(rng, int, int, np.int64, np.int32)
    settings = {
        name: parameter.default for name, parameter in inspect.signature(digital.ofdm_rx).parameters.items()
    }
    if size >= 64 and rng.random() < 0.2:
        band = np.r_[-26:0, 1:27]
    else:
        settings["occupied_carriers"] = _typed(rng, [numbered(k) for k in data])
        settings["pilot_carriers"] = _typed(rng, [numbered(k) for k in pilots])
        settings["pilot_symbols"] = _typed(rng, values)
    settings["sync_word1"], settings["sync_word2"] = _words(rng, size, band)
    settings |= {
        "fft_len": integer(size),
        "cp_len": integer(cp_len),
        "frame_length_tag_key": _pick(rng, "frame_length", "frame_rx_len"),
        "packet_length_tag_key": _pick(rng, "packet_length", "rx_len", np.str_("length")),
        "packet_num_tag_key": _pick(rng, "packet_num", "count", ""),
        "bps_header": integer(rng.integers(1, 4)),
        "bps_payload": integer(rng.integers(1, 4)),
        "scramble_bits": _pick(rng, False, True, np.True_, 0),
    }

    # A header that is cut short holds only the low bits of the length.
    most = min(
        2 ** min(len(settings["occupied_carriers"][0]) * int(settings["bps_header"]), 12) - 5, MOST_BYTES
    )
    while most > 1 and symbols_needed(settings, most) * (size + cp_len) > most_samples / 4:
        most //= 2
    lengths = [
        min(_pick(rng, 1, rng.integers(1, 20), rng.integers(1, 200), MOST_BYTES), max(most, 1))
        for _ in range(6)
    ]
    payloads = [_pick(rng, rng.bytes, rng.bytes, rng.bytes, bytes)(length) for length in lengths]
    packets = transmit(payloads, settings, _pick(rng, 0, 0, int(cp_len) // 4))
    gap, level = _pick(rng, 0, rng.integers(5 * size)), np.sqrt(np.mean(np.abs(packets[0][:size]) ** 2))
    samples = np.pad(np.concatenate([np.pad(packet, (gap, 0)) for packet in packets]), (2 * size, 12 * size))
    samples = np.convolve(
        samples, _pick(rng, [1 + 1j], np.r_[1, np.zeros(rng.integers(cp_len // 4 + 1)), 0.3j])
    )
    room = min(band[0] + size // 2, (size - 1) // 2 - band[-1], 4) + 0.4
    samples *= np.exp(2j * np.pi * _pick(rng, 0, rng.uniform(-room, room)) * np.arange(len(samples)) / size)
    samples += complex_noise(rng, samples.shape, level**2 * _pick(rng, 0, 1e-3, 1e-4))
    return Case(settings, int(rng.integers(len(settings) + 1)), payloads, samples)
