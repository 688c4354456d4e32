# SPDX-License-Identifier: GPL-3.0-or-later
"""Training and frames as bits, hex, or raw numbers."""

from pathlib import Path

import numpy as np
import pytest
from gnuradio.epfft.io.sequences import read_sequence
from gnuradio.epfft.io.symbols import read_symbols
from gnuradio.epfft.sim.channels import CONSTELLATIONS

QPSK, BYTES = CONSTELLATIONS["qpsk"], bytes.fromhex("1acf0c1d")
BITS = np.unpackbits(np.frombuffer(BYTES, np.uint8))
DIGITS, SYMBOLS = "".join(map(str, BITS)), QPSK[2 * BITS[::2] + BITS[1::2]]


def read(word, content=None, points=QPSK):
    """Return the symbols, and the notes on them."""
    if content is not None:
        content = content.encode() if isinstance(content, str) else bytes(content)
        Path(word.rpartition(":")[2]).write_bytes(content)
    return read_symbols(Path(word), points, notes := []), notes


@pytest.mark.parametrize(
    ("word", "content"),
    [
        ("t.txt", DIGITS),
        ("t.txt", f"Sync word of link 3\r\n\r\n{DIGITS[:8]} {DIGITS[8:16]} # half\r\n{DIGITS[16:]}\r\n"),
        ("t.txt", f'"{DIGITS}"'.encode("utf-16")),
        ("t.txt", f"sync = 0b{DIGITS[:16]}_{DIGITS[16:]}"),
        ("t.txt", "1ACF0C1D\n"),
        ("t.txt", "1a cf\n0c 1d"),
        ("t.txt", "1A:CF:0C:1D"),
        ("t.txt", "0x1ACF0C1D"),
        ("t.h", "const uint8_t sync[4] = {0x1A, 0xCF,\n 0x0C, 0x1D};"),
        ("t.py", r"b'\x1a\xcf\x0c\x1d'"),
        ("t.bits", "\n".join(DIGITS)),
        ("bits:t.txt", str(BITS.tolist())),
        ("bits:t.csv", "index,bit\n" + "".join(f"{i},{bit}\n" for i, bit in enumerate(BITS))),
        ("bits:t.txt", "".join(f"{bit:.3e}\n" for bit in BITS)),
        ("t.bin", BITS),
        ("bytes:t.bin", BYTES),
        ("0x1acf0c1d", None),
        ("hex:1ACF0C1D", None),
        (f"bits:{DIGITS}", None),
        ("t.cf32", SYMBOLS.astype(np.complex64)),
        ("fc32:t.dat", SYMBOLS.astype(np.complex64)),
        ("t.cs16", (999 * SYMBOLS.view(float)).astype("<i2")),
        ("scaled:t.txt", str((2 * SYMBOLS).tolist())),
        ("ascii.mat", "MATLAB export\n" + "".join(f"{z.real:e} {z.imag:e}\n" for z in SYMBOLS)),
        ("text.cf32", str(SYMBOLS.tolist())),
        ("symbols.bits", str(SYMBOLS.tolist())),
    ],
)
def test_forms_of_training(word, content):
    symbols, notes = read(word, content)
    np.testing.assert_allclose(symbols, SYMBOLS, atol=1e-7)
    assert not notes


def test_bits_in_an_array_and_digits_that_only_a_name_makes_hex():
    np.savez("t.npz", other=[1], sync=BITS.astype(bool))
    np.testing.assert_array_equal(read("bits:t.npz:sync")[0], SYMBOLS)
    for word in ("t.hex", "hex:t.txt"):
        np.testing.assert_array_equal(read(word, "12\n30")[0], QPSK[[0, 1, 0, 2, 0, 3, 0, 0]])


def test_question_marks_stand_for_data():
    for content in ("0001 ???? 11??", "bits = 0001????11??"):
        np.testing.assert_array_equal(read("frame.txt", content)[0], [*QPSK[:2], 0, 0, QPSK[3], 0])


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("0 1 1 0 1", "bits:t.txt"),
        ("12 34 56", "hex:t.txt"),
        ("01 10 11", "bits:t.txt"),
        ("AB\n10\n11", "hex:t.txt"),
        ("1+1j -1+1j 1-1j", r"+3.0 dB from the constellation's power: write scaled:t.txt"),
        ("1 -1 -1 1", None),
        ("1e0 1e0 1e0", None),
        ("a b\n0.7 0.7\n-0.7 0.7", None),
    ],
)
def test_numbers_stay_symbols_and_a_doubt_is_told(content, advice):
    symbols, notes = read("t.txt", content)
    np.testing.assert_array_equal(symbols, read_sequence("t.txt"))
    assert [advice in note for note in notes] == [True] * bool(advice)
    assert not read("symbols:t.txt")[1]


def test_on_off_keying_raises_no_doubt():
    assert not read("t.txt", "0 1 1 0", np.array([0, 1]))[1]


def test_scaling_finds_the_points_whatever_their_mean_power():
    sent = CONSTELLATIONS["16qam"][[0, 0, 2, 5]]
    np.testing.assert_allclose(
        read("scaled:t.txt", str((7 * sent).tolist()), CONSTELLATIONS["16qam"])[0], sent
    )


@pytest.mark.parametrize(
    ("word", "content", "cause"),
    [
        ("t.txt", "11101", "5 bits are no whole number of 2-bit symbols"),
        ("t.txt", "0x5, 0xAB", "leading zero"),
        ("t.txt", "0x1A, 10", "'10' is not hexadecimal"),
        ("t.txt", "00000000  1a cf 0c 1d", "offsets"),
        ("t.txt", "011?", "symbol 2 has both"),
        ("bits:t.txt", "0110O101\n0101", "line 1: '0110O101' is not"),
        ("bits:t.txt", "1 -1 1 1", "'-1' is not binary"),
        ("t.hex", "DEADBEEG\n1234", "line 1: 'DEADBEEG' is not hexadecimal"),
        ("t.txt", "0110O101\n0101", "line 1"),
        ("hex:t.txt", "# none", "no digits"),
        ("t.bin", BYTES, "cf32:FILE.*bytes:FILE"),
        ("t.cf32", SYMBOLS.tobytes()[:-3], "truncated"),
    ],
)
def test_faults_are_named(word, content, cause):
    with pytest.raises(ValueError, match=f"{word}: .*{cause}"):
        read(word, content)
