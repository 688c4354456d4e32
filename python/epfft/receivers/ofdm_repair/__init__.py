# SPDX-License-Identifier: GPL-3.0-or-later
"""Undoing impulses, clipping and I/Q images in OFDM symbols, for any receiver that knows their channel.

`diagnosis` is the test of fit that says what may be wrong. `loop` is EP between the samples and the `cells`,
which learns how much. The `sender`'s damage lies before the channel, and the `mixer`'s after it. Their
coefficients come from a `regression`.

Arrays are [F, T, N] or [F * T, N] in single precision, with DC in bin 0. Transforms are orthonormal.
"""
