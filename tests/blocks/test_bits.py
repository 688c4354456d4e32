# SPDX-License-Identifier: GPL-3.0-or-later
"""Bytes into GNU Radio's own modulators, and the same bytes out of our receivers and gr-fec's decoders."""

import functools
import warnings

import numpy as np
import pytest
from _harness import through
from every_block import ALL, SYMBOLS, TAPS, WITH_CONSTELLATION, received, scene
from gnuradio import blocks, digital, epfft, gr
from gnuradio import filter as filters
from gnuradio.epfft.sim.channels import complex_noise
from gr_fec import CODES, bit_error_rate

SPS, ROLLOFF = 4, 0.35
DELAY = 11 * SPS * SPS // 2
"""Of the Constellation Modulator's filter, in samples."""


def companions_default(symbol_map=(0, 1, 3, 2)):
    return digital.constellation_calcdist([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j], symbol_map, 4, 1).base()


STOCK = {
    "default": companions_default,
    **{
        name: getattr(digital, f"constellation_{name}")
        for name in ("bpsk", "qpsk", "dqpsk", "8psk", "8psk_natural", "16qam")
    },
    # Unlike the others, the Gray maps from 8 points on are not their own inverses.
    **{f"psk{m}": functools.partial(digital.psk_constellation, m) for m in (2, 4, 8, 16)},
    **{f"qam{m}": functools.partial(digital.qam_constellation, m) for m in (4, 16, 64, 256)},
    "qam16_gray": functools.partial(digital.qam_constellation, 16, False, "gray"),
}


def message(constellation):
    return np.random.default_rng(0).integers(
        256, size=SYMBOLS * constellation.bits_per_symbol() // 8, dtype=np.uint8
    )


def modulated(constellation, data, differential=False):
    """Return the Constellation Modulator's samples. Symbol 0 peaks at DELAY."""
    modulator = digital.generic_mod(constellation, differential, SPS, True, ROLLOFF, False, False)
    return through(np.pad(data, (0, 48)), [modulator], np.complex64)


def by_modulator(constellation, data, differential=False):
    pulse = filters.firdes.root_raised_cosine(1, SPS, 1, ROLLOFF, 16 * SPS + 1)
    return np.convolve(modulated(constellation, data, differential), pulse, "same")[DELAY::SPS][:SYMBOLS]


def by_encoder(constellation, data):
    chunks = blocks.packed_to_unpacked_bb(constellation.bits_per_symbol(), gr.GR_MSB_FIRST)
    return through(data, [chunks, digital.constellation_encoder_bc(constellation)], np.complex64)


def by_table(constellation, data):
    chunks = blocks.packed_to_unpacked_bb(constellation.bits_per_symbol(), gr.GR_MSB_FIRST)
    return through(data, [chunks, digital.chunks_to_symbols_bc(constellation.points())], np.complex64)


MODULATORS = [(by_modulator, True), (by_encoder, False), (by_table, False)]


def equalized(constellation, symbols, **more):
    clean = np.convolve(symbols, TAPS)
    noisy = clean + complex_noise(np.random.default_rng(1), clean.shape, 1e-4)
    return epfft.equalize(noisy, TAPS, 3e-4, constellation, SYMBOLS, **more)


@pytest.mark.parametrize(("modulator", "symbol_map"), MODULATORS)
@pytest.mark.parametrize("name", STOCK)
def test_llrs_and_indices_spell_the_bytes_sent(name, modulator, symbol_map):
    constellation = STOCK[name]()
    data, bits = message(constellation), constellation.bits_per_symbol()
    result = equalized(constellation, modulator(constellation, data), symbol_map=symbol_map)
    assert (np.packbits(result.llr > 0) == data).all()
    packer = blocks.unpacked_to_packed_bb(bits, gr.GR_MSB_FIRST)
    assert (through(result.indices.astype(np.uint8), [packer], np.uint8) == data).all()


@pytest.mark.parametrize("name", STOCK)
def test_differential_encoding_is_undone_by_the_stock_blocks_behind_the_indices(name):
    constellation = STOCK[name]()
    data, count = message(constellation), constellation.arity()
    result = equalized(constellation, by_modulator(constellation, data, True), symbol_map=False)
    inverse = np.argsort(
        constellation.pre_diff_code() if constellation.apply_pre_diff_code() else range(count)
    )
    packer = blocks.unpacked_to_packed_bb(constellation.bits_per_symbol(), gr.GR_MSB_FIRST)
    chain = [digital.diff_decoder_bb(count), digital.map_bb(inverse.tolist()), packer]
    assert (through(result.indices.astype(np.uint8), chain, np.uint8) == data).all()


def block_llrs(name, constellation, symbols, **more):
    link, bits = scene(name, constellation, symbols, **more), constellation.bits_per_symbol()
    return received(link).view(np.float32)[bits * link.lead :][: bits * SYMBOLS]


@pytest.mark.parametrize(("modulator", "symbol_map"), MODULATORS[:2])
@pytest.mark.parametrize("kind", ["default", "psk8"])
@pytest.mark.parametrize("name", WITH_CONSTELLATION)
@pytest.mark.filterwarnings("error::UserWarning")
def test_each_block_gives_the_bytes_sent(name, kind, modulator, symbol_map):
    constellation = STOCK[kind]()
    data = message(constellation)
    llr = block_llrs(name, constellation, modulator(constellation, data), symbol_map=symbol_map)
    assert (np.packbits(llr > 0) == data).all()


@pytest.mark.parametrize("name", WITH_CONSTELLATION)
def test_unset_a_frame_follows_the_map_and_the_other_blocks_ignore_it_with_one_warning(name):
    constellation, follows = companions_default(), name == "single_carrier_rx"
    data = message(constellation)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        llr = block_llrs(name, constellation, (by_modulator if follows else by_encoder)(constellation, data))
    assert (np.packbits(llr > 0) == data).all()
    told = [warning.filename for warning in caught if "Symbol Map [0, 1, 3, 2]" in str(warning.message)]
    assert told == [scene.__code__.co_filename] * (not follows)


def function_llrs(name, constellation, data, **more):
    """Receive the modulator's own waveform, whose first 64 symbols are known."""
    samples, symbols = modulated(constellation, data), by_modulator(constellation, data)
    samples = np.pad(samples, 400 - DELAY)
    samples = samples + complex_noise(np.random.default_rng(2), len(samples), 1e-3)
    known, pulse = np.pad(symbols[:64], (0, SYMBOLS - 64)), {"sps": SPS, "rolloff": ROLLOFF}
    if name == "equalize":
        return equalized(constellation, symbols, **more).llr
    if name == "estimate_channel":
        grid = symbols + complex_noise(np.random.default_rng(2), SYMBOLS, 1e-3)
        return epfft.estimate_channel(
            *(x.reshape(-1, 64) for x in (grid, known, known == 0)), [constellation], **more
        ).llr
    if name == "equalize_burst":
        return epfft.equalize_burst(
            samples, constellation, known[:64], 8, SYMBOLS - 64, start=400, **pulse, **more
        ).llr
    if name == "equalize_stream":
        return epfft.equalize_stream(
            samples, constellation, known[:64], 8, starts=[400], **pulse, **more
        ).llr[100 : 100 + SYMBOLS]
    return epfft.receive_frames(samples, epfft.Frame(known, known == 0, constellation, **more), **pulse).llr


FUNCTIONS = ("equalize", "estimate_channel", "equalize_burst", "equalize_stream")


@pytest.mark.parametrize("name", [*FUNCTIONS, "receive_frames"])
def test_each_function_gives_the_bytes_sent(name):
    constellation = STOCK["psk8"]()
    data = message(constellation)
    bits = function_llrs(name, constellation, data, symbol_map=True).ravel() > 0
    assert (np.packbits(bits)[-360:] == data[-360:]).all()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_unset_a_function_warns_and_ignores_the_map(name):
    constellation = companions_default()
    with pytest.warns(UserWarning, match="symbol_map=True") as caught:
        llr = function_llrs(name, constellation, message(constellation))
    assert [warning.filename for warning in caught] == [__file__]
    assert (llr == function_llrs(name, constellation, message(constellation), symbol_map=False)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [digital.constellation_qpsk, lambda: companions_default((0, 1, 2, 3))])
def test_a_map_that_changes_no_bits_brings_no_warning(make):
    """constellation_qpsk() holds a map, which GNU Radio never applies."""
    constellation = make()
    data = message(constellation)
    assert (np.packbits(equalized(constellation, by_modulator(constellation, data)).llr > 0) == data).all()


def test_prior_llrs_follow_the_map_too():
    constellation = STOCK["psk8"]()
    data = message(constellation)
    prior = 40.0 * np.unpackbits(data).reshape(-1, 3) - 20
    noise = complex_noise(np.random.default_rng(0), SYMBOLS, 1)
    result = epfft.equalize(noise, [1], 1, constellation, prior_llr=prior, symbol_map=True)
    np.testing.assert_allclose(result.mean[20:], by_modulator(constellation, data)[20:], atol=0.03)


def test_bad_maps_and_switches_are_refused():
    with pytest.raises(ValueError, match="each of 0 to 3 once"):
        epfft.isi_equalizer(constellation=companions_default((0, 1, 1, 2)), symbol_map=True)
    with pytest.raises(ValueError, match="symbol_map must be True or False"):
        epfft.isi_equalizer(symbol_map=[0, 1])


@pytest.mark.parametrize("name", [name for name in ALL if name != "ofdm_rx"])
def test_llrs_for_gr_fec_are_a_quarter_of_the_true_ones_within_a_limit(name):
    true, fitted = (received(scene(name, snr_db=12, fec_llrs=on)).view(np.float32) for on in (False, True))
    assert np.abs(true).max() > 11
    np.testing.assert_allclose(fitted, np.clip(true / 4, -2.646, 2.646), atol=2e-3)
    with pytest.raises(ValueError, match="fec_llrs"):
        scene(name, fec_llrs=0.25)


@pytest.mark.parametrize("name", CODES)
def test_each_decoder_of_gr_fec_takes_them_with_its_defaults(name):
    """At 6 dB, one of these bits in ten is wrong before decoding."""
    assert bit_error_rate(CODES[name], 6, True, frames=8) < 0.005
    assert bit_error_rate(CODES[name], 15, True, frames=8) == 0
