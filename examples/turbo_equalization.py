#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-3.0-or-later
"""Turbo equalization: an equalizer and a decoder take turns, each giving the other its extrinsic LLRs.

BPSK with the rate-1/2 convolutional code (7, 5) goes through Proakis C, a channel with deep nulls.
`equalize` is told the taps; `equalize_burst` learns them from 128 training symbols.
"""

import numpy as np
from gnuradio import epfft

TAPS = np.array([0.227, 0.46, 0.688, 0.46, 0.227])
POINTS = np.array([-1.0, 1.0])
BLOCKS, BITS, ROUNDS, SNR_DB = 8, 2000, 6, 2.8

# A branch of the trellis is the encoder's register: the new bit, then the two before it.
BRANCHES = np.arange(8)
NEW, OLD, OLDER = BRANCHES >> 2, (BRANCHES >> 1) & 1, BRANCHES & 1
CODED = np.stack([NEW ^ OLD ^ OLDER, NEW ^ OLDER])


def encode(bits):
    """Return the two coded bits of each bit, [blocks, 2 * bits]."""
    padded = np.pad(bits, ((0, 0), (2, 0)))
    return CODED.T[4 * padded[:, 2:] + 2 * padded[:, 1:-1] + padded[:, :-2]].reshape(len(bits), -1)


def decode(llr):
    """Run BCJR on LLRs of the coded bits. Return the decided bits, and extrinsic LLRs of the coded ones."""
    gamma = (llr.reshape(len(llr), -1, 2) @ CODED).transpose(1, 0, 2)
    alpha, beta = np.zeros((2, len(gamma) + 1, len(llr), 4))
    alpha[0, :, 1:] = -1e9
    for step in range(len(gamma)):
        onward = alpha[step][:, BRANCHES & 3] + gamma[step]
        alpha[step + 1] = np.logaddexp(onward[:, 0::2], onward[:, 1::2])
        back = beta[-1 - step][:, BRANCHES >> 1] + gamma[-1 - step]
        beta[-2 - step] = np.logaddexp(back[:, :4], back[:, 4:])
    branches = (alpha[:-1, :, BRANCHES & 3] + gamma + beta[1:, :, BRANCHES >> 1]).transpose(1, 0, 2)

    def llr_of(bit):
        ones, zeros = (np.logaddexp.reduce(branches[..., bit == value], axis=-1) for value in (1, 0))
        return ones - zeros

    return llr_of(NEW) > 0, np.stack([llr_of(bit) for bit in CODED], axis=-1).reshape(llr.shape) - llr


def error_rates(equalizer, bits, order):
    """Yield the bit error rate after each round. `order` is the interleaver."""
    prior = np.zeros((BLOCKS, len(order), 1))
    for _ in range(ROUNDS):
        decided, extrinsic = decode(equalizer(prior)[:, np.argsort(order), 0])
        prior = extrinsic[:, order, None]
        yield np.mean(decided != bits)


def main():
    rng = np.random.default_rng(0)
    bits, order = rng.integers(2, size=(BLOCKS, BITS)), rng.permutation(2 * BITS)
    payloads, training = POINTS[encode(bits)[:, order]], rng.choice(POINTS, 128)
    noise_var = 10 ** (-SNR_DB / 10)

    def send(symbols):
        clean = np.convolve(symbols, TAPS)
        return clean + np.sqrt(noise_var / 2) * rng.standard_normal(2 * len(clean)).view(complex)

    blocks = np.array([send(payload) for payload in payloads])
    bursts = [send(np.append(training, payload)) for payload in payloads]

    def told(prior):
        return epfft.equalize(blocks, TAPS, noise_var, POINTS, 2 * BITS, prior_llr=prior).llr

    def learning(prior):
        arguments = (POINTS, training, len(TAPS), 2 * BITS)
        pairs = zip(bursts, prior, strict=True)
        return np.array([epfft.equalize_burst(burst, *arguments, prior_llr=llr).llr for burst, llr in pairs])

    print(f"Bit error rate at Es/N0 = {SNR_DB} dB\nRound  Known taps  Learned taps")
    rates = zip(error_rates(told, bits, order), error_rates(learning, bits, order), strict=True)
    for number, (known, learned) in enumerate(rates, 1):
        print(f"{number:5d}  {known:10.1e}  {learned:12.1e}")


if __name__ == "__main__":
    main()
