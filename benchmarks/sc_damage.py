# SPDX-License-Identifier: GPL-3.0-or-later
"""The single-carrier receivers on damaged samples, beside the undamaged link and the best simple remedy.

Each link has 16 Rayleigh taps, and but for `equalize` a carrier offset.

Usage: ./dev bench sc_damage [equalize] [bursts] [stream] [frames]
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from _harness import machine, print_table, timed
from gnuradio import epfft
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.receivers.single_carrier.bursts import BurstReceiver
from gnuradio.epfft.receivers.single_carrier.settings import Settings
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.single_carrier import frames, through

TAPS, TRAINING, PAYLOAD, FRAMES, GAP, PAUSE = 16, 128, 1000, 24, 24, 200
LINKS = {"qpsk": 8, "16qam": 6}
"""The receivers without repair are slow on damage, and are run on the first link alone."""


class Scene(NamedTuple):
    """Frames over one link. For `equalize` the samples have a row for each, and no training."""

    samples: Array
    indices: Array
    starts: Array
    training: Array
    taps: Array
    points: Array
    noise_var: float


class Case(NamedTuple):
    """What happens to the samples, or to the symbols in the sender, and the remedies that may help."""

    name: str
    spoil: Callable[..., Array]
    remedies: Sequence[Callable[[Array], Array]]
    link: tuple[str, float, float] = ("qpsk", 12, 0.002)
    in_sender: bool = False


NOTCHES = [partial(damage.notched, width=width) for width in (3e-5, 3e-4)]
IMAGE = partial(damage.with_image, level_db=-20)
CASES = [
    Case("DC, 0 dB", partial(damage.with_dc, level_db=0), [partial(damage.dc_blocked, width=3e-5)]),
    Case("tone, -10 dB", partial(damage.with_tone, level_db=-10), NOTCHES),
    Case("tone, +10 dB", partial(damage.with_tone, level_db=10), NOTCHES),
    Case(
        "clipped at 1.3", lambda samples, rng: damage.clipped(samples, 1.3), [lambda samples: samples / 0.8]
    ),
    Case(
        "2 % impulses, +10 dB",
        partial(damage.with_impulses, share=0.02, level_db=10),
        [partial(damage.blanked, threshold=threshold) for threshold in (2.2, 2.6)],
    ),
    Case("16-QAM, image", IMAGE, [], ("16qam", 20, 0.002)),
    Case("16-QAM, image, no offset", IMAGE, [], ("16qam", 20, 0)),
    Case("16-QAM, sender's image", IMAGE, [], ("16qam", 20, 0.002), in_sender=True),
]


def scene(receiver: str, case: Case, seed: int, damaged: bool) -> Scene:
    """Draw one link. Its symbols, taps and noise do not depend on the damage."""
    rng, (name, snr_db, offset) = np.random.default_rng(seed), case.link
    spoil = partial(case.spoil, rng=np.random.default_rng([seed, 1])) if damaged else np.asarray
    points, taps, noise_var = CONSTELLATIONS[name], random_taps(rng, TAPS), 10 ** (-snr_db / 10)
    training = rng.choice(points, TRAINING)
    sent = frames(rng, points, training, PAYLOAD, FRAMES, PAUSE * (receiver == "bursts"))
    symbols = points[sent.indices] if receiver == "equalize" else np.pad(sent.symbols, GAP)
    symbols = spoil(symbols) if case.in_sender else symbols
    if receiver == "equalize":
        samples = np.fft.ifft(np.fft.fft(symbols, PAYLOAD + GAP) * np.fft.fft(taps, PAYLOAD + GAP))
        samples = (samples + complex_noise(rng, samples.shape, noise_var)).astype(np.complex64)
    else:
        samples = through(rng, symbols, taps, noise_var, offset * rng.uniform(-1, 1))
    samples = samples if case.in_sender else spoil(samples)
    return Scene(samples, sent.indices, sent.starts + GAP, training, taps, points, noise_var)


def known_taps(tx: Scene, repair: bool) -> Array:
    """Return the LLRs [frames, payload, bits], as the other receivers do."""
    return epfft.equalize(tx.samples, tx.taps, tx.noise_var, tx.points, PAYLOAD, repair=repair).llr


def bursts(tx: Scene, repair: bool) -> Array:
    """Receive them in one batch, as the block does."""
    receiver = BurstReceiver(Settings(tx.points, tx.training, TAPS, repair=repair), PAYLOAD)
    receiver.push(tx.samples, tx.starts.tolist())
    receiver.finish()
    return np.concatenate([part.symbols.llr for part in receiver.drain()]).reshape(FRAMES, PAYLOAD, -1)


def stream(tx: Scene, repair: bool) -> Array:
    """Receive them as one stream."""
    found = epfft.equalize_stream(tx.samples, tx.points, tx.training, TAPS, starts=tx.starts, repair=repair)
    return found.llr[tx.starts[:, None] + TRAINING + np.arange(PAYLOAD)]


def searched(tx: Scene, repair: bool) -> Array:
    """Find the frames too. One that is missed has LLRs of 0."""
    pilots = np.pad(tx.training, (0, PAYLOAD))
    frame = epfft.Frame(pilots, pilots == 0, tx.points)
    found = epfft.receive_frames(tx.samples, frame, 1, delay_spread=TAPS, repair=repair)
    llr = np.zeros((FRAMES, PAYLOAD, found.llr.shape[2]))
    rows, own = np.nonzero(np.abs(found.starts - tx.starts[:, None]) <= TAPS)
    llr[rows] = found.llr[own, TRAINING:]
    return llr


RECEIVERS = {"equalize": known_taps, "bursts": bursts, "stream": stream, "frames": searched}


class Score(NamedTuple):
    """The share of symbols with a wrong or erased bit, bit errors over the predicted ones, and CPU time."""

    ser: float
    calibration: float
    cpu: float


def score(receiver: str, scenes: list[Scene], repair: bool) -> Score:
    """Run a receiver. An erased bit counts as half an error."""
    found: list[Array] = []
    cpu = timed(lambda: found.extend(RECEIVERS[receiver](tx, repair) for tx in scenes)).cpu
    llr, sent = np.concatenate(found).astype(float), np.concatenate([tx.indices for tx in scenes])
    right = llr * (2 * (sent[..., None] >> np.arange(llr.shape[2])[::-1] & 1) - 1)
    errors, predicted = (
        np.sum(right < 0) + np.sum(right == 0) / 2,
        np.sum(1 / (1 + np.exp(np.abs(llr).clip(0, 50)))),
    )
    return Score(float(np.mean((right <= 0).any(axis=2))), errors / predicted, cpu)


def table(receiver: str) -> None:
    """Print all cases for one receiver."""
    rows, clean = [], {}
    for case in CASES:
        if receiver == "equalize" and not case.link[2]:
            continue
        if case.link not in clean:
            scenes = [scene(receiver, case, seed, False) for seed in range(LINKS[case.link[0]])]
            runs = [score(receiver, scenes, repair) for repair in (False, True) * 2]
            off, on = (min(runs[first::2], key=lambda run: run.cpu) for first in (0, 1))
            clean[case.link] = off
            name = "none, {} at {} dB, offsets to {}".format(*case.link)
            rows.append([name, off.ser, off.ser, "", on.ser, on.calibration, on.cpu / off.cpu])
        scenes, sound = (
            [scene(receiver, case, seed, True) for seed in range(LINKS[case.link[0]])],
            clean[case.link],
        )
        treated = [[tx._replace(samples=remedy(tx.samples)) for tx in scenes[:1]] for remedy in case.remedies]
        remedied = min((score(receiver, some, False).ser for some in treated), default="")
        off, on = score(receiver, scenes[:1], False), score(receiver, scenes, True)
        rows.append([case.name, sound.ser, off.ser, remedied, on.ser, on.calibration, on.cpu / sound.cpu])
    header = "Damage", "Undamaged", "repair=False", "Remedy", "Repair", "Errors / predicted", "CPU / clean"
    print_table(header, rows, f"SER of {receiver}")


if __name__ == "__main__":
    print(machine())
    for chosen in sys.argv[1:] or RECEIVERS:
        table(chosen)
