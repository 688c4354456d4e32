# SPDX-License-Identifier: GPL-3.0-or-later
"""Every receiver on several antennas: the gain, a bad antenna, an interferer, and the CPU time.

Usage: ./dev bench antennas [gain] [bad] [interferer] [cpu] [RECEIVER ...]
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
from _antenna_links import LINKS, OTHER_TAPS, Scene
from _harness import machine, print_table
from gnuradio.epfft.estimation import covariance
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.channels import complex_noise

Link = Callable[..., Scene]
_CLEAR_DB = 6
"""The interferer's links have so much more SNR. A null costs one of two antennas."""
_EASY_DB = 20
"""CPU time is measured again with so much more, where one antenna needs no second try either."""


def _drawn(link: Link, antennas: int, more_db: float = 0) -> tuple[Scene, Array]:
    """Return a scene and its noise."""
    rng = np.random.default_rng(1)
    scene = link(rng, antennas, link.__defaults__[0] + more_db)  # type: ignore[index]
    return scene, complex_noise(rng, scene.signal.shape, scene.noise_var)


def gain(link: Link) -> Iterator[object]:
    scene, noise = _drawn(link, 4)
    samples = scene.signal + noise
    yield from (scene.receive(samples[-count:])[0] for count in (1, 2, 4))
    yield "" if scene.known is None else scene.known(samples[-2:])


def bad(link: Link) -> Iterator[object]:
    scene, noise = _drawn(link, 2, 2)
    own, good = scene.signal + noise
    yield (alone := scene.receive(good[None])[0])
    for first in 0 * own, noise[0], own * np.nan, scene.signal[0] + 10 * noise[0]:
        yield f"{scene.receive(np.stack([first, good]))[0] / alone:.2f}"


def interferer(link: Link) -> Iterator[object]:
    scene, noise = _drawn(link, 2, _CLEAR_DB)
    yield scene.receive(scene.signal + noise)[0]
    for n_taps in 1, OTHER_TAPS:
        samples = scene.signal + noise + scene.interferer(n_taps)
        yield scene.receive(samples)[0]
        with mock.patch.object(covariance, "_is_coherent", lambda looks, *_: np.zeros(len(looks), bool)):
            yield scene.receive(samples)[0]


def cpu(link: Link) -> Iterator[object]:
    ratios = []
    for more_db in 0, _EASY_DB:
        scene, noise = _drawn(link, 8, more_db)
        samples = scene.signal + noise
        times = np.min([[scene.receive(samples[-n:])[1] for n in (1, 2, 4, 8)] for _ in range(3)], axis=0)
        ratios.append(times[1:] / times[0])
    yield from (f"{hard:.1f}, {easy:.1f}" for hard, easy in zip(*ratios, strict=True))


TABLES = {
    gain: ("One antenna", "Two", "Four", "Two, channels known"),
    bad: ("The good one alone", "Beside zeros", "Noise only", "NaN", "20 dB noisier"),
    interferer: ("No interferer", "One path", "Plain combining", "With echoes", "Plain combining"),
    cpu: ("Two antennas", "Four", "Eight"),
}

if __name__ == "__main__":
    links = {name: link for name, link in LINKS.items() if name in sys.argv} or LINKS
    for table in [each for each in TABLES if each.__name__ in sys.argv] or TABLES:
        rows = [[f"`{name}`", *table(link)] for name, link in links.items()]
        print_table(["Receiver", *TABLES[table]], rows, f"{table.__name__}. {machine()}")
