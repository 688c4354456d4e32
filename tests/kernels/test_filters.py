# SPDX-License-Identifier: GPL-3.0-or-later
"""The filter and tracking kernels against their twins, at awkward sizes."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import use_backend
from gnuradio.epfft.kernels.filters import convolve_valid, correlate_valid
from gnuradio.epfft.kernels.tracking import label_runs, track_carrier, undo_gains
from gnuradio.epfft.model.constellation import Constellation
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from kernels.twins import Draw, assert_twins_agree, needs_kernels

pytestmark = needs_kernels
BOTH = pytest.mark.parametrize("real", [np.float32, np.float64])


@BOTH
@pytest.mark.parametrize(("n", "span"), [(1, 1), (1, 5), (7, 1), (33, 9), (2051, 32)])
@pytest.mark.parametrize("order", [3, 4, 5])
def test_filters_agree(real, n, span, order):
    draw = Draw(real)
    gains, basis = draw.normal(span, 2, order, 4).T, draw.normal(order, n, real=True)
    samples, gains[1, 2], gains[2, 1:], gains[3] = draw.normal(4, 2, n), 0, 0, 0
    for symbols in (draw.normal(4, n + span - 1), draw.normal(1, n + span - 1)):
        assert_twins_agree(convolve_valid, gains, basis, symbols, tolerance=draw.tolerance)
        assert_twins_agree(correlate_valid, samples, basis, symbols, tolerance=draw.tolerance)


@BOTH
@pytest.mark.parametrize(
    ("n", "loops", "name"), [(1, 1, "bpsk"), (37, 19, "qpsk"), (200, 5, "16qam"), (70, 16, "8psk")]
)
def test_carrier_loops_agree(real, n, loops, name):
    draw, points = Draw(real), CONSTELLATIONS[name]
    sent = draw.rng.choice(points, (3, n))
    symbols = draw.cast(sent * np.exp(0.002j * np.arange(n)) + 0.1 * draw.normal(3, n))
    symbols[1, n // 2 :] *= 5
    known = draw.cast(np.where(np.arange(n) < 20, sent, np.nan))
    weights, noise = draw.cast(1.0 * (draw.rng.random((3, n)) < 0.9)), draw.cast(np.tile([0.03, 0.8], (3, 1)))
    starts = draw.cast(
        draw.rng.uniform(0.8, 1.2, (3, loops, 9)) * [0.05, 1e-3, 1e-3, -1e-5, 1e-6, 1e-3, 1e-5, 1e-6, -20]
    )
    starts[:, 1::2, 0] += 2 * np.pi
    levels = Constellation.of(points).levels
    levels = None if levels is None else draw.cast(levels)
    arguments = symbols, known, weights, noise, draw.cast(points), levels, starts, n // 40, 1.0
    assert_twins_agree(track_carrier, *arguments, tolerance=draw.tolerance)


@BOTH
@pytest.mark.parametrize(("n", "count"), [(1, 1), (1, 3), (300, 3), (50, 8)])
def test_labels_agree(real, n, count):
    draw = Draw(real)
    scores = draw.normal(4, count, n, real=True)
    scores[:, 0] += [[0], [2], [3], [9]]
    assert_twins_agree(label_runs, scores, draw.positive(n), tolerance=0)


@BOTH
@pytest.mark.parametrize(("n", "chunks"), [(1, 1), (40, 1), (40, 3), (100, 2), (33, 9)])
def test_gains_are_undone_alike(real, n, chunks):
    draw = Draw(real)
    gains = 1000j + Draw(float).normal(2, chunks)
    assert_twins_agree(undo_gains, draw.normal(2, 3, n), gains, tolerance=draw.tolerance)


def ones(*shape):
    return np.ones(shape, complex)


LOOP = np.ones((1, 4)), np.ones((1, 2)), ones(2), None


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        (convolve_valid, (ones(1, 1, 1, 5), np.ones((1, 4)), ones(1, 4))),
        (convolve_valid, (ones(1, 2, 1, 2), np.ones((1, 3)), ones(1, 4))),
        (convolve_valid, (ones(1, 1, 1, 2), np.ones((1, 3)), ones(1, 4).astype(np.complex64))),
        (correlate_valid, (ones(1, 1, 5), np.ones((1, 5)), ones(1, 4))),
        (correlate_valid, (ones(2, 1, 3), np.ones((1, 3)), ones(3, 4))),
        (track_carrier, (ones(1, 4), ones(1, 4), *LOOP, np.ones((1, 1, 4)), 0, 1.0)),
        (track_carrier, (ones(1, 4), ones(1, 3), *LOOP, np.ones((1, 1, 9)), 0, 1.0)),
        (track_carrier, (ones(1, 4), ones(1, 4), *LOOP, np.ones((1, 1, 9)), 1, 1.0)),
        (track_carrier, (ones(1, 4), ones(1, 4), *LOOP[:3], np.ones(2), np.ones((1, 1, 9)), 0, 1.0)),
        (undo_gains, (ones(2, 1, 4), ones(3, 1))),
        (label_runs, (np.ones((1, 9, 4)), np.ones(4))),
        (label_runs, (np.ones((1, 2, 4)), np.ones(3))),
    ],
)
def test_bad_arguments_are_refused(kernel, arguments):
    with use_backend("native"), pytest.raises((TypeError, ValueError)):
        kernel(*arguments)
