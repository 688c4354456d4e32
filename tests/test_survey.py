# SPDX-License-Identifier: GPL-3.0-or-later
"""A slice of the survey lists nothing, its checks can fail, and its textbook receivers are sound."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from gnuradio.epfft.sim.ofdm import decide, transmit
from gnuradio.epfft.sim.single_carrier import frames, through
from gnuradio.epfft.sim.survey import checks, textbook
from gnuradio.epfft.sim.survey.layouts import LAYOUTS
from gnuradio.epfft.sim.survey.record import Record
from gnuradio.epfft.sim.survey.trial import KINDS, OUT_OF_TIME, Score, Trial, run, sure_bit_errors
from scipy.special import logsumexp
from scipy.stats import norm

RELEASED = Record.read(Path(__file__).resolve().parents[1] / "benchmarks" / "survey_released.txt")
SLICE = range(60 if epfft.backend() == "native" else 6)
QPSK = CONSTELLATIONS["qpsk"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_slice_lists_nothing(kind):
    """`./dev bench survey --kinds KIND --seed SEED` shows a link in detail."""
    trials = [run(KINDS[kind](seed), epfft) for seed in SLICE]
    listed = [str(finding) for trial in trials for finding in checks.inaccurate(trial, RELEASED)]
    assert not listed, "\n".join(listed)


@pytest.mark.parametrize("kind", KINDS)
def test_the_links_are_those_of_the_record(kind):
    assert [KINDS[kind](seed).fingerprint for seed in SLICE] == [RELEASED.links[kind, s][0] for s in SLICE]


def informed(link, spoil=lambda result, learned: None):
    """A stand-in for the package that knows an OFDM link's channel. `spoil` changes its results."""

    def estimate_channel(grid, pilots, data_mask, points, learned=None):
        frame = next(i for i, each in enumerate(link.grids) if np.array_equal(each, grid))
        response, sent = link.responses[frame], pilots.copy()
        sent[data_mask] = points[link.sent[frame]]
        noise_var = np.mean(np.abs(grid - response * sent) ** 2)
        metric = -(np.abs(grid[..., None] - response[..., None] * points) ** 2) / noise_var
        bits = [
            (np.arange(len(points)) >> bit) & 1 == 1 for bit in reversed(range(len(points).bit_length() - 1))
        ]
        llr = np.stack([logsumexp(metric[..., b], -1) - logsumexp(metric[..., ~b], -1) for b in bits], -1)
        result = SimpleNamespace(indices=metric.argmax(-1), llr=llr, learned=(learned or ()) + (frame,))
        spoil(result, learned)
        return result

    return SimpleNamespace(estimate_channel=estimate_channel)


def failed_checks(link, api, released=RELEASED):
    return {finding.check for finding in checks.inaccurate(run(link, api), released)}


@pytest.fixture(scope="module")
def link():
    """Four LTE subframes of 64-QAM, at an SNR where the known channel leaves errors."""
    link = KINDS["ofdm"](19)
    assert (link.layout, len(link.sent), len(link.points)) == ("lte", 4, 64)
    return link


def test_a_receiver_that_knows_the_channel_is_not_listed():
    links = map(KINDS["ofdm"], range(36))
    assert [link.seed for link in links if failed_checks(link, informed(link))] == []


def wrong_points(result, learned):
    result.indices ^= 1


def wrong_points_if_told(result, learned):
    result.indices ^= bool(learned)


def inflated_llrs(result, learned):
    result.llr *= 10


def half_erased_and_half_inverted(result, learned):
    result.llr[:7] = 0
    result.llr[7:] *= -1


def broken_llrs(result, learned):
    result.llr[:] = np.nan


def raising(result, learned):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (wrong_points, {"lost"}),
        (wrong_points_if_told, {"lost", "misled"}),
        (inflated_llrs, {"too sure"}),
        (half_erased_and_half_inverted, {"too sure"}),
        (broken_llrs, {"failed"}),
        (raising, {"failed"}),
    ],
)
def test_each_fault_is_listed_by_its_check(link, spoil, expected):
    assert failed_checks(link, informed(link, spoil), Record()) == expected


def test_what_was_learned_goes_from_frame_to_frame(link):
    given = []
    run(link, informed(link, lambda result, learned: given.append(learned)))
    assert given == [None, None, (0,), None, (0, 1), None, (0, 1, 2)]


def test_sure_llrs_on_a_frame_of_noise_are_listed():
    link = next(link for link in map(KINDS["ofdm"], range(200)) if link.silent)

    def sure_of_nothing(result, learned):
        result.llr[np.abs(result.llr) < 1e-9] = 10

    assert failed_checks(link, informed(link), Record()) == set()
    assert failed_checks(link, informed(link, sure_of_nothing), Record()) == {"too sure"}


def test_a_link_is_compared_with_its_own_record_only(link, tmp_path):
    good, bad = run(link, informed(link)), run(link, informed(link, wrong_points))
    for recorded, listed, stale in [
        (good, True, False),
        (bad, False, False),
        (good._replace(failure=OUT_OF_TIME), False, False),
        (good._replace(fingerprint="other"), False, True),
    ]:
        Record.write(tmp_path / "record.txt", [recorded], ["a comment"])
        record = Record.read(tmp_path / "record.txt")
        assert ("worse" in {finding.check for finding in checks.inaccurate(bad, record)}) == listed
        assert record.is_stale(bad) == stale


def test_a_receiver_that_never_returns_is_stopped(link):
    def endless(*_):
        while True:
            pass

    assert run(link, SimpleNamespace(estimate_channel=endless), cpu_limit=0.01).failure == OUT_OF_TIME


def test_a_call_is_slow_only_beside_its_like():
    calls = [("ofdm", 100, 1.0)] * 50 + [("ofdm", 10_000, 100.0)] * 50 + [("burst", 100, 50.0)] * 50
    calls += [("ofdm", 1_000_000, 10_000.0), ("ofdm", 110, 15.0), ("ofdm", 90, 25.0)]
    trials = [
        Trial(kind, seed, "", "", "", [Score(0, False, 0, 0, 0, 0, 0.0, size, cpu)])
        for seed, (kind, size, cpu) in enumerate(calls)
    ]
    assert [finding.trial for finding in checks.slow(trials)] == trials[-1:]


@pytest.mark.parametrize("mean", [3, 30, 3000])
def test_counts_at_the_margins_raise_no_more_false_alarms_than_stated(mean, monkeypatch):
    monkeypatch.setattr(checks, "FALSE_ALARM", 0.02)
    rng, draws = np.random.default_rng(0), 4000
    pairs = rng.poisson([checks.LOSS_MARGIN * mean, mean], (draws, 2))
    wrong = rng.poisson(checks.SURE_MARGIN * mean + checks.ERROR_EVENT_BITS, draws)
    assert 0 < sum(checks.clearly_more(*pair) for pair in pairs) < 0.027 * draws
    assert 0 < sum(checks.too_sure(count, mean) for count in wrong) < 0.027 * draws


def test_true_llrs_predict_their_errors():
    rng = np.random.default_rng(0)
    sent = rng.integers(4, size=100_000)
    received = QPSK[sent] + complex_noise(rng, len(sent), 0.5)
    wrong, predicted = sure_bit_errors(8**0.5 / 0.5 * received.view(float).reshape(-1, 2), sent)
    assert wrong == pytest.approx(predicted, rel=0.1)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_ofdm_textbook_is_within_3_db_of_the_known_channel(name):
    """On a late echo, with half the carrier offset that the layout is drawn with."""
    rng, errors = np.random.default_rng(0), np.zeros(3)
    for _ in range(20):
        layout = LAYOUTS[name](rng)
        pilots = layout.amplitudes * rng.choice(QPSK, layout.amplitudes.shape)
        mask, (length, fft_len) = layout.used & (pilots == 0), pilots.shape
        paths = np.exp(-2j * np.pi * np.outer([0.3, 0.5], np.arange(fft_len)) * layout.prefix / fft_len)
        response = np.exp(1j * np.pi * layout.offset * np.arange(length))[:, None] * ([1, 0.4j] @ paths)
        grid, sent = transmit(rng, response, pilots, mask, QPSK, 0.2)
        noisier = grid + complex_noise(rng, grid.shape, 0.2)
        decided = decide(grid, response, QPSK)[mask], decide(noisier, response, QPSK)[mask]
        errors += [
            np.sum(x != sent[mask]) for x in (*decided, textbook.receive_ofdm(grid, pilots, mask, QPSK))
        ]
    known, known_at_3_db_less, interpolated = errors
    assert known < interpolated < known_at_3_db_less


@pytest.mark.parametrize("sps", [1, 2])
def test_the_burst_textbook_is_within_1_db_of_the_closed_form(sps):
    rng, offset, noise_var = np.random.default_rng(0), 0.006, 0.15
    training, taps = rng.choice(QPSK, 128), np.append(np.zeros(sps), np.full(sps, 1j * sps**-0.5))
    sent = frames(rng, QPSK, training, 20_000)
    received = through(rng, np.pad(sent.symbols, (0, 2)), taps, noise_var, offset, sps)
    errors = np.mean(
        textbook.receive_burst(received, QPSK, training, 2 * sps, 20_000, sps) != sent.indices[0]
    )
    assert errors < 2 * norm.sf((noise_var * 10**0.1) ** -0.5)


def test_the_training_gives_offset_taps_and_noise():
    rng, taps = np.random.default_rng(0), np.array([0.5, 0.7j, -0.4, 0.3])
    training = rng.choice(QPSK, 200)
    received = through(rng, training, taps, 0.01, -0.004)
    offset, fitted, noise_var = textbook.fit_training(received[:, None], training, 4)
    assert offset == pytest.approx(-0.004, abs=1e-4)
    assert fitted[:, 0] == pytest.approx(taps, abs=0.05)
    assert noise_var == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("kind", KINDS)
def test_the_textbook_receives_most_frames_of_every_layout_at_a_high_snr(kind):
    """So the links are decodable, and tags, pilots and data lie where they are said to."""
    rates = {layout: [] for layout in KINDS[kind].layouts}
    for link in map(KINDS[kind], range(120)):
        if link.snr_db > 25:
            rates[link.layout].append(np.mean(link.textbook()[-1] != link.sent[-1]))
    assert max(map(np.median, rates.values())) < 0.01
